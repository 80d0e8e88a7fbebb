//! Concurrent misses. Futures polled by hand fix the order of events.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::{Arc, Barrier};
use std::task::{Context, Poll, Waker};
use std::thread;
use std::time::Duration;

use futures_lite::future::{block_on, yield_now};
use replica_cache::Outcome::{Hit, Joined, Miss};
use replica_cache::{Answer, CacheBuilder, Cause, Cost, Key, Options, Reads, Selection, Tracking};

use crate::world::{Fault, Host, Reply, Tally, World, bobs, key, reply, settings, text};

/// An async call that has been polled once. If it executes, that takes one more poll.
struct Call<'a> {
    future: Pin<Box<dyn Future<Output = Result<Answer<Reply>, Fault>> + Send + 'a>>,
    wakes: Arc<Tally>,
}

impl<'a> Call<'a> {
    fn start(host: &'a Host, key: Key<'a>) -> Self {
        Self::start_on(host, &host.world, key, Options::new())
    }

    fn start_on(host: &'a Host, world: &'a World, key: Key<'a>, options: Options) -> Self {
        let future = Box::pin(async move {
            let execute = async |reads: &mut Reads<'_>| {
                yield_now().await;
                world.execute(&host.cache, key, reads)
            };
            host.cache.get_or_execute_async(key, world, &options, execute).await
        });
        let mut call = Self { future, wakes: Arc::default() };
        assert!(call.poll().is_pending());
        call
    }

    fn poll(&mut self) -> Poll<Result<Answer<Reply>, Fault>> {
        self.future.as_mut().poll(&mut Context::from_waker(&Waker::from(self.wakes.clone())))
    }

    /// An execution wakes itself when it yields.
    fn is_waiting(&self) -> bool {
        self.wakes.get() == 0
    }

    fn finish(self) -> Answer<Reply> {
        block_on(self.future).unwrap()
    }
}

/// No lease runs out, so a test cannot pass by waiting for one.
fn patient() -> CacheBuilder {
    settings().lease(Duration::MAX)
}

#[test]
fn sixty_four_threads_that_miss_at_once_execute_once() {
    let host = Host::with(patient());
    let (arrived, executions) = (Tally::default(), Tally::default());
    let ask = || {
        arrived.add();
        let answer = host.cache.get_or_execute(key("value"), &host.world, |_| {
            executions.add();
            while arrived.get() < 64 {
                thread::yield_now();
            }
            reply("once")
        });
        assert_eq!(text(&answer.unwrap()), "once");
    };

    thread::scope(|scope| (0..64).for_each(|_| drop(scope.spawn(ask))));

    assert_eq!((executions.get(), host.cache.stats().hits), (1, 63));
}

#[test]
fn a_task_waits_without_blocking_its_thread_and_is_woken_with_the_answer() {
    let host = Host::with(patient());
    let [leader, waiter] = [(); 2].map(|()| Call::start(&host, key("value")));
    assert!(waiter.is_waiting());

    assert_eq!(leader.finish().outcome(), Miss(Cause::Cold));

    assert!(!waiter.is_waiting());
    assert_eq!(waiter.finish().outcome(), Joined);
    let stats = host.cache.stats();
    assert_eq!((stats.misses, stats.hits, stats.joined), (1, 1, 1));
}

#[test]
fn a_waiter_takes_the_result_only_if_it_holds_for_its_own_view() {
    for (method, outcome) in [("value", Joined), ("clock", Miss(Cause::Time))] {
        let host = Host::with(patient());
        let mut later = host.world.clone();
        later.pass(1);
        let leader = Call::start(&host, key(method));
        let waiter = Call::start_on(&host, &later, key(method), Options::new());

        leader.finish();

        assert_eq!(waiter.finish().outcome(), outcome);
    }
}

#[test]
fn a_waiter_takes_the_result_only_within_its_own_budget() {
    let host = Host::with(patient());
    let leader = Call::start(&host, key("value"));
    let poor = Options::new().budget(Cost::new(9, 0));
    let waiter = Call::start_on(&host, &host.world, key("value"), poor);

    leader.finish();

    assert_eq!(waiter.finish().outcome(), Miss(Cause::Budget));
}

#[test]
fn a_call_on_another_state_or_a_forced_one_does_not_wait() {
    let host = Host::with(patient());
    let mut later = host.world.clone();
    later.update("shop");
    let _leader = Call::start(&host, key("value"));

    assert!(!Call::start_on(&host, &later, key("value"), Options::new()).is_waiting());
    assert!(!Call::start_on(&host, &host.world, key("value"), Options::new().force()).is_waiting());
}

#[test]
fn another_caller_joins_only_a_result_that_turns_out_to_be_shareable() {
    for (method, outcome, expected) in
        [("value", Joined, "0"), ("whoami", Miss(Cause::Cold), "bob")]
    {
        let host = Host::with(patient().tracking(Tracking::Full));
        let [alice, bob] = [key(method), bobs(method)].map(|key| Call::start(&host, key));

        alice.finish();

        let answer = bob.finish();
        assert_eq!((answer.outcome(), text(&answer)), (outcome, expected));
    }
}

#[test]
fn callers_do_not_wait_for_each_other_below_full_or_on_a_method_known_to_be_private() {
    for level in [Tracking::Environment, Tracking::Full] {
        let host = Host::with(patient().tracking(level));
        host.warm([Key::new("carol", "shop", "whoami", "")]);

        let _alice = Call::start(&host, key("whoami"));

        assert!(!Call::start(&host, bobs("whoami")).is_waiting());
    }
}

#[test]
fn identical_calls_join_even_if_their_method_turns_private_in_between() {
    let host = Host::with(patient().tracking(Tracking::Full));
    let _leader = Call::start(&host, key("profile"));

    host.warm([Key::new("bob", "shop", "profile", "").with_context(b"other")]);

    assert!(Call::start(&host, key("profile")).is_waiting());
}

#[test]
fn waiters_share_an_answer_that_is_too_large_to_store() {
    let host = Host::with(patient().entry_limit(0));
    let [leader, waiter] = [(); 2].map(|()| Call::start(&host, key("value")));

    leader.finish();

    assert_eq!((waiter.finish().outcome(), host.cache.stats().entries), (Joined, 0));
}

#[test]
fn a_cancelled_leader_hands_over_to_one_waiter() {
    let host = Host::with(patient());
    let [leader, mut first, mut second] = [(); 3].map(|()| Call::start(&host, key("value")));

    drop(leader);

    assert!(first.poll().is_pending() && second.poll().is_pending());
    assert_eq!(first.finish().outcome(), Miss(Cause::Cold));
    assert_eq!(second.finish().outcome(), Joined);
}

#[test]
fn a_leader_that_panics_strands_nobody_and_leaves_the_cache_working() {
    let host = Host::with(patient());
    let waiter = Cell::new(None);

    let panicked = catch_unwind(AssertUnwindSafe(|| {
        host.while_executing(key("value"), || {
            let start = || Call::start(&host, key("value"));
            waiter.set(thread::scope(|scope| scope.spawn(start).join().ok()));
            std::panic::resume_unwind(Box::new("a bug in the host"));
        })
    }));

    assert!(panicked.is_err());
    assert_eq!(waiter.take().unwrap().finish().outcome(), Miss(Cause::Cold));
    assert_eq!(host.outcome(key("value")), Hit);
}

#[test]
fn a_leaders_fault_is_not_passed_to_its_waiters() {
    let host = Host::with(patient());
    let mut waiter = None;

    let failed = host.cache.get_or_execute(key("value"), &host.world, |_| {
        let start = || Call::start(&host, key("value"));
        waiter = thread::scope(|scope| scope.spawn(start).join().ok());
        Err(Fault)
    });

    assert!(failed.is_err());
    assert_eq!(text(&waiter.unwrap().finish()), "0");
}

#[test]
fn a_leader_that_overstays_its_lease_strands_neither_threads_nor_tasks() {
    let host = Host::with(settings().lease(Duration::from_millis(5)));
    let _stuck = [key("value"), key("clock")].map(|key| Call::start(&host, key));

    assert_eq!(host.outcome(key("value")), Miss(Cause::Cold));
    assert_eq!(Call::start(&host, key("clock")).finish().outcome(), Miss(Cause::Cold));
}

#[test]
fn a_lease_of_zero_turns_single_flight_off() {
    let host = Host::with(settings().lease(Duration::ZERO));
    let _leader = Call::start(&host, key("value"));

    assert!(!Call::start(&host, key("value")).is_waiting());
}

#[test]
fn a_removal_frees_the_waiters_of_the_execution_that_it_revokes() {
    let host = Host::with(patient());
    let [_leader, waiter] = [(); 2].map(|()| Call::start(&host, key("value")));

    host.cache.remove(Selection::All);

    assert_eq!(waiter.finish().outcome(), Miss(Cause::Cold));
}

#[test]
fn a_query_that_asks_for_its_own_key_does_not_deadlock() {
    let host = Host::with(patient());

    host.while_executing(key("value"), || assert_eq!(text(&host.ask(key("value"))), "0"));
}

#[test]
fn an_async_query_that_asks_for_its_own_key_does_not_deadlock() {
    let host = Host::with(patient());
    let execute = async |_: &mut Reads<'_>| {
        yield_now().await;
        reply(text(&Call::start(&host, key("value")).future.await?))
    };

    let options = Options::new();
    let answer =
        block_on(host.cache.get_or_execute_async(key("value"), &host.world, &options, execute));

    assert_eq!(text(&answer.unwrap()), "0");
}

#[test]
fn two_queries_that_call_each_other_on_two_threads_do_not_deadlock() {
    let (host, both_in_flight) = (&Host::with(patient()), &Barrier::new(2));

    thread::scope(|scope| {
        for (outer, inner) in [("value", "clock"), ("clock", "value")] {
            scope.spawn(move || {
                host.while_executing(key(outer), || {
                    both_in_flight.wait();
                    assert!(host.ask(key(inner)).is_ok());
                })
            });
        }
    });
}
