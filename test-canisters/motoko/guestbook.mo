// A guestbook, for what Motoko's runtime does differently from Rust's: 64-bit memory, a garbage
// collector, a heap that outlives upgrades, and its own way with calls, errors and timers.

import Prim "mo:⛔";

persistent actor Guestbook {
  type Store = actor { len : shared query () -> async Nat64 };

  // In nanoseconds since 1970.
  let closingTime : Nat64 = 1_700_000_100_000_000_000;

  var signatures : [Text] = [];

  func add(entry : Text) : Nat {
    let size = signatures.size();
    signatures := Prim.Array_tabulate<Text>(
      size + 1,
      func(i) = if (i < size) signatures[i] else entry,
    );
    signatures.size();
  };

  func storeAt(id : Principal) : Store = actor (debug_show id);

  public func sign(entry : Text) : async Nat { add(entry) };

  public query func count() : async Nat { signatures.size() };

  public query func entries() : async [Text] { signatures };

  public query ({ caller }) func whoami() : async Principal { caller };

  public query func is_open() : async Bool { Prim.time() < closingTime };

  public query func now() : async Nat64 { Prim.time() };

  public func sign_twice(entry : Text) : async Nat {
    ignore await sign(entry);
    await sign(entry);
  };

  public func ask_len(store : Principal) : async Nat64 {
    await storeAt(store).len();
  };

  public composite query func ask_len_query(store : Principal) : async Nat64 {
    await storeAt(store).len();
  };

  // Being `async`, it runs as a call to this canister, and its error comes back as a reject.
  func refuse() : async Text { throw Prim.error("nope") };

  public func catch_error() : async Text {
    try { await refuse() } catch (error) { Prim.errorMessage(error) };
  };

  public func sign_in(seconds : Nat) : async () {
    let delay = Prim.natToNat64(seconds * 1_000_000_000);
    ignore Prim.setTimer<system>(delay, false, func() : async () { ignore add("timer") });
  };
};
