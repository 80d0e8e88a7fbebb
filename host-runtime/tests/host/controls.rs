//! The cache's controls, where the host has a part in them.

#[path = "../../examples/controls.rs"]
mod examples;

use std::sync::{Arc, Barrier, Mutex, mpsc};

use host_runtime::{
    Cause, LoadError, Outcome, Policy, RefreshAhead, Replica, ReplicaBuilder, Scope, Selection,
    Time, Tracking,
};

use crate::fixture::*;

#[test]
fn the_examples_hold_and_the_manual_shows_them_as_they_are() {
    examples::main().unwrap();

    let squeeze = |text: &str| text.split_whitespace().collect::<String>();
    let source = squeeze(include_str!("../../examples/controls.rs"));
    let manual = std::fs::read_to_string(concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../docs/embedder/controls.md"
    ))
    .unwrap();
    let blocks: Vec<_> =
        manual.split("```rust\n").skip(1).map(|rest| rest.split_once("```").unwrap().0).collect();
    assert_eq!(blocks.len(), 13);
    for block in blocks {
        assert!(source.contains(&squeeze(block)), "not in the example:\n{block}");
    }
}

#[test]
fn a_stale_answer_does_not_outlive_a_change_of_code_or_status() {
    let replica = Replica::new();
    replica.set_policy(
        Scope::All,
        Policy::exact().stale_while_revalidate(60 * SECOND).stale_on_error(60 * SECOND),
    );
    let store = Canister::named(&replica, "store");
    store.warm(["len"]);

    replica.upgrade(store.id, &install("store")).unwrap();
    assert_eq!(store.outcome("len"), Outcome::Miss(Cause::State));
    replica.stop(store.id).unwrap();
    assert_mentions(reject(&store.query("len")), "is stopped");
}

#[test]
fn stale_on_error_hides_a_trap_for_a_bounded_time_and_says_so() {
    let body = r#"(global $broken (mut i32) (i32.const 0))
        (func (export "canister_update break") (global.set $broken (i32.const 1)))
        (func (export "canister_query q") (if (global.get $broken) (then unreachable)) (call $answer (i64.const 7)))"#;
    let replica = Replica::new();
    replica.set_policy(Scope::All, Policy::exact().stale_on_error(5 * SECOND));
    let canister = Canister::new(&replica, &wat("", body));
    canister.warm(["q"]);
    canister.update("break", ());

    replica.advance(5 * SECOND).unwrap();
    let answer = canister.query("q");
    assert!(matches!(answer.outcome(), Outcome::Stale { age, .. } if age == 5 * SECOND));
    assert_eq!(number(&answer), 7);
    replica.advance(NANOSECOND).unwrap();
    assert_mentions(reject(&canister.query("q")), "unreachable");
}

/// A replica whose first log line blocks its execution between two waits on the barrier.
fn pausing() -> (Replica, Arc<Barrier>) {
    let barrier = Arc::new(Barrier::new(2));
    let once = Mutex::new(Some(Arc::clone(&barrier)));
    let pause = move |_| {
        let barrier = once.lock().unwrap().take();
        if let Some(barrier) = barrier {
            barrier.wait();
            barrier.wait();
        }
    };
    (Replica::builder().on_log(pause).build(), barrier)
}

#[test]
fn a_query_does_not_wait_for_an_update_or_see_half_of_it() {
    let (replica, barrier) = pausing();
    let relay = Canister::named(&replica, "relay");

    std::thread::scope(|scope| {
        // It logs as its callback traps, while the lock that its first message took is held.
        scope.spawn(|| relay.update("trap_after_call", ()));
        barrier.wait();
        let is_locked = relay.get::<bool>("is_locked");
        barrier.wait();
        assert!(!is_locked);
    });
}

#[test]
fn a_bump_or_a_removal_reaches_a_query_in_flight() {
    let changes: [fn(&Replica); 2] =
        [|replica| replica.bump_tag("t"), |replica| _ = replica.remove(Selection::All)];
    for change in changes {
        let (replica, barrier) = pausing();
        let call = Canister::named(&replica, "relay").call("say", ("hello",)).tag("t");

        std::thread::scope(|scope| {
            scope.spawn(|| replica.query(&call).unwrap());
            barrier.wait();
            change(&replica);
            barrier.wait();
        });

        assert!(replica.peek(&call).is_none());
    }
}

#[test]
fn an_async_query_can_move_between_threads() {
    let replica = Replica::new();
    let call = Canister::named(&replica, "store").call("len", ());
    let future = replica.query_async(&call);

    let answer = std::thread::scope(|scope| {
        scope.spawn(|| futures_lite::future::block_on(future)).join().unwrap()
    });

    assert_eq!(answer.unwrap().decode(), Ok(0_u64));
    assert_eq!(replica.query(&call).unwrap().outcome(), Outcome::Hit);
}

#[test]
fn a_watch_executes_only_when_its_reads_change_and_yields_only_when_its_bytes_do() {
    let replica = at(Tracking::Full);
    let event = Canister::named(&replica, "event");
    let mut watch = replica.watch(&event.call("event_started", ()));
    let mut next = || {
        replica.catch_up();
        (watch.try_recv().map(|answer| answer.decode::<bool>().unwrap()), replica.stats().refreshes)
    };

    assert_eq!(next(), (Some(false), 1));
    replica.advance(9 * SECOND).unwrap();
    assert_eq!(next(), (None, 1));
    event.update("register", ());
    assert_eq!(next(), (None, 2));
    replica.advance(SECOND).unwrap();
    assert_eq!(next(), (Some(true), 3));
}

#[test]
fn dropping_a_replica_ends_its_watches_and_its_worker() {
    let (sender, receiver) = mpsc::channel::<()>();
    let builder = Replica::builder()
        .refresh_ahead(RefreshAhead::new(SECOND))
        .on_log(move |_| _ = sender.send(()));
    let replica = builder.build();
    let mut watch = replica.watch(&Canister::named(&replica, "store").call("len", ()));
    futures_lite::future::block_on(watch.recv()).unwrap();

    drop(replica);

    assert!(futures_lite::future::block_on(watch.recv()).is_none());
    assert!(receiver.recv().is_err());
}

#[test]
fn a_fork_shares_the_entries_that_hold_and_pollutes_nothing() {
    let (replica, log) = with_log(Replica::builder());
    let [store, relay] = ["store", "relay"].map(|name| Canister::named(&replica, name));
    store.warm(["len"]);
    relay.warm(["is_locked"]);
    let before = replica.stats();

    let fork = replica.fork();
    let [forked_store, forked_relay] =
        [store, relay].map(|canister| Canister { replica: &fork, ..canister });
    forked_store.put("a", "1");
    forked_relay.query_with("say", ("hello",));

    assert_eq!(
        (forked_store.get::<u64>("len"), forked_relay.outcome("is_locked")),
        (1, Outcome::Hit)
    );
    assert_eq!((replica.stats(), log.lock().unwrap().len()), (before, 0));
    // As many steps on each side, but other ones.
    store.update("remove", ("a",));
    assert_eq!((store.get::<u64>("len"), forked_store.get::<u64>("len")), (0, 1));
}

#[test]
fn a_saved_cache_answers_only_after_the_same_steps_under_the_same_settings() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("cache");
    let after = |builder: ReplicaBuilder, value| {
        let replica = builder.build();
        let store = Canister::named(&replica, "store");
        store.put("a", value);
        let loaded = replica.load_cache(&file);
        let hits = ["len", "missing"].map(|method| store.outcome(method).is_hit());
        if matches!(loaded, Err(LoadError::Io(_))) {
            replica.save_cache(&file).unwrap();
        }
        hits
    };

    assert_eq!(after(Replica::builder(), "1"), [false; 2]);
    assert_eq!(after(Replica::builder(), "1"), [true; 2]);
    assert_eq!(after(Replica::builder(), "2"), [false; 2]);
    for builder in [
        Replica::builder().seed([1; 32]),
        Replica::builder().time(Time(5)),
        Replica::builder().instruction_limit(1 << 30),
        Replica::builder().tracking(Tracking::Full),
    ] {
        assert_eq!(after(builder, "1"), [false; 2]);
    }
}

#[test]
fn a_cache_of_the_first_format_opens() {
    let replica = Replica::new();

    let loaded =
        replica.load_cache(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/samples/cache-v1.bin"));

    assert_eq!(loaded.unwrap(), 2);
}
