//! The time of a hit: against other caches, with controls configured, and at level `full`.
//! Also the time of a store.

mod peers;
mod stores;

use std::hint::black_box;
use std::sync::Barrier;
use std::thread;
use std::time::Duration;

use benches::workload::{self, Block, KEYS, METHOD, Query, RECEIVER, REPLY_BYTES};
use benches::{Target, race, report, time};
use criterion::Criterion;
use replica_cache::{Cache, CacheBuilder, Policy, Reads, RefreshAhead, Scope, Tracking};

use crate::peers::{IcDesign, Moka, QuickCache};

const CAPACITY: usize = 256 << 20;
/// How many draws each thread makes before it starts over.
const DRAWS: usize = 1 << 16;

trait Hit: Sync {
    /// Looks the query up, and takes a [`glance`] at its reply.
    fn hit(&self, query: &Query) -> usize;
}

#[inline]
fn glance(reply: &[u8]) -> usize {
    reply.len() + usize::from(reply[0])
}

struct Ours {
    cache: Cache<Vec<u8>>,
    /// Later than the entries, with another time and balance.
    view: Block,
}

impl Ours {
    fn filled(cache: Cache<Vec<u8>>, queries: &[Query], is_private: fn(usize) -> bool) -> Self {
        let view = Block::at(1);
        for (index, query) in queries.iter().enumerate() {
            let execute = |reads: &mut Reads| {
                if is_private(index) {
                    reads.source();
                }
                Ok::<_, ()>(vec![1; REPLY_BYTES])
            };
            cache.get_or_execute(query.key(), &view, execute).expect("an answer");
        }
        Self { cache, view: Block::at(2) }
    }

    fn plain(queries: &[Query]) -> Self {
        Self::filled(Cache::new(CAPACITY), queries, |_| false)
    }
}

impl Hit for Ours {
    #[inline]
    fn hit(&self, query: &Query) -> usize {
        glance(&self.cache.get_or_execute(query.key(), &self.view, |_| Err(())).expect("a hit"))
    }
}

/// Which queries each thread asks, in order.
struct Load<'a> {
    id: String,
    label: String,
    threads: Vec<Vec<&'a Query>>,
}

impl<'a> Load<'a> {
    fn hot(queries: &'a [Query], threads: u64) -> Self {
        Self::new("hot", "one hot key", (0..threads).map(|_| vec![&queries[KEYS / 2]; DRAWS]))
    }

    fn zipf(queries: &'a [Query], threads: u64) -> Self {
        let draws = |seed| workload::zipf(seed).take(DRAWS).map(|index| &queries[index]).collect();
        Self::new("zipf", "Zipf keys", (0..threads).map(draws))
    }

    fn new(id: &str, label: &str, threads: impl Iterator<Item = Vec<&'a Query>>) -> Self {
        let threads: Vec<_> = threads.collect();
        let count = threads.len();
        let label = if count == 1 { label.into() } else { format!("{label}, {count} threads") };
        Self { id: format!("{id}/{count}"), label, threads }
    }

    /// A routine in which every thread makes that many hits. It takes as long as the slowest.
    fn on(&self, cache: &impl Hit) -> impl FnMut(u64) -> Duration {
        self.on_each([cache; 2])
    }

    /// The same, with a cache for each thread.
    fn on_each(&self, caches: [&impl Hit; 2]) -> impl FnMut(u64) -> Duration {
        move |iterations| {
            let start = Barrier::new(self.threads.len());
            let run = &|thread: usize| {
                let (cache, mut draws) = (caches[thread], self.threads[thread].iter().cycle());
                start.wait();
                time(iterations, || black_box(cache).hit(draws.next().expect("no end")))
            };
            thread::scope(|scope| {
                let others = (1..self.threads.len()).map(|it| scope.spawn(move || run(it)));
                let others: Vec<_> = others.collect();
                let own = run(0);
                others.into_iter().map(|it| it.join().expect("no panic")).fold(own, Duration::max)
            })
        }
    }
}

fn against_peers(criterion: &mut Criterion, queries: &[Query], loads: &[Load<'_>]) {
    let (ours, quick) = (Ours::plain(queries), QuickCache::filled(queries));
    let (moka, ic) = (Moka::filled(queries), IcDesign::filled(queries));
    for load in loads {
        let times = race(
            criterion,
            &format!("peers/{}", load.id),
            [
                ("replica-cache", &mut load.on(&ours)),
                ("quick_cache", &mut load.on(&quick)),
                ("moka", &mut load.on(&moka)),
                ("ic-design", &mut load.on(&ic)),
            ],
        );
        let Some([ours, quick, moka, ic]) = times else { continue };
        let against = |peer| format!("Hit against {peer}: {}", load.label);
        Target::AtMost(1.0).compare(&against("quick_cache"), &ours, &quick);
        Target::Below(1.0).compare(&against("moka"), &ours, &moka);
        Target::Below(1.0).compare(&against("the IC's design"), &ours, &ic);
    }
}

fn two_threads(criterion: &mut Criterion, queries: &[Query]) {
    let (ours, [one, two]) = (Ours::plain(queries), [1, 2].map(|count| Load::hot(queries, count)));
    let apart = [(); 2].map(|()| Ours::plain(queries));
    let (mut together, mut apart) = (two.on(&ours), two.on_each([&apart[0], &apart[1]]));
    let times = race(
        criterion,
        "threads",
        [
            ("one", &mut one.on(&ours)),
            ("two", &mut |iterations| together(iterations) / 2),
            // What the machine gives to two threads that share nothing.
            ("two-caches", &mut |iterations| apart(iterations) / 2),
        ],
    );
    if let Some([one, two, apart]) = times {
        Target::AtLeast(1.8).compare("Hits on one hot key, two threads against one", &one, &two);
        report("The same, with a cache for each thread", format!("{:.2}x", one.over(&apart)));
    }
}

fn with_controls(criterion: &mut Criterion, queries: &[Query], loads: &[Load<'_>]) {
    let hour = Duration::from_secs(3_600);
    let settings = CacheBuilder::new(CAPACITY).entry_limit(1 << 20).idle_expiry(hour);
    let cache = settings.refresh_ahead(RefreshAhead::new(hour)).on_work(|| {}).build();
    let policy = Policy::exact().max_age(hour).stale_while_revalidate(hour).stale_on_error(hour);
    cache.set_policy(Scope::Method(RECEIVER, METHOD.as_bytes()), policy);
    let _watch = cache.watch(queries[KEYS / 2].key());
    let (with, without) = (Ours::filled(cache, queries, |_| false), Ours::plain(queries));
    for load in loads {
        let times = race(
            criterion,
            &format!("controls/{}", load.id),
            [("with", &mut load.on(&with)), ("without", &mut load.on(&without))],
        );
        let Some([with, without]) = times else { continue };
        let measure = format!("Hit with controls against without: {}", load.label);
        Target::AtMost(1.05).compare(&measure, &with, &without);
    }
}

fn at_full(criterion: &mut Criterion, queries: &[Query], loads: &[Load<'_>]) {
    let full = |is_private| {
        let cache = CacheBuilder::new(CAPACITY).tracking(Tracking::Full).build();
        Ours::filled(cache, queries, is_private)
    };
    let (environment, shared, private) = (Ours::plain(queries), full(|_| false), full(|_| true));
    // The hot key is private and the last key is shared, so the first look for the hot key fails.
    let mixed = full(|index| index % 2 == 0);
    for load in loads {
        let times = race(
            criterion,
            &format!("levels/{}", load.id),
            [
                ("environment", &mut load.on(&environment)),
                ("full-shared", &mut load.on(&shared)),
                ("full-private", &mut load.on(&private)),
                ("full-mixed", &mut load.on(&mixed)),
            ],
        );
        let Some([environment, full @ ..]) = times else { continue };
        for (entries, full) in ["shared", "private", "half shared"].iter().zip(full) {
            let measure =
                format!("Hit at `full` ({entries}) against `environment`: {}", load.label);
            Target::AtMost(1.2).compare(&measure, &full, &environment);
        }
    }
}

fn main() {
    if let Ok(threads) = std::env::var(stores::THREADS) {
        return stores::contend(threads.parse().expect("a number"));
    }
    let mut criterion = benches::criterion();
    let queries: Vec<_> = workload::queries().take(KEYS).collect();
    let loads = [1, 2].map(|threads| [Load::hot(&queries, threads), Load::zipf(&queries, threads)]);
    against_peers(&mut criterion, &queries, loads.as_flattened());
    two_threads(&mut criterion, &queries);
    with_controls(&mut criterion, &queries, &loads[0]);
    at_full(&mut criterion, &queries, &loads[0]);
    stores::with_many_threads(&mut criterion);
    criterion.final_summary();
}
