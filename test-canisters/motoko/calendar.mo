// Queries whose answers change only now and then, in the spellings that apps use.

import Array "mo:core/Array";
import Int "mo:core/Int";
import Int64 "mo:core/Int64";
import Nat "mo:core/Nat";
import Nat32 "mo:core/Nat32";
import Nat64 "mo:core/Nat64";
import Time "mo:core/Time";
import Prim "mo:⛔";

persistent actor Calendar {
  type Post = { id : Nat; created : Int; expires : Int; expiresSecond : Int; expiresMilli : Nat64 };

  transient let MILLI = 1_000_000;
  transient let SECOND = 1_000_000_000;
  transient let HOUR = 3_600 * SECOND;
  transient let DAY = 24 * HOUR;

  let opened = Time.now();
  let deadline = opened + HOUR;

  // One more expires every hour.
  func posts(count : Nat) : [Post] = Array.tabulate<Post>(
    count,
    func(id) {
      let expires = opened + (1 + id % 50) * HOUR;
      let expiresMilli = Nat64.fromIntWrap(expires / MILLI);
      { id; created = expires - 7 * DAY; expires; expiresSecond = expires / SECOND; expiresMilli };
    },
  );
  let few = posts(50);
  let many = posts(5_000);
  var writes = 0;

  func seconds() : Nat = Int.abs(Time.now()) / SECOND;
  func count(all : [Post], keep : Post -> Bool) : Nat = Array.filter<Post>(all, keep).size();

  public func write() : async () { writes += 1 };

  public query func is_open() : async Bool { Time.now() < deadline };
  public query func is_recent() : async Bool { Time.now() - opened < HOUR };
  public query func ends_soon() : async Bool { Time.now() + HOUR > opened + 2 * HOUR };
  public query func is_open_as_nat64() : async Bool { Nat64.fromIntWrap(Time.now()) < Nat64.fromIntWrap(deadline) };
  public query func is_open_as_nat() : async Bool { Nat64.fromNat(Int.abs(Time.now())) < Nat64.fromIntWrap(deadline) };
  public query func is_open_in_seconds() : async Bool { Time.now() / 1_000_000_000 < deadline / 1_000_000_000 };
  public query func is_open_in_nat_seconds() : async Bool { seconds() < Int.abs(deadline) / SECOND };
  public query func is_open_in_nat32() : async Bool { Nat32.fromNat(seconds()) < Nat32.fromIntWrap(deadline / SECOND) };
  public query func is_open_in_millis() : async Bool { Time.now() / MILLI < deadline / MILLI };
  public query func is_open_in_two_steps() : async Bool { Time.now() / MILLI / 1_000 < deadline / SECOND };
  public query func is_open_scaled_back() : async Bool { Time.now() / SECOND * SECOND < deadline };
  public query func is_open_by_age_in_seconds() : async Bool { (Time.now() - opened) / SECOND < 3_600 };

  public query func unexpired() : async Nat { let now = Time.now(); count(few, func(it) = it.expires > now) };
  public query func unexpired_of_many() : async Nat { let now = Time.now(); count(many, func(it) = it.expires > now) };
  public query func unexpired_by_clock() : async Nat { count(few, func(it) = it.expires > Time.now()) };
  public query func unexpired_in_seconds() : async Nat { let now = Time.now() / SECOND; count(few, func(it) = it.expiresSecond > now) };
  public query func unexpired_in_millis() : async Nat {
    let now = Nat64.fromIntWrap(Time.now() / MILLI);
    count(few, func(it) = it.expiresMilli > now);
  };
  public query func young() : async Nat { let now = Time.now(); count(few, func(it) = now - it.created < 7 * DAY) };
  public query func young_of_many() : async Nat { let now = Time.now(); count(many, func(it) = now - it.created < 7 * DAY) };
  public query func young_in_days() : async Nat { let now = Time.now(); count(few, func(it) = (now - it.created) / DAY < 7) };
  public query func sorted() : async [Int] {
    let now = Time.now();
    let open = Array.filter<Post>(few, func(it) = it.expires > now);
    Array.sort<Int>(Array.map<Post, Int>(open, func(it) = it.expires), Int.compare);
  };
  public query func looped() : async Nat {
    let now = Time.now();
    var open = 0;
    var index = 0;
    while (index < 5_000) { if (now < deadline) open += 1; index += 1 };
    open;
  };

  public query func day() : async Int { Time.now() / DAY };
  public query func midnight() : async Int { let now = Time.now(); now - now % DAY };
  public query func midnight_by_product() : async Int { Time.now() / DAY * DAY };
  public query func next_midnight() : async Int { let now = Time.now(); now + (DAY - now % DAY) };
  public query func mean_age() : async Int {
    let now = Time.now();
    ((now - opened) + (now - opened + DAY) + (now - opened)) / 3 / DAY;
  };
  public query func weekday() : async Int { (Time.now() / DAY + 4) % 7 };
  public query func hour() : async Nat { seconds() % 86_400 / 3_600 };
  public query func hour_in_nanos() : async Int { Time.now() % DAY / HOUR };
  public query func days_since() : async Int { (Time.now() - opened) / DAY };
  public query func hours_left() : async Int { (opened + 7 * DAY - Time.now()) / HOUR };
  public query func hours_overdue() : async Int { (Time.now() - (opened + 7 * DAY)) / HOUR };
  public query func days_since_as_int64() : async Int64 {
    (Int64.fromInt(Time.now()) - Int64.fromInt(opened)) / 86_400_000_000_000;
  };
  public query func days_since_as_nat64() : async Nat64 {
    (Nat64.fromIntWrap(Time.now()) - Nat64.fromIntWrap(opened)) / 86_400_000_000_000;
  };
  public query func streak() : async Bool { Time.now() / DAY - opened / DAY <= 1 };

  public query func ago() : async Text {
    let age = (Time.now() - few[0].created) / SECOND;
    if (age < 3_600) Int.toText(age / 60) # "m ago" else if (age < 86_400) Int.toText(age / 3_600) # "h ago" else Int.toText(age / 86_400) # "d ago";
  };

  public query func date() : async Text {
    let days = seconds() / 86_400;
    Nat.toText(1970 + days * 4 / 1_461) # ", day " # Nat.toText(days * 4 % 1_461 / 4 + 1);
  };

  // Whether `a op b` is at least `c`, with the time added to one operand, and all that a path through it can leave.
  public query func calculate(op : Nat, moves_a : Bool, a : Int, b : Int, c : Int) : async (Bool, Nat) {
    let moved = Time.now() - opened;
    let x = if (moves_a) a + moved else a;
    let y = if (moves_a) b else b + moved;
    let result = switch op { case 0 x + y; case 1 x - y; case 2 x * y; case 3 x / y; case _ x % y };
    (result >= c, Prim.rts_total_allocation());
  };

  public query func counted() : async (Bool, Nat64) { (seconds() > 0, Prim.performanceCounter(0)) };

  // These do change.
  public query func second() : async Nat { seconds() };
  public query func now() : async Int { Time.now() };
};
