//! The memory of a replica with four query workers and a writer.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use benches::canisters::{self, user};
use benches::{Target, report, resident, row};
use host_runtime::{Call, Principal, Replica};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

const WORKERS: u64 = 4;
const CAPACITY: usize = 32 << 20;
const VALUE_BYTES: u32 = 16_000;
const QUIET: Duration = Duration::from_secs(2);

/// Each value of each store is as likely as any other, so the whole heap is read and written.
struct Load {
    stores: Vec<Principal>,
    values: u32,
}

impl Load {
    fn draw(&self, rng: &mut ChaCha8Rng) -> (Principal, String) {
        let store = self.stores[rng.random_range(..self.stores.len())];
        (store, format!("key-{:08}", rng.random_range(..self.values)))
    }

    fn get(&self, replica: &Replica, rng: &mut ChaCha8Rng) {
        let (store, key) = self.draw(rng);
        let call = Call::new(store, "get").candid((key,)).expect("it encodes");
        let answer = replica.query(&call.caller(user(rng.random_range(..1_000))));
        assert!(answer.expect("no fault").reply().expect("a reply").len() > VALUE_BYTES as usize);
    }

    fn put(&self, replica: &Replica, rng: &mut ChaCha8Rng) {
        let (store, key) = self.draw(rng);
        let value = serde_bytes::ByteBuf::from(vec![rng.random(); VALUE_BYTES as usize]);
        let call = Call::new(store, "put").candid((key, value)).expect("it encodes");
        replica.update(&call).expect("no fault").reply().expect("a reply");
    }
}

fn measure(stores: usize, mebibytes: u32) {
    let replica = &Replica::builder().capacity(CAPACITY).build();
    let values = (mebibytes << 20) / VALUE_BYTES;
    let install = |_| canisters::store(replica, values, VALUE_BYTES);
    let load = &Load { stores: (0..stores).map(install).collect(), values };

    let (is_over, start) = (&AtomicBool::new(false), Instant::now());
    let peak = resident::peak(|| {
        thread::scope(|scope| {
            for seed in 1..=WORKERS {
                scope.spawn(move || {
                    let mut rng = ChaCha8Rng::seed_from_u64(seed);
                    while !is_over.load(Relaxed) {
                        load.get(replica, &mut rng);
                    }
                });
            }
            thread::sleep(QUIET);
            let mut rng = ChaCha8Rng::seed_from_u64(0);
            (0..stores * values as usize).for_each(|_| load.put(replica, &mut rng));
            is_over.store(true, Relaxed);
        });
    });
    let (stats, seconds) = (replica.stats(), start.elapsed().as_secs_f64());
    assert!(stats.evictions > 0, "the cache never filled");

    let heaps: u64 = load.stores.iter().map(|store| canisters::fill(replica, *store, 0, 0)).sum();
    let over_heaps = |bytes: u64| (bytes - CAPACITY as u64) as f64 / heaps as f64;
    let case = format!("{stores} × {mebibytes} MiB");
    let measure = format!("Resident memory less the cache's capacity, against heaps of {case}");
    row(&format!("{measure}: at the end"), over_heaps(resident::bytes()), Target::Below(2.5));
    row(&format!("{measure}: peak"), over_heaps(peak), Target::Below(2.5));
    report(
        &format!("{case}: peak RSS by the same measure; work done"),
        format!(
            "{:.2}x; {} queries and {} updates in {seconds:.1} s",
            over_heaps(resident::status("self", "VmHWM")),
            stats.hits + stats.misses,
            stores * values as usize,
        ),
    );
}

fn main() {
    resident::isolate(&[
        ("one", || measure(1, 1_024)),
        ("few", || measure(8, 64)),
        ("many", || measure(100, 4)),
    ]);
}
