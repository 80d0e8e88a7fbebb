//! How many of 64 concurrent identical misses execute.

use std::sync::Barrier;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use benches::workload::{self, Block, REPLY_BYTES};
use benches::{Target, row};
use replica_cache::{Cache, Key, Reads};

const CALLERS: usize = 64;
const ROUNDS: usize = 20;

fn executions(cache: &Cache<Vec<u8>>, key: Key<'_>) -> u32 {
    let (view, start, executions) = (Block::at(1), Barrier::new(CALLERS), AtomicU32::new(0));
    let execute = |_: &mut Reads| {
        executions.fetch_add(1, Relaxed);
        // Long enough for the others to arrive while this is in flight.
        thread::sleep(Duration::from_millis(20));
        Ok::<_, ()>(vec![1; REPLY_BYTES])
    };
    thread::scope(|scope| {
        for _ in 0..CALLERS {
            scope.spawn(|| {
                start.wait();
                cache.get_or_execute(key, &view, execute).expect("an answer");
            });
        }
    });
    executions.into_inner()
}

fn main() {
    let cache = Cache::new(1 << 20);
    let rounds = workload::queries().take(ROUNDS).map(|query| executions(&cache, query.key()));
    let most = rounds.fold(0, u32::max);
    assert!(cache.stats().joined > 0, "the misses were not concurrent");
    row("Executions for 64 concurrent identical misses", most.into(), Target::Exactly(1));
}
