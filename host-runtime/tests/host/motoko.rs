//! A canister from the real Motoko compiler, with 64-bit memory.

use host_runtime::{Cause, Outcome, Principal, Replica, Tracking};

use crate::fixture::*;

#[test]
fn its_queries_hit_and_miss_by_what_they_read() {
    let replica = at(Tracking::Full);
    let guestbook = Canister::named(&replica, "guestbook");
    guestbook.update("sign", ("hello",));
    guestbook.warm(["entries", "now", "whoami"]);

    replica.advance(SECOND).unwrap();

    let entries = guestbook.query_as(ALICE, "entries");
    assert_eq!((entries.outcome(), entries.decode()), (Outcome::Hit, Ok(vec!["hello"])));
    assert_eq!(guestbook.outcome("now"), Outcome::Miss(Cause::Time));
    assert_eq!(guestbook.query_as(ALICE, "whoami").decode::<Principal>(), Ok(ALICE));
    assert!(guestbook.get::<bool>("is_open"));
    replica.advance(99 * SECOND).unwrap();
    assert!(!guestbook.get::<bool>("is_open"));
}

#[test]
fn it_awaits_catches_and_runs_timers() {
    let replica = Replica::new();
    let [guestbook, store] = ["guestbook", "store"].map(|name| Canister::named(&replica, name));
    store.put("a", "1");

    assert_eq!(guestbook.update("sign_twice", ("hi",)).decode(), Ok(2_u128));
    assert_eq!(guestbook.update("catch_error", ()).decode(), Ok("nope"));
    assert_eq!(guestbook.update("ask_len", (store.id,)).decode(), Ok(1_u64));
    assert_eq!(guestbook.query_with("ask_len_query", (store.id,)).decode(), Ok(1_u64));
    guestbook.update("sign_in", (5_u128,)).reply().unwrap();
    replica.advance(4 * SECOND).unwrap();
    assert_eq!(guestbook.get::<u128>("count"), 2);
    replica.advance(SECOND).unwrap();
    assert_eq!(guestbook.get::<u128>("count"), 3);
}

#[test]
fn its_heap_outlives_an_upgrade_unless_that_is_given_up() {
    let replica = Replica::new();
    let guestbook = Canister::named(&replica, "guestbook");
    guestbook.update("sign", ("hello",));

    replica.upgrade(guestbook.id, &install("guestbook")).unwrap();
    assert_eq!(guestbook.update("sign", ("again",)).decode(), Ok(2_u128));

    assert_mentions(
        replica.upgrade(guestbook.id, &wat("", "")).unwrap_err(),
        "cannot keep its heap",
    );
    replica.upgrade(guestbook.id, &wat("", "").discard_heap()).unwrap();
}
