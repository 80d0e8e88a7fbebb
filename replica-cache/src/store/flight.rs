//! The executions in flight. Others can wait for one, and a removal can revoke it.

use std::cell::Cell;
use std::future::{Future, poll_fn};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::Poll;
use std::time::{Duration, Instant};

use crossbeam_utils::CachePadded;

use crate::call::Version;
use crate::entry::{Address, Audience, Entry, Matcher, StoredKey};
use crate::sync::{Mutex, MutexGuard, Signal, sleep, thread_local, unpoisoned};

const SHARDS: usize = 16;

/// How a flight ended for those who waited: with an entry to check, or with nothing.
pub(crate) type FlightResult<V> = Option<Arc<Entry<V>>>;

/// Empty until the flight lands.
type ResultSlot<V> = Arc<Signal<Option<FlightResult<V>>>>;

/// What decides whether one call should wait for another with the same key but for the source.
#[derive(Clone, Copy)]
pub(crate) struct JoinKey {
    /// The hash of the key, source and all.
    pub source: u64,
    /// The receiver's version on the call's view.
    pub version: Option<Version>,
    /// Whether the answer is expected to serve all callers.
    pub shared: bool,
}

impl JoinKey {
    fn meets(&self, other: &Self) -> bool {
        self.version == other.version
            && (self.source == other.source || self.shared && other.shared)
    }
}

pub(crate) struct Flight<V> {
    ticket: u64,
    hash: u64,
    /// The leader's own key, source and all.
    pub key: StoredKey,
    join_key: JoinKey,
    /// Set by a removal that the result might fall under. See [`Matcher::might_have`].
    pub pending_removal: PendingRemoval,
    /// Made by the first waiter, whose arrival starts the lease.
    waiters: Option<(ResultSlot<V>, Instant)>,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct PendingRemoval {
    pub if_shared: bool,
    pub if_it_reads_others: bool,
}

impl<V> Flight<V> {
    /// Call this with no lock held: it runs the wakers of the embedder's runtime.
    pub fn complete(&mut self, result: FlightResult<V>) {
        if let Some((signal, _)) = self.waiters.take() {
            signal.update(|slot| *slot = Some(result));
        }
    }
}

/// A leader that panics or is cancelled, and a flight that is revoked, strand nobody.
impl<V> Drop for Flight<V> {
    fn drop(&mut self) {
        self.complete(None);
    }
}

pub(crate) struct Flights<V> {
    shards: [CachePadded<Mutex<Vec<Flight<V>>>>; SHARDS],
    tickets: CachePadded<AtomicU64>,
}

/// A leader's claim on its flight.
#[derive(Clone, Copy)]
pub(crate) struct FlightId {
    pub number: u64,
    hash: u64,
}

/// The locked flights among which are those of one key, whoever asks.
pub(crate) struct FlightShard<'a, V> {
    flights: MutexGuard<'a, Vec<Flight<V>>>,
    tickets: &'a AtomicU64,
    hash: u64,
}

impl<V> Flights<V> {
    pub fn new() -> Self {
        Self {
            shards: std::array::from_fn(|_| Mutex::new(Vec::new()).into()),
            tickets: CachePadded::default(),
        }
    }

    pub fn shard(&self, hash: u64) -> FlightShard<'_, V> {
        let flights = unpoisoned(self.shards[hash as usize % SHARDS].lock());
        FlightShard { flights, tickets: &self.tickets, hash }
    }

    pub fn shard_of(&self, ticket: FlightId) -> FlightShard<'_, V> {
        self.shard(ticket.hash)
    }

    /// Sees to it that no execution now in flight stores an entry that `matcher` selects.
    pub fn revoke(&self, matcher: &Matcher<'_>) {
        for shard in &self.shards {
            let mut flights = unpoisoned(shard.lock());
            let revoked: Vec<_> =
                flights.extract_if(.., |flight| matcher.has_key(&flight.key)).collect();
            for flight in flights.iter_mut().filter(|flight| matcher.might_have(&flight.key)) {
                match matcher.address {
                    Some(_) => flight.pending_removal.if_shared = true,
                    None => flight.pending_removal.if_it_reads_others = true,
                }
            }
            drop(flights);
            drop(revoked);
        }
    }
}

impl<V> FlightShard<'_, V> {
    /// A place in line behind a flight on the same state, if one has lease left.
    pub fn join(&mut self, join_key: JoinKey, lease: Duration) -> Option<Waiting<V>> {
        let alike =
            |flight: &&mut Flight<V>| flight.hash == self.hash && flight.join_key.meets(&join_key);
        self.flights.iter_mut().filter(alike).find_map(|flight| {
            let (signal, since) =
                flight.waiters.get_or_insert_with(|| (Arc::new(Signal::new(None)), Instant::now()));
            let patience = lease.checked_sub(since.elapsed()).filter(|left| !left.is_zero())?;
            Some(Waiting { signal: Arc::clone(signal), patience })
        })
    }

    pub fn lead(&mut self, address: &Address<'_>, join_key: JoinKey) -> FlightId {
        let ticket = FlightId { number: self.tickets.fetch_add(1, Relaxed), hash: self.hash };
        self.flights.push(Flight {
            ticket: ticket.number,
            hash: self.hash,
            key: address.to_stored(Audience::Source),
            join_key,
            pending_removal: PendingRemoval::default(),
            waiters: None,
        });
        ticket
    }

    /// The ticket's flight, unless it was revoked.
    pub fn take(&mut self, ticket: FlightId) -> Option<Flight<V>> {
        let index = self.flights.iter().position(|flight| flight.ticket == ticket.number)?;
        Some(self.flights.swap_remove(index))
    }
}

pub(crate) struct Waiting<V> {
    signal: ResultSlot<V>,
    patience: Duration,
}

impl<V> Waiting<V> {
    pub fn wait(self) -> FlightResult<V> {
        self.signal.wait(self.patience, |result| result.clone()).flatten()
    }

    pub async fn wait_async(self) -> FlightResult<V> {
        let mut result = pin!(self.signal.wait_async(|result| result.clone()));
        let mut lease = pin!(sleep(self.patience));
        poll_fn(|context| match result.as_mut().poll(context) {
            Poll::Pending => lease.as_mut().poll(context).map(|()| None),
            ready => ready,
        })
        .await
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

pub(crate) fn executing<T>(execute: impl FnOnce() -> T) -> T {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            EXECUTING.with(|flag| flag.set(self.0));
        }
    }
    let _restore = Restore(EXECUTING.with(|flag| flag.replace(true)));
    execute()
}

pub(crate) async fn executing_async<T>(execution: impl Future<Output = T>) -> T {
    let mut execution = pin!(execution);
    poll_fn(|context| executing(|| execution.as_mut().poll(context))).await
}
