//! Prefetch and refresh ahead.

use std::sync::Arc;

use replica_cache::Outcome::Hit;
use replica_cache::{Key, Options, Reads, RefreshAhead, Selection, Tracking};

use crate::world::{Fault, Host, MINUTE, Tally, bobs, echo, key, reply, settings, text};

const AHEAD: RefreshAhead = RefreshAhead::new(MINUTE);

fn refreshing(refresh: RefreshAhead) -> Host {
    Host::with(settings().refresh_ahead(refresh))
}

fn next_block(host: &mut Host) -> usize {
    host.world.pass(1);
    host.world.update("shop");
    host.refresh()
}

#[test]
fn a_prefetched_key_hits_on_its_first_call() {
    let host = Host::new();

    assert!(host.cache.prefetch(key("value")));
    assert!(!host.holds(key("value")));
    host.cache.catch_up(&host.world, |_, _| reply("early"));

    let answer = host.ask(key("value"));
    assert_eq!((answer.outcome(), text(&answer)), (Hit, "early"));
    assert_eq!((host.cache.stats().misses, host.cache.stats().refreshes), (0, 1));
}

#[test]
fn a_key_is_queued_and_announced_once_and_not_executed_if_it_holds() {
    let wakes = Arc::new(Tally::default());
    let on_work = wakes.clone();
    let host = Host::with(settings().on_work(move || on_work.add()));
    host.warm([key("clock")]);

    for method in ["value", "value", "clock"] {
        host.cache.prefetch(key(method));
    }

    assert_eq!((wakes.get(), host.refresh()), (2, 1));
}

#[test]
fn a_full_queue_refuses_keys_until_it_is_worked_off() {
    let host = Host::new();
    let large = "x".repeat(6 << 20);
    let keys = ["a", "b", "c"].map(|source| Key::new(source, "shop", "value", &large));

    assert_eq!(keys.map(|key| host.cache.prefetch(key)), [true, true, false]);
    host.refresh();
    assert!(host.cache.prefetch(keys[2]));
}

#[test]
fn a_prefetch_that_fails_is_dropped() {
    let host = Host::new();
    host.cache.prefetch(key("value"));

    host.cache.catch_up(&host.world, |_, _| Err(Fault));

    assert_eq!((host.refresh(), host.cache.stats().entries), (0, 0));
}

#[test]
fn refresh_ahead_is_off_by_default() {
    let mut host = Host::new();
    host.warm([key("value")]);

    assert_eq!(next_block(&mut host), 0);
}

#[test]
fn after_a_block_only_the_recent_keys_that_died_are_executed_again() {
    let mut host = refreshing(AHEAD);
    host.warm([key("value"), Key::new("alice", "bank", "value", "")]);

    assert_eq!(next_block(&mut host), 1);

    let answer = host.ask(key("value"));
    assert_eq!((answer.outcome(), text(&answer)), (Hit, "1"));
}

#[test]
fn a_key_is_refreshed_until_nobody_has_asked_for_its_lifetime() {
    let mut host = refreshing(AHEAD);
    host.warm([key("value")]);
    host.world.pass(30);
    host.warm([key("value")]);

    let refreshes: usize = (0..200).map(|_| next_block(&mut host)).sum();

    assert_eq!(refreshes, 59);
}

#[test]
fn any_callers_hits_keep_a_shared_key_warm() {
    let mut host = Host::with(settings().tracking(Tracking::Full).refresh_ahead(AHEAD));
    host.warm([key("value")]);

    for _ in 0..100 {
        next_block(&mut host);
        assert_eq!(host.outcome(bobs("value")), Hit);
    }
}

#[test]
fn the_budget_and_the_room_go_to_the_keys_that_are_asked_for_most() {
    // Each execution costs 10.
    for limited in [AHEAD.budget(20), AHEAD.max_keys(2)] {
        let mut host = refreshing(limited);
        let keys = ["a", "b", "c", "d"].map(echo);
        host.warm(keys);
        host.world.pass(1);
        host.warm([keys[1], keys[3]]);

        assert_eq!(next_block(&mut host), 2);
        assert_eq!(keys.map(|key| host.holds(key)), [false, true, false, true]);
    }
}

#[test]
fn a_sub_call_is_refreshed_only_through_its_caller() {
    let mut host = refreshing(AHEAD);
    host.warm([Key::new("alice", "bank", "via_value", "shop")]);

    assert_eq!(next_block(&mut host), 1);
    let stats = host.cache.stats();
    assert_eq!((stats.refreshes, stats.misses - stats.top_level().misses), (1, 2));
}

#[test]
fn a_key_that_was_forced_once_is_not_forced_in_the_background() {
    let host = refreshing(AHEAD);
    host.ask_with(key("value"), Options::new().force());

    assert_eq!(host.refresh(), 0);
}

#[test]
fn no_background_work_brings_back_what_was_removed() {
    let mut host = Host::with(settings().tracking(Tracking::Full).refresh_ahead(AHEAD));
    host.warm([key("whoami"), bobs("value"), Key::new("bob", "shop", "via_value", "bank")]);
    host.cache.prefetch(key("profile"));

    host.cache.remove(Selection::Source(b"alice"));
    host.cache.remove(Selection::Key(key("value")));
    host.cache.remove(Selection::Receiver(b"bank"));

    assert_eq!((next_block(&mut host), host.cache.stats().entries), (0, 0));
}

#[test]
fn an_invalidated_key_is_refreshed() {
    let host = refreshing(AHEAD);
    host.warm([key("value")]);

    host.cache.invalidate(Selection::All);

    assert_eq!(host.refresh(), 1);
}

#[test]
fn a_refresh_does_not_count_as_a_use() {
    let mut host = Host::with(settings().idle_expiry(MINUTE / 6).refresh_ahead(AHEAD));
    host.warm([key("value")]);

    for _ in 0..15 {
        next_block(&mut host);
        host.cache.expire_idle(host.world.time);
    }

    assert_eq!((next_block(&mut host), host.cache.stats().entries), (0, 0));
}

#[test]
fn a_pass_started_from_within_a_pass_returns_at_once() {
    let host = refreshing(AHEAD);
    host.cache.prefetch(key("value"));
    host.cache.prefetch(key("clock"));

    host.cache.refresh(&host.world, |_, _| reply(&host.refresh().to_string()));

    assert_eq!(text(&host.ask(key("value"))), "0");
    assert_eq!(host.cache.stats().refreshes, 2);
}

#[test]
fn a_removal_takes_its_own_keys_off_the_queue_and_frees_their_room() {
    let host = Host::new();
    let large = "x".repeat(6 << 20);
    let keys = ["a", "b", "c"].map(|source| Key::new(source, "shop", "value", &large));
    host.cache.prefetch(keys[0]);
    host.cache.prefetch(keys[1]);

    host.cache.remove(Selection::Source(b"a"));
    host.cache.prefetch(keys[2]);
    host.refresh();

    assert_eq!(keys.map(|key| host.holds(key)), [false, true, true]);
}

#[test]
fn a_key_that_is_asked_for_in_every_block_outranks_one_that_was_asked_for_last() {
    let mut host = refreshing(AHEAD.budget(10));
    host.warm(["steady", "rare"].map(echo));
    for _ in 0..3 {
        next_block(&mut host);
        host.warm([echo("steady")]);
    }
    host.world.pass(1);
    host.warm([echo("rare")]);

    next_block(&mut host);

    assert_eq!(["steady", "rare"].map(|it| host.holds(echo(it))), [true, false]);
}

#[test]
fn the_keys_that_are_refreshed_ahead_take_a_bounded_room() {
    let mut host = refreshing(AHEAD);
    let large = "x".repeat(3 << 20);
    host.warm(["a", "b", "c", "d"].map(|source| Key::new(source, "shop", "value", &large)));

    assert_eq!(next_block(&mut host), 2);
}

#[test]
fn background_work_takes_an_async_closure_and_can_move_between_threads() {
    let mut host = Host::with(settings().refresh_ahead(RefreshAhead::new(MINUTE)));
    let mut watch = host.cache.watch(key("echo"));
    host.warm([key("value")]);
    host.cache.prefetch(key("whoami"));
    host.world.update("shop");

    let work = host.cache.refresh_async(&host.world, async |key, reads| {
        futures_lite::future::yield_now().await;
        host.world.execute(&host.cache, key, reads)
    });
    std::thread::scope(|scope| drop(scope.spawn(|| futures_lite::future::block_on(work))));

    assert!(watch.try_recv().is_some() && host.holds(key("whoami")) && host.holds(key("value")));
}

#[test]
fn a_watch_gets_its_answer_from_the_next_pass_if_an_async_one_is_dropped() {
    let host = Host::new();
    let mut watch = host.cache.watch(key("value"));
    host.refresh();
    watch.try_recv().unwrap();
    host.cache.invalidate(Selection::All);

    let stuck =
        async |_: Key<'_>, _: &mut Reads<'_>| std::future::pending::<Result<_, Fault>>().await;
    let work = host.cache.refresh_async(&host.world, stuck);
    assert!(futures_lite::future::block_on(futures_lite::future::poll_once(work)).is_none());

    assert_eq!(host.refresh(), 1);
}
