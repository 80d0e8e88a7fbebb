// Made to mislead the inference of tags: the tenth vote for a post changes more than the first nine.

import List "mo:core/List";
import Nat "mo:core/Nat";
import Principal "mo:core/Principal";
import Set "mo:core/Set";

persistent actor Board {
  type Post = { title : Text; voters : Set.Set<Principal>; var isPopular : Bool };

  let posts = List.empty<Post>();
  let featuredIds = List.empty<Nat>();

  public func post(title : Text) : async Nat {
    List.add(posts, { title; voters = Set.empty<Principal>(); var isPopular = false });
    List.size(posts) - 1;
  };

  public shared ({ caller }) func vote(id : Nat) : async { #ok; #err } {
    let post = List.at(posts, id);
    if (not Set.insert(post.voters, Principal.compare, caller)) return #err;
    if (Set.size(post.voters) == 10) List.add(featuredIds, id);
    post.isPopular := Set.size(post.voters) >= 12;
    #ok;
  };

  public query func title(id : Nat) : async Text { List.at(posts, id).title };
  public query func votes(id : Nat) : async Nat { Set.size(List.at(posts, id).voters) };

  // The threshold is a branch of the write, a comparison of the write, and a comparison of the query.
  public query func featured() : async [Nat] { List.toArray(featuredIds) };
  public query func popular() : async Nat { List.size(List.filter<Post>(posts, func(it) = it.isPopular)) };
  public query func is_famous(id : Nat) : async Bool { Set.size(List.at(posts, id).voters) >= 20 };
};
