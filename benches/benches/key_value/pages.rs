//! The time of a hit on a page of rows, against a hit with no keys and against reading the rows.

use std::collections::BTreeMap;
use std::hint::black_box;
use std::time::Duration;

use benches::{Target, race, report, time};
use criterion::Criterion;
use replica_cache::{Cache, Key, Reads, Recorder};

use crate::chain::{CONTRACT, Chain, storage_key};

/// After each block, this many different pages get their first hit.
const PAGES: usize = 16;
const ROWS: usize = 20_000;

type Storage = BTreeMap<Vec<u8>, Vec<u8>>;

#[derive(Clone, Copy)]
struct Page<'a> {
    /// The keys of its rows.
    keys: &'a [Vec<u8>],
    /// Whether it is read by one scan, or key by key.
    is_scan: bool,
}

impl Page<'_> {
    /// Each row is copied out of the storage, as a host call does, and then into the reply.
    fn read(self, storage: &Storage, recorder: Option<&Recorder>) -> Vec<u8> {
        let mut reply = Vec::new();
        let mut add =
            |row: &[&Vec<u8>]| row.iter().for_each(|part| reply.extend(black_box(part.to_vec())));
        if self.is_scan {
            let (first, count) = (&self.keys[0], self.keys.len());
            let (rows, add) =
                (storage.range::<Vec<u8>, _>(first..), |(key, value)| add(&[key, value]));
            match recorder {
                Some(recorder) => {
                    recorder.scan(CONTRACT, &first[..].., rows).take(count).for_each(add)
                }
                None => rows.take(count).for_each(add),
            }
        } else {
            for key in self.keys {
                recorder.inspect(|recorder| recorder.key(CONTRACT, key));
                add(&[&storage[key]]);
            }
        }
        reply
    }

    fn key(&self) -> Key<'_> {
        Key::new("alice", CONTRACT, "page", &self.keys[0])
    }
}

/// A cache that has the pages, and a chain that has moved on by one block if they recorded keys.
struct Host {
    cache: Cache<Vec<u8>>,
    chain: Chain,
}

impl Host {
    fn with(pages: &[Page<'_>], storage: &Storage, records_keys: bool) -> Self {
        let mut host = Self { cache: Cache::new(256 << 20), chain: Chain::new() };
        for page in pages {
            let execute = |reads: &mut Reads| {
                Ok::<_, ()>(page.read(storage, records_keys.then(|| reads.recorder()).as_ref()))
            };
            host.cache.get_or_execute(page.key(), &host.chain, execute).expect("an answer");
        }
        if records_keys {
            host.add_block();
        }
        host
    }

    /// Its 11 writes are to the same contract, in the gaps between the pages.
    fn add_block(&mut self) {
        self.chain.add((1..=11).map(|page| storage_key(page * (ROWS / PAGES) - 1)));
    }

    #[inline]
    fn hit(&self, page: &Page<'_>) -> usize {
        black_box(&self.cache)
            .get_or_execute(page.key(), &self.chain, |_| Err(()))
            .expect("a hit")
            .len()
    }

    /// The time of that many hits, each of which is its page's first for `blocks` blocks.
    fn first_hits(&mut self, pages: &[Page<'_>], blocks: usize, hits: u64) -> Duration {
        let rounds = hits.div_ceil(PAGES as u64);
        let total = (0..rounds).map(|_| {
            (0..blocks).for_each(|_| self.add_block());
            time(1, || pages.iter().map(|page| self.hit(page)).sum::<usize>())
        });
        total.sum::<Duration>().mul_f64(hits as f64 / (rounds * PAGES as u64) as f64)
    }
}

pub fn hit_times(criterion: &mut Criterion) {
    let keys: Vec<_> = (0..ROWS).map(storage_key).collect();
    let storage: Storage = keys.iter().map(|key| (key.clone(), vec![1; 16])).collect();
    for (rows, is_scan) in [(30, true), (1_000, true), (30, false), (1_000, false)] {
        let pages: Vec<_> =
            keys.chunks(ROWS / PAGES).map(|keys| Page { keys: &keys[..rows], is_scan }).collect();
        let (id, label) = match is_scan {
            true => (format!("scan-{rows}"), format!("a scan of {rows} rows")),
            false => (format!("keys-{rows}"), format!("{rows} single keys")),
        };
        let [plain, mut host] = [false, true].map(|records| Host::with(&pages, &storage, records));

        let times = race(
            criterion,
            &format!("repeated/{id}"),
            [
                ("keys", &mut |n| time(n, || host.hit(black_box(&pages[0])))),
                ("no-keys", &mut |n| time(n, || plain.hit(black_box(&pages[0])))),
            ],
        );
        if let Some([with, without]) = times {
            Target::AtMost(1.2).compare(
                &format!("A repeated hit on {label}, against one with no keys"),
                &with,
                &without,
            );
        }

        let mut turns = pages.iter().cycle();
        let times = race(
            criterion,
            &format!("first/{id}"),
            [
                ("read", &mut |n| time(n, || turns.next().map(|page| page.read(&storage, None)))),
                // Making the blocks is not timed but takes long, so this runs fewer iterations.
                ("hit", &mut |n| {
                    host.first_hits(&pages, 1, n.div_ceil(4))
                        .mul_f64(n as f64 / n.div_ceil(4) as f64)
                }),
            ],
        );
        if let Some([read, hit]) = times {
            Target::AtMost(0.5).compare(
                &format!("The first hit after a block on {label}, against reading them"),
                &hit,
                &read,
            );
        }
        if (rows, is_scan) == (30, true) {
            let after_1000 = host.first_hits(&pages, 1_000, 320) / 320;
            report("The first hit after 1,000 blocks on that scan", format!("{after_1000:.1?}"));
        }
    }
}
