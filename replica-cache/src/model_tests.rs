//! Model checks: shuttle runs the cache's own locking code under thousands of schedules.
//!
//! No timeout fires here, so a waiter that only its lease would free shows as a deadlock.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use shuttle::scheduler::{PctScheduler, RandomScheduler};
use shuttle::thread::{self, JoinHandle};
use shuttle::{Config, FailurePersistence, Runner, future};

use crate::call::{
    CanisterState, Key, Options, Policy, Scope, Time, Tracking, Version, View, WriteLog,
};
use crate::entry::{Answer, Reads, Selection};
use crate::lookup::{Cache, CacheBuilder};
use crate::store::RefreshAhead;
use crate::sync::SeqLock;

const SCHEDULES: usize = 500;

fn config() -> Config {
    let mut config = Config::new();
    config.stack_size = 1 << 20;
    config.failure_persistence = FailurePersistence::Print;
    config
}

/// For a test with one thread: the model checker's locks work only under its runner.
pub(crate) fn once(test: impl Fn() + Send + Sync + 'static) {
    Runner::new(RandomScheduler::new_from_seed(1, 1), config()).run(test);
}

/// Uniform schedules find races of a few steps; PCT finds those that need one thread to stall.
pub(crate) fn check(model: impl Fn() + Clone + Send + Sync + 'static) {
    Runner::new(RandomScheduler::new_from_seed(1, SCHEDULES), config()).run(model.clone());
    Runner::new(PctScheduler::new_from_seed(1, 3, SCHEDULES), config()).run(model);
}

#[derive(Clone, Copy)]
pub(crate) struct Block {
    time: u64,
    version: u64,
}

pub(crate) const FIRST: Block = Block { time: 1, version: 1 };
const SECOND: Block = Block { time: 2, version: 2 };

impl View for Block {
    fn time(&self) -> Time {
        Time(self.time)
    }

    fn canister(&self, _: &[u8]) -> Option<CanisterState> {
        Some(CanisterState::new(Version::from(self.version)))
    }

    fn height(&self) -> u64 {
        self.time
    }
}

struct Model {
    cache: Cache<u64>,
    executions: AtomicUsize,
}

fn key(source: &str) -> Key<'_> {
    Key::new(source, "shop", "price", "")
}

impl Model {
    fn new(level: Tracking) -> Arc<Self> {
        let refresh = RefreshAhead::new(Duration::MAX);
        let settings = CacheBuilder::new(1 << 20).lease(Duration::MAX).refresh_ahead(refresh);
        Arc::new(Self { cache: settings.tracking(level).build(), executions: AtomicUsize::new(0) })
    }

    fn spawn<T: Send + 'static>(
        self: &Arc<Self>,
        run: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> JoinHandle<T> {
        let model = Arc::clone(self);
        thread::spawn(move || run(&model))
    }

    /// Lets other threads run while `value` is in flight.
    fn execution(&self, value: u64) -> Result<u64, Infallible> {
        self.executions.fetch_add(1, SeqCst);
        thread::sleep(Duration::ZERO);
        Ok(value)
    }

    fn ask(&self, key: Key<'_>, view: Block, query: impl FnOnce(&mut Reads) -> u64) -> u64 {
        let Ok(answer) = self.cache.get_or_execute(key, &view, |r| self.execution(query(r)));
        *answer
    }

    fn peek(&self, source: &str, view: Block) -> Option<u64> {
        self.cache.peek(key(source), &view, &Options::new()).as_deref().copied()
    }

    fn executions(&self) -> usize {
        self.executions.load(SeqCst)
    }
}

fn join<T, const N: usize>(threads: [JoinHandle<T>; N]) -> [T; N] {
    threads.map(|thread| thread.join().unwrap())
}

#[test]
fn concurrent_misses_execute_once() {
    check(|| {
        let model = Model::new(Tracking::Environment);
        let callers = [(); 3].map(|()| model.spawn(|model| model.ask(key("alice"), FIRST, |_| 7)));
        assert_eq!(join(callers), [7; 3]);
        assert_eq!(model.executions(), 1);
        assert_eq!((model.cache.stats().hits, model.cache.stats().misses), (2, 1));
    });
}

#[test]
fn callers_of_a_public_query_share_one_execution() {
    check(|| {
        let model = Model::new(Tracking::Full);
        let ask = |name| model.spawn(move |model| model.ask(key(name), FIRST, |_| 7));
        assert_eq!(join(["al", "bob", "carol"].map(ask)), [7; 3]);
        assert_eq!(model.executions(), 1);
    });
}

#[test]
fn each_caller_of_a_private_query_executes_once_and_gets_its_own_answer() {
    check(|| {
        let model = Model::new(Tracking::Full);
        let length = |reads: &mut Reads| reads.source().len() as u64;
        let ask = |name| model.spawn(move |model| model.ask(key(name), FIRST, length));
        assert_eq!(join(["al", "bob", "bob"].map(ask)), [2, 3, 3]);
        assert_eq!(model.executions(), 2);
    });
}

#[test]
fn a_waiter_takes_only_what_holds_for_its_own_view() {
    check(|| {
        let model = Model::new(Tracking::Environment);
        let ask = |time| {
            let view = Block { time, ..FIRST };
            model.spawn(move |model| model.ask(key("alice"), view, |reads| reads.time().0))
        };
        assert_eq!(join([1, 2, 3].map(ask)), [1, 2, 3]);
    });
}

#[test]
fn a_leader_that_fails_strands_nobody() {
    check(|| {
        let model = Model::new(Tracking::Environment);
        let failing = model.spawn(|model| {
            let answer = model.cache.get_or_execute(key("alice"), &FIRST, |_| Err("no memory"));
            answer.map(|answer| *answer)
        });
        let others = [(); 2].map(|()| model.spawn(|model| model.ask(key("alice"), FIRST, |_| 7)));
        assert_eq!(join(others), [7; 2]);
        assert!(matches!(failing.join().unwrap(), Ok(7) | Err("no memory")));
        assert_eq!(model.executions(), 1);
    });
}

#[test]
fn a_cancelled_leader_strands_neither_a_task_nor_a_thread() {
    async fn ask(model: &Model, value: impl Future<Output = u64>) -> Answer<u64> {
        let execute = async |_: &mut Reads| model.execution(value.await);
        let Ok(answer) =
            model.cache.get_or_execute_async(key("alice"), &FIRST, &Options::new(), execute).await;
        answer
    }
    check(|| {
        let model = Model::new(Tracking::Environment);
        let task = model.spawn(|model| *future::block_on(ask(model, async { 7 })));
        let thread = model.spawn(|model| model.ask(key("alice"), FIRST, |_| 7));
        future::block_on(futures_lite::future::poll_once(ask(&model, std::future::pending())));
        assert_eq!(join([task, thread]), [7; 2]);
        assert_eq!(model.executions(), 1);
    });
}

#[test]
fn two_queries_that_call_each_other_do_not_deadlock() {
    check(|| {
        let model = Model::new(Tracking::Environment);
        let ask = |(outer, inner)| {
            model.spawn(move |model| {
                model.ask(key(outer), FIRST, |_| model.ask(key(inner), FIRST, |_| 7))
            })
        };
        assert_eq!(join([("a", "b"), ("b", "a")].map(ask)), [7; 2]);
    });
}

#[test]
fn an_execution_on_an_old_view_never_displaces_a_newer_entry() {
    check(|| {
        let model = Model::new(Tracking::Environment);
        let ask = |view: Block| model.spawn(move |m| m.ask(key("alice"), view, |_| view.version));
        assert_eq!(join([FIRST, SECOND].map(ask)), [1, 2]);
        assert_eq!(model.peek("alice", SECOND), Some(2));
    });
}

/// Two callers read a value that the cache knows nothing of, while it changes and `sweep` runs.
fn check_that_the_old_value_is_gone_after(level: Tracking, sweep: fn(&Cache<u64>) -> usize) {
    check(move || {
        let model = Model::new(level);
        let changed = Arc::new(AtomicBool::new(false));
        let ask = |source| {
            let changed = Arc::clone(&changed);
            model.spawn(move |m| m.ask(key(source), FIRST, |_| changed.load(SeqCst).into()))
        };
        let early = ["alice", "bob"].map(ask);
        thread::sleep(Duration::ZERO);
        changed.store(true, SeqCst);
        sweep(&model.cache);
        assert_eq!(join([ask("alice")]), [1]);
        join(early);
        assert_ne!(model.peek("alice", FIRST), Some(0));
    });
}

#[test]
fn nothing_read_before_an_invalidation_is_served_after_it() {
    check_that_the_old_value_is_gone_after(Tracking::Environment, |cache| {
        cache.invalidate(Selection::All)
    });
}

#[test]
fn an_execution_in_flight_does_not_undo_a_removal() {
    check_that_the_old_value_is_gone_after(Tracking::Environment, |cache| {
        cache.remove(Selection::Source(b"alice"))
    });
}

#[test]
fn another_callers_shared_execution_does_not_undo_the_removal_of_a_key() {
    check_that_the_old_value_is_gone_after(Tracking::Full, |cache| {
        cache.remove(Selection::Key(key("alice")))
    });
}

#[test]
fn background_work_does_not_undo_a_removal() {
    check(|| {
        let model = Model::new(Tracking::Environment);
        model.ask(key("alice"), FIRST, |_| 1);
        model.cache.prefetch(key("bob"));
        let worker = model.spawn(|model| model.cache.refresh(&SECOND, |_, _| model.execution(2)));
        model.cache.remove(Selection::All);
        join([worker]);
        assert_eq!(model.cache.stats().entries, 0);
    });
}

#[test]
fn two_workers_refresh_a_key_once() {
    check(|| {
        let model = Model::new(Tracking::Environment);
        model.ask(key("alice"), FIRST, |_| 1);
        let refresh = |model: &Model| model.cache.refresh(&SECOND, |_, _| model.execution(2));
        let workers = [(); 2].map(|()| model.spawn(refresh));
        assert_eq!(model.ask(key("alice"), SECOND, |_| 2), 2);
        join(workers);
        assert_eq!(model.executions(), 2);
    });
}

#[test]
fn an_execution_in_flight_does_not_escape_a_new_policy() {
    check(|| {
        let model = Model::new(Tracking::Environment);
        let caller = model.spawn(|model| model.ask(key("alice"), FIRST, |_| 7));
        model.cache.set_policy(Scope::All, Policy::no_cache());
        join([caller]);
        assert_eq!(model.cache.stats().entries, 0);
    });
}

#[test]
fn a_subscriber_is_woken_for_the_latest_answer_whatever_the_order_of_workers() {
    check(|| {
        let model = Model::new(Tracking::Environment);
        let mut watch = model.cache.watch(key("alice"));
        model.cache.set_head(SECOND.height());
        let workers = [FIRST, SECOND].map(|view| {
            model.spawn(move |m| m.cache.catch_up(&view, |_, _| m.execution(view.version)))
        });
        while *future::block_on(watch.recv()).unwrap() != 2 {}
        join(workers);
        assert!(watch.try_recv().is_none());
    });
}

#[test]
fn answers_stay_whole_while_their_entries_are_evicted_and_replaced() {
    check(|| {
        let cache = Arc::new(CacheBuilder::new(1_000).lease(Duration::MAX).build::<String>());
        let run = |(names, view): ([&'static str; 4], Block)| {
            let cache = Arc::clone(&cache);
            thread::spawn(move || {
                let value = |name| format!("{name} {}", view.version);
                let ask =
                    |name| cache.get_or_execute(key(name), &view, |_| Ok::<_, ()>(value(name)));
                let answers = names.map(|name| ask(name).unwrap());
                drop(cache);
                assert_eq!(answers.map(|answer| String::clone(&answer)), names.map(value));
            })
        };
        let loads =
            [(["a", "a", "b", "a"], FIRST), (["b", "c", "d", "e"], FIRST), (["a"; 4], SECOND)];
        let threads = loads.map(run);
        drop(cache);
        join(threads);
    });
}

#[test]
fn a_seqlock_never_shows_a_mix_of_two_values() {
    check(|| {
        let lock = Arc::new(SeqLock::new(&[1; 32]));
        let writers = [2, 3].map(|byte| {
            let lock = Arc::clone(&lock);
            thread::spawn(move || lock.try_set(&[byte; 32]))
        });
        let during = lock.try_get();
        join(writers);
        assert!(during.is_none_or(|bytes| bytes == [bytes[0]; 32]));
        assert!([[2; 32], [3; 32]].contains(&lock.try_get().unwrap()));
    });
}

/// A view of the block with this hash, in which the key "tea" has the value `price`.
#[derive(Clone)]
struct ChainBlock {
    hash: [u8; 32],
    price: u64,
    log: Arc<WriteLog>,
}

impl View for ChainBlock {
    fn time(&self) -> Time {
        Time(0)
    }

    fn canister(&self, _: &[u8]) -> Option<CanisterState> {
        Some(CanisterState::new(Version(self.hash)).with_setup(Version::default()))
    }

    fn write_log(&self) -> Option<&WriteLog> {
        Some(&self.log)
    }
}

impl ChainBlock {
    fn genesis(window: usize) -> Self {
        Self { hash: [1; 32], price: 1, log: Arc::new(WriteLog::new(window, 1 << 20)) }
    }

    fn child(&self, hash: [u8; 32], price: u64) -> Self {
        let written = if price == self.price { "jam" } else { "tea" };
        self.log.add(hash, self.hash, [("shop", written)]).unwrap();
        Self { hash, price, ..self.clone() }
    }

    fn assert_answer_is_exact(&self, model: &Model) {
        let execute = |reads: &mut Reads| {
            reads.recorder().key(b"shop", b"tea");
            model.execution(self.price)
        };
        let Ok(answer) = model.cache.get_or_execute(key("alice"), self, execute);
        assert_eq!(*answer, self.price);
    }
}

#[test]
fn a_half_written_mark_never_vouches_for_another_block() {
    check(|| {
        let (model, genesis) = (Model::new(Tracking::Environment), ChainBlock::genesis(8));
        genesis.assert_answer_is_exact(&model);
        // This is what the entry's mark holds while it changes from the first hash to the second.
        let mixed = std::array::from_fn(|index| if index < 16 { 2 } else { 1 });
        let blocks = [genesis.child([2; 32], 1), genesis.child(mixed, 7)];
        join(blocks.map(|block| model.spawn(move |model| block.assert_answer_is_exact(model))));
    });
}

#[test]
fn answers_on_several_branches_are_exact_while_the_log_grows_and_forgets() {
    check(|| {
        let cache = CacheBuilder::new(1 << 20).lease(Duration::MAX).answers_per_key(2).build();
        let model = Arc::new(Model { cache, executions: AtomicUsize::new(0) });
        let genesis = ChainBlock::genesis(2);
        genesis.assert_answer_is_exact(&model);
        join([(10, 1, 1), (20, 1, 2), (30, 3, 3)].map(|(hash, first, second)| {
            let genesis = genesis.clone();
            model.spawn(move |model| {
                let block = genesis.child([hash; 32], first);
                block.assert_answer_is_exact(model);
                block.child([hash + 1; 32], second).assert_answer_is_exact(model);
            })
        }));
    });
}

#[test]
fn an_async_worker_and_a_blocking_one_take_turns() {
    check(|| {
        let model = Model::new(Tracking::Environment);
        let mut watch = model.cache.watch(key("alice"));
        model.cache.set_head(SECOND.height());
        let blocking = model.spawn(|m| m.cache.catch_up(&FIRST, |_, _| m.execution(1)));
        future::block_on(model.cache.refresh_async(&SECOND, async |_, _| model.execution(2)));
        join([blocking]);
        assert_eq!(watch.try_recv().as_deref(), Some(&2));
    });
}
