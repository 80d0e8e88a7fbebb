//! Single flight: the executions that are running now, each of which is a *flight*.
//!
//! The call that executes is the flight's leader, and calls for the same query wait for its result.
//! A removal revokes a flight, so that its result is not stored.

use std::cell::Cell;
use std::future::{Future, poll_fn};
use std::num::NonZeroU64;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crossbeam_utils::CachePadded;

use crate::call::Version;
use crate::entry::{
    Address, Audience, Entry, ExecutionOrder, FullReads, Matcher, Selection, StoredKey,
};
use crate::sync::{Mutex, MutexGuard, Signal, Wait, thread_local, unpoisoned};

const SHARDS: usize = 16;

/// What a flight leaves for its waiters: an entry for them to check, or nothing.
pub(crate) type FlightResult<V> = Option<Entry<V>>;

/// Holds `None` until the flight ends.
type ResultSignal<V> = Arc<Signal<Option<FlightResult<V>>>>;

/// Calls share an execution if they see the same state, and either have the same caller or both
/// expect a shared answer.
#[derive(Clone, Copy)]
pub(crate) struct JoinKey {
    /// The hash of the whole key, including the source.
    pub source: u64,
    /// The receiver's version on the call's view.
    pub version: Option<Version>,
    pub shared: bool,
}

/// Flights are numbered in the order in which they begin.
pub(crate) type FlightId = NonZeroU64;

pub(crate) struct Flight<V> {
    id: FlightId,
    /// The hash of the key without its source.
    hash: u64,
    /// The bytes of the leader's own [`StoredKey`].
    key: Vec<u8>,
    join_key: JoinKey,
    /// The same query of another caller was removed. This result must not be stored as a shared entry.
    removed_if_shared: bool,
    /// Some canister's entries were removed. This result must not be stored if it read other
    /// canisters, since that canister may be among them.
    removed_if_it_reads_others: bool,
    /// Where waiters get the result, and when the first of them came. The lease runs from then.
    waiters: Option<(ResultSignal<V>, Instant)>,
    result: FlightResult<V>,
}

impl<V> Flight<V> {
    /// Makes the entry, and leaves it for the waiters. `flight` is `None` if it was revoked.
    #[inline(always)]
    pub fn publish(
        flight: Option<&mut Self>,
        value: V,
        mut reads: FullReads,
        order: Option<ExecutionOrder>,
        address: &Address<'_>,
        audience: Audience,
    ) -> Entry<V> {
        let Some(flight) = flight else {
            return Entry::new(&[], value, FullReads { reusable: false, ..reads }, order);
        };
        let is_removed = flight.removed_if_shared && audience == Audience::Anyone
            || flight.removed_if_it_reads_others && !reads.dependencies.canisters().is_empty();
        reads.reusable &= !is_removed;
        if audience == Audience::Anyone {
            flight.key = StoredKey::of(address, audience).to_bytes();
        }
        let entry = Entry::new(&flight.key, value, reads, order);
        flight.result = (entry.reads.reusable() && flight.waiters.is_some()).then(|| entry.clone());
        entry
    }

    fn key(&self) -> StoredKey<'_> {
        StoredKey::from_bytes(&self.key)
    }
}

/// Wakes the waiters. That runs the code of the embedder's runtime, so drop a flight with no lock held.
impl<V> Drop for Flight<V> {
    fn drop(&mut self) {
        if let Some((signal, _)) = &self.waiters {
            signal.update(|slot| *slot = Some(self.result.take()));
        }
    }
}

pub(crate) struct Flights<V> {
    /// A key's shard is the same for every caller.
    shards: [CachePadded<Mutex<Vec<Flight<V>>>>; SHARDS],
    next_id: CachePadded<AtomicU64>,
}

impl<V> Flights<V> {
    pub fn new() -> Self {
        let shards = std::array::from_fn(|_| Mutex::new(Vec::new()).into());
        Self { shards, next_id: CachePadded::default() }
    }

    fn shard(&self, address: &Address<'_>) -> MutexGuard<'_, Vec<Flight<V>>> {
        unpoisoned(self.shards[address.hashes.of(Audience::Anyone) as usize % SHARDS].lock())
    }

    /// Begins a flight, or returns a running one to wait for. Calls wait for a flight for at most
    /// `lease`. A call that must not wait passes `None`.
    pub fn lead(
        &self,
        address: &Address<'_>,
        join_key: JoinKey,
        lease: Option<Duration>,
    ) -> Result<FlightId, Waiting<V>> {
        let (hash, mut flights) = (address.hashes.of(Audience::Anyone), self.shard(address));
        for flight in flights.iter_mut().filter(|flight| flight.hash == hash) {
            let (ours, theirs) = (join_key, flight.join_key);
            if let Some(lease) = lease
                && ours.version == theirs.version
                && (ours.source == theirs.source || ours.shared && theirs.shared)
            {
                let first_waiter = || (Arc::new(Signal::new(None)), Instant::now());
                let (signal, since) = flight.waiters.get_or_insert_with(first_waiter);
                let lease_left = lease.saturating_sub(since.elapsed());
                if !lease_left.is_zero() {
                    return Err(Waiting { signal: Arc::clone(signal), lease_left });
                }
            }
        }
        let id = FlightId::MIN.saturating_add(self.next_id.fetch_add(1, Relaxed));
        flights.push(Flight {
            id,
            hash,
            key: StoredKey::of(address, Audience::Source).to_bytes(),
            join_key,
            removed_if_shared: false,
            removed_if_it_reads_others: false,
            waiters: None,
            result: None,
        });
        Ok(id)
    }

    /// Ends a flight, and passes it to `store`. That gets `None` if the flight was revoked. `store`
    /// runs under the shard's lock, so a removal either revokes the flight or finds its entry.
    #[inline(always)]
    pub fn end<T>(
        &self,
        address: &Address<'_>,
        id: FlightId,
        store: impl FnOnce(Option<&mut Flight<V>>) -> T,
    ) -> T {
        // The flight is declared first, so that it is dropped after the lock.
        let mut flight;
        let mut flights = self.shard(address);
        flight = flights.iter().position(|it| it.id == id).map(|at| flights.swap_remove(at));
        store(flight.as_mut())
    }

    /// Keeps the running executions from storing an entry that `matcher` selects.
    pub fn revoke(&self, matcher: &Matcher<'_>) {
        for shard in &self.shards {
            let mut flights = unpoisoned(shard.lock());
            let revoked: Vec<_> = flights.extract_if(.., |it| matcher.has_key(it.key())).collect();
            for flight in flights.iter_mut() {
                flight.removed_if_shared |= matcher.has_key_if_shared(flight.key());
                flight.removed_if_it_reads_others |=
                    matches!(matcher.selection, Selection::Receiver(_));
            }
            drop(flights);
            drop(revoked);
        }
    }
}

/// A call's wait for another call's flight.
pub(crate) struct Waiting<V> {
    signal: ResultSignal<V>,
    lease_left: Duration,
}

impl<V> Waiting<V> {
    pub async fn wait(self, wait: Wait) -> FlightResult<V> {
        self.signal.wait(wait, self.lease_left, |result| result.clone()).await.flatten()
    }
}

thread_local! {
    static EXECUTING: Cell<bool> = const { Cell::new(false) };
}

/// Whether this thread is inside an execution. Such a thread never waits for another, which rules
/// out every cycle of waits.
pub(crate) fn is_executing() -> bool {
    EXECUTING.with(Cell::get)
}

pub(crate) async fn executing<T>(execution: impl Future<Output = T>) -> T {
    let mut execution = pin!(execution);
    poll_fn(|context| {
        let was_executing = EXECUTING.with(|flag| flag.replace(true));
        scopeguard::defer!(EXECUTING.with(|flag| flag.set(was_executing)));
        execution.as_mut().poll(context)
    })
    .await
}
