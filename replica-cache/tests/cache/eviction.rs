//! What the default eviction keeps: entries that are in use, and those that save the most work.

use std::ops::Range;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use replica_cache::{Cache, CacheBuilder, Key, Options, Reads, Selection};

use crate::world::{Fault, World};

const ROOM: u64 = 200;
const HOT: Range<u64> = 0..ROOM / 2;
const CHEAP: u64 = 1_000;
const COSTLY: u64 = 100 * CHEAP;

struct Shop {
    cache: Cache<Vec<u8>>,
    world: World,
    /// Keys that nobody has asked for.
    new_keys: Range<u64>,
}

fn with_key<T>(number: u64, action: impl FnOnce(Key<'_>) -> T) -> T {
    action(Key::new("alice", "shop", "get", &number.to_le_bytes()))
}

impl Shop {
    fn with(settings: CacheBuilder) -> Self {
        Self { cache: settings.build(), world: World::new(), new_keys: 1 << 32..u64::MAX }
    }

    /// It has room for [`ROOM`] empty replies.
    fn new() -> Self {
        let probe = Self::with(CacheBuilder::new(1 << 20));
        probe.ask(0, CHEAP);
        Self::with(CacheBuilder::new(ROOM as usize * probe.cache.stats().bytes))
    }

    fn full() -> Self {
        let mut shop = Self::new();
        shop.flood(2 * ROOM, CHEAP);
        shop
    }

    /// The [`HOT`] keys have earned their place in a full cache, among other traffic.
    fn with_hot_keys() -> Self {
        let mut shop = Self::full();
        for _ in 0..8 {
            (0..3).for_each(|_| _ = shop.hits(HOT, CHEAP));
            shop.repeating_flood(ROOM / 8, CHEAP, 2);
        }
        shop
    }

    /// Returns whether it hit.
    fn ask_sized(&self, number: u64, work: u64, bytes: usize) -> bool {
        let execute = |reads: &mut Reads| {
            reads.charge(work);
            Ok::<_, Fault>(vec![0; bytes])
        };
        let answer = with_key(number, |key| self.cache.get_or_execute(key, &self.world, execute));
        answer.unwrap().outcome().is_hit()
    }

    fn ask(&self, number: u64, work: u64) -> bool {
        self.ask_sized(number, work, 0)
    }

    fn hits(&self, numbers: Range<u64>, work: u64) -> usize {
        numbers.filter(|number| self.ask(*number, work)).count()
    }

    fn held(&self, numbers: Range<u64>) -> usize {
        let holds = |key: Key<'_>| self.cache.peek(key, &self.world, &Options::new()).is_some();
        numbers.filter(|number| with_key(*number, holds)).count()
    }

    fn flood(&mut self, keys: u64, work: u64) {
        self.repeating_flood(keys, work, 1);
    }

    fn repeating_flood(&mut self, keys: u64, work: u64, asks: usize) {
        for _ in 0..keys {
            let number = self.new_keys.next().unwrap();
            (0..asks).for_each(|_| _ = self.ask(number, work));
        }
    }
}

#[test]
fn a_flood_of_new_keys_flushes_no_hot_key_though_it_is_costly_or_repeats_each_key() {
    for (work, asks) in [(CHEAP, 1), (COSTLY, 1), (CHEAP, 2), (COSTLY, 2), (CHEAP, 5)] {
        let mut shop = Shop::with_hot_keys();

        for _ in 0..3 {
            shop.repeating_flood(10 * HOT.end, work, asks);
            assert_eq!(shop.hits(HOT, CHEAP), HOT.count(), "work {work}, {asks} asks");
        }
    }
}

#[test]
fn the_first_keys_outlast_a_flood_before_they_were_ever_hit() {
    let mut shop = Shop::new();
    shop.hits(HOT, CHEAP);

    shop.flood(20 * ROOM, CHEAP);

    assert_eq!(shop.held(HOT), HOT.count());
}

#[test]
fn a_flood_of_keys_of_all_sizes_flushes_no_hot_key() {
    let (shop, mut rng) = (Shop::new(), ChaCha8Rng::seed_from_u64(1));
    let capacity = shop.cache.stats().capacity;
    (0..2).for_each(|_| _ = shop.hits(HOT, CHEAP));

    for number in ROOM..20 * ROOM {
        shop.ask_sized(number, CHEAP, (capacity / 4) >> rng.random_range(0..12));
        assert!(shop.cache.stats().bytes <= capacity);
    }

    assert_eq!(shop.held(HOT), HOT.count());
}

#[test]
fn a_key_that_comes_back_soon_after_its_eviction_is_kept() {
    let mut shop = Shop::full();
    for number in 0..2 {
        shop.ask(number, CHEAP);
    }
    shop.flood(ROOM / 4, CHEAP);
    assert!(!shop.ask(0, CHEAP));
    shop.flood(2 * ROOM, CHEAP);
    assert!(!shop.ask(1, CHEAP));

    shop.flood(2 * ROOM, CHEAP);

    assert_eq!([shop.held(0..1), shop.held(1..2)], [1, 0]);
}

#[test]
fn a_hot_key_keeps_its_standing_when_its_answer_is_replaced() {
    let changes: [fn(&mut Shop); 2] =
        [|shop| shop.world.update("shop"), |shop| _ = shop.cache.invalidate(Selection::All)];
    for change in changes {
        let mut shop = Shop::with_hot_keys();

        change(&mut shop);
        assert_eq!(shop.hits(HOT, CHEAP), 0);
        shop.flood(10 * ROOM, CHEAP);

        assert_eq!(shop.held(HOT), HOT.count());
    }
}

#[test]
fn older_answers_do_not_crowd_out_the_newest_ones() {
    let capacity = Shop::new().cache.stats().capacity;
    let mut shop = Shop::with(CacheBuilder::new(capacity).answers_per_key(4));
    for _ in 0..4 {
        shop.world.update("shop");
        shop.hits(HOT, CHEAP);
        shop.flood(2 * ROOM, CHEAP);

        assert_eq!(shop.held(HOT), HOT.count());
    }
}

/// Asks evenly for ten times the keys that fit. Gives the hit ratios of every 16th key, which has
/// this work and size, and of the others, which are cheap and have 1,000 bytes.
fn hit_ratios(work: u64, bytes: usize) -> [f64; 2] {
    let (shop, mut rng) = (Shop::with(CacheBuilder::new(300_000)), ChaCha8Rng::seed_from_u64(1));
    let (mut hits, mut asks) = ([0.0; 2], [0.0; 2]);
    for _ in 0..20_000 {
        let number = rng.random_range(..2_000);
        let (kind, work, bytes) =
            if number % 16 == 0 { (0, work, bytes) } else { (1, CHEAP, 1_000) };
        hits[kind] += f64::from(shop.ask_sized(number, work, bytes));
        asks[kind] += 1.0;
    }
    [hits[0] / asks[0], hits[1] / asks[1]]
}

#[test]
fn a_costly_key_is_kept_before_a_cheap_one_that_is_asked_as_often() {
    let [costly, cheap] = hit_ratios(COSTLY, 1_000);

    assert!(costly > 0.6 && cheap < 0.1, "{costly}, {cheap}");
}

#[test]
fn cost_is_weighed_against_size() {
    let [small, _] = hit_ratios(10 * CHEAP, 1_000);
    let [large, usual] = hit_ratios(10 * CHEAP, 13_000);

    assert!(small > 3.0 * large && large < 1.5 * usual, "{small}, {large}, {usual}");
}

#[test]
fn costly_entries_that_are_unused_or_dead_make_way_for_cheap_ones_in_use() {
    for is_dead in [false, true] {
        let (mut shop, costly, cheap) = (Shop::new(), 0..ROOM / 2, ROOM..ROOM * 19 / 10);
        for number in costly.clone().cycle().take(2_000) {
            shop.flood(1, CHEAP);
            shop.ask(number, COSTLY);
        }
        assert_eq!(shop.held(costly.clone()), costly.clone().count());
        if is_dead {
            shop.world.update("shop");
        }

        (0..12).for_each(|_| _ = shop.hits(cheap.clone(), CHEAP));

        assert_eq!(shop.held(cheap.clone()), cheap.count());
    }
}

#[test]
fn an_invalidated_entry_loses_its_chances() {
    let (shop, costly, cheap) = (Shop::full(), 0..ROOM / 4, ROOM..ROOM * 19 / 10);
    (0..8).for_each(|_| _ = shop.hits(costly.clone(), COSTLY));

    shop.cache.invalidate(Selection::All);
    (0..4).for_each(|_| _ = shop.hits(cheap.clone(), CHEAP));

    assert_eq!(shop.held(cheap.clone()), cheap.count());
}

#[test]
fn a_cache_that_shrinks_keeps_the_entries_in_use() {
    let (shop, used) = (Shop::new(), ROOM / 2..ROOM * 3 / 4);
    shop.hits(0..ROOM, CHEAP);
    (0..2).for_each(|_| _ = shop.hits(used.clone(), CHEAP));

    shop.cache.resize(shop.cache.stats().capacity / 2);

    assert_eq!((shop.held(used.clone()), shop.held(0..ROOM)), (used.count(), ROOM as usize / 2));
}

#[test]
fn a_trace_evicts_alike_in_every_cache() {
    let run = || {
        let (shop, mut rng) = (Shop::new(), ChaCha8Rng::seed_from_u64(1));
        let ask = |_| {
            let number = rng.random_range(..2_000_u64) >> rng.random_range(0..4);
            shop.ask_sized(number, CHEAP << (number % 8), number as usize % 700)
        };
        Vec::from_iter((0..20_000).map(ask))
    };

    assert!(run() == run());
}

#[test]
fn hot_keys_are_still_safe_after_a_restart() {
    let (folder, saved) = (tempfile::tempdir().unwrap(), Shop::with_hot_keys());
    saved.cache.save(folder.path().join("cache")).unwrap();
    let mut shop = Shop { new_keys: saved.new_keys, ..Shop::new() };

    assert_eq!(shop.cache.load(folder.path().join("cache")).unwrap(), ROOM as usize);
    shop.flood(10 * ROOM, CHEAP);

    assert_eq!(shop.held(HOT), HOT.count());
}
