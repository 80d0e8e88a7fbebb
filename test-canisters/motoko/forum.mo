// A forum that follows no standard and keeps everything on the heap, to infer tags for.

import Array "mo:core/Array";
import List "mo:core/List";
import Map "mo:core/Map";
import Nat "mo:core/Nat";
import Principal "mo:core/Principal";
import Set "mo:core/Set";
import Text "mo:core/Text";

persistent actor Forum {
  type Post = { author : Principal; room : Text; body : Text; likers : Set.Set<Principal> };
  type PostView = { author : Principal; room : Text; body : Text; likes : Nat };
  type Outcome = { #ok; #err : Text };

  let posts = List.empty<Post>();
  let rooms = Map.empty<Text, List.List<Nat>>();
  let bios = Map.empty<Principal, Text>();
  let karmas = Map.empty<Principal, Nat>();
  let follows = Map.empty<Principal, Set.Set<Principal>>();
  // Handles ignore case, so each has many spellings.
  let handles = Map.empty<Text, Principal>();
  var motto = "Be kind";
  let moderator = Principal.fromBlob("moderator");

  public shared ({ caller }) func write(room : Text, body : Text) : async Nat {
    let id = List.size(posts);
    List.add(posts, { author = caller; room; body; likers = Set.empty<Principal>() });
    switch (Map.get(rooms, Text.compare, room)) {
      case (?ids) List.add(ids, id);
      case null Map.add(rooms, Text.compare, room, List.singleton<Nat>(id));
    };
    id;
  };

  // It changes the karma of somebody whom the call does not name.
  public shared ({ caller }) func like(id : Nat) : async Outcome {
    let ?post = List.get(posts, id) else return #err "no such post";
    if (not Set.insert(post.likers, Principal.compare, caller)) return #err "liked already";
    Map.add(karmas, Principal.compare, post.author, karmaOf(post.author) + 1);
    #ok;
  };

  public shared ({ caller }) func describe(bio : Text) : async () {
    Map.add(bios, Principal.compare, caller, bio);
  };

  public shared ({ caller }) func follow(other : Principal) : async () {
    switch (Map.get(follows, Principal.compare, caller)) {
      case (?others) Set.add(others, Principal.compare, other);
      case null Map.add(follows, Principal.compare, caller, Set.singleton<Principal>(other));
    };
  };

  public shared ({ caller }) func claim(handle : Text) : async () {
    Map.add(handles, Text.compare, Text.toLower(handle), caller);
  };

  // For anybody else, it fails with no sign.
  public shared ({ caller }) func set_motto(text : Text) : async () {
    if (caller == moderator) motto := text;
  };

  func karmaOf(user : Principal) : Nat = switch (Map.get(karmas, Principal.compare, user)) {
    case (?karma) karma;
    case null 0;
  };

  public query func about() : async Text { motto };

  public query func size() : async Nat { List.size(posts) };

  public query func read(id : Nat) : async ?PostView {
    let ?{ author; room; body; likers } = List.get(posts, id) else return null;
    ?{ author; room; body; likes = Set.size(likers) };
  };

  public query func latest(room : Text, count : Nat) : async [Nat] {
    let ?ids = Map.get(rooms, Text.compare, room) else return [];
    let size = List.size(ids);
    Array.tabulate<Nat>(Nat.min(count, size), func(back) = List.at(ids, size - 1 - back : Nat));
  };

  public query ({ caller }) func has_liked(id : Nat) : async Bool {
    let ?post = List.get(posts, id) else return false;
    Set.contains(post.likers, Principal.compare, caller);
  };

  public query func bio(user : Principal) : async ?Text { Map.get(bios, Principal.compare, user) };

  public query func karma(user : Principal) : async Nat { karmaOf(user) };

  public query ({ caller }) func following() : async [Principal] {
    let ?others = Map.get(follows, Principal.compare, caller) else return [];
    Array.fromIter(Set.values(others));
  };

  public query func whois(handle : Text) : async ?Principal {
    Map.get(handles, Text.compare, Text.toLower(handle));
  };
};
