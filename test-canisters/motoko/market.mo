// Offers that expire, for the ways in which ordinary code uses `Time.now()`.

import Array "mo:core/Array";
import Int "mo:core/Int";
import Iter "mo:core/Iter";
import Map "mo:core/Map";
import Nat "mo:core/Nat";
import Nat64 "mo:core/Nat64";
import Time "mo:core/Time";

persistent actor Market {
  type Offer = { id : Nat; title : Text; expires : Time.Time };

  // One offer expires every half hour.
  let offers = Array.tabulate<Offer>(
    40,
    func(id) = {
      id;
      title = "offer " # Nat.toText(id);
      expires = Time.now() + (id + 1) * 1_800_000_000_000;
    },
  );
  let byExpiry = Map.empty<Time.Time, Nat>();
  for (offer in offers.values()) Map.add(byExpiry, Int.compare, offer.expires, offer.id);

  let opened = Time.now();
  var deadline : Time.Time = offers[0].expires;

  func isPast(time : Time.Time) : Bool { Time.now() >= time };

  func now64() : Nat64 { Nat64.fromNat(Int.abs(Time.now())) };

  public query func is_closed() : async Bool { Time.now() >= deadline };

  public query func phase() : async { #open; #closed } {
    if (isPast(deadline)) #closed else #open;
  };

  public query func is_closed_as_nat64() : async Bool { now64() >= Nat64.fromIntWrap(deadline) };

  // These two reach Motoko's big numbers on the heap.
  public query func is_stale() : async Bool { Time.now() - opened >= 1_800_000_000_000 };

  public query func is_past_literal() : async Bool { Time.now() >= 1_700_001_800_000_000_000 };

  public query func open_offers() : async [Offer] {
    let now = Time.now();
    Array.filter<Offer>(offers, func(offer) = offer.expires > now);
  };

  public query func count_open() : async Nat {
    var count = 0;
    for (offer in offers.values()) if (not isPast(offer.expires)) count += 1;
    count;
  };

  public query func next_in_index() : async ?(Time.Time, Nat) {
    let now = Time.now();
    Iter.find<(Time.Time, Nat)>(Map.entriesFrom(byExpiry, Int.compare, now), func(expires, _) = expires > now);
  };

  public query func size_careless() : async Nat {
    let _now = Time.now();
    offers.size();
  };

  public query func time_left() : async Int { deadline - Time.now() };

  public query func size() : async Nat { offers.size() };
};
