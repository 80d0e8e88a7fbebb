//! Capacity, strict LRU, the entry limit and idle expiry.

use std::collections::VecDeque;
use std::sync::Arc;
use std::thread;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use replica_cache::Outcome::Miss;
use replica_cache::{Cache, CacheBuilder, Cause, Key, Options, Selection};

use crate::world::{Fault, Host, MINUTE, World, echo, key, reply, settings, text};

fn bytes_of(key: Key<'_>) -> usize {
    let host = Host::new();
    host.warm([key]);
    host.cache.stats().bytes
}

fn room_for(entries: usize) -> CacheBuilder {
    CacheBuilder::new(entries * bytes_of(echo("a")))
}

#[test]
fn strict_lru_keeps_the_order_of_hits() {
    let host = Host::with(room_for(3).strict_lru());

    host.warm(["a", "b", "c", "c", "b", "a", "d"].map(echo));

    assert_eq!(["a", "b", "c", "d"].map(|it| host.holds(echo(it))), [true, true, false, true]);
}

#[test]
fn the_strict_order_is_that_of_a_plain_list_through_hits_replacements_removals_and_resizes() {
    let names: Vec<_> = (100..500).map(|number| number.to_string()).collect();
    let bytes = bytes_of(echo("100"));
    let host = Host::with(CacheBuilder::new(200 * bytes).strict_lru());
    let (mut rng, mut room) = (ChaCha8Rng::seed_from_u64(1), 200);
    // The newest name comes first.
    let mut list = VecDeque::new();
    for _ in 0..10_000 {
        let name = &*names[rng.random_range(..names.len())];
        let found = list.iter().position(|it| *it == name);
        match rng.random_range(0..200) {
            0 => {
                room = rng.random_range(1..300);
                host.cache.resize(room * bytes);
            }
            1..20 => {
                host.cache.remove(Selection::Key(echo(name)));
                list.retain(|it| *it != name);
            }
            action => {
                let options = if action < 40 { Options::new().force() } else { Options::new() };
                let outcome = host.ask_with(echo(name), options).outcome();
                assert_eq!(outcome.is_hit(), found.is_some() && action >= 40);
                list.retain(|it| *it != name);
                list.push_front(name);
            }
        }
        list.truncate(room);
        assert_eq!(host.cache.stats().entries, list.len());
    }
}

#[test]
fn a_hot_key_survives_a_stream_of_cold_ones() {
    let host = Host::with(room_for(4));
    host.warm([echo("hot")]);

    for cold in 0..100 {
        assert!(host.outcome(echo("hot")).is_hit());
        host.warm([echo(&cold.to_string())]);
    }
}

#[test]
fn an_entry_counts_its_key_its_value_and_its_reads() {
    let plain = bytes_of(key("value"));
    let long = "x".repeat(1_000);

    assert!(bytes_of(Key::new(&long, "shop", "value", "")) > plain + 950);
    assert!(bytes_of(echo(&long)) > plain + 1_950);
    assert!(bytes_of(key("declared")) > plain + 32);
}

#[test]
fn an_entry_counts_the_names_of_the_canisters_and_tags_that_it_read() {
    let bytes_after_reading = |name: &str| {
        let mut host = Host::new();
        host.world.install(name);
        let execute = |reads: &mut replica_cache::Reads| {
            reads.canister(name.as_bytes());
            reads.tag(name.as_bytes());
            reply("")
        };
        host.cache.get_or_execute(key("value"), &host.world, execute).unwrap();
        host.cache.stats().bytes
    };

    let more = bytes_after_reading(&"x".repeat(10_001)) - bytes_after_reading("x");

    assert!((19_900..20_100).contains(&more), "{more}");
}

#[test]
fn storing_a_key_again_does_not_grow_the_cache() {
    let mut host = Host::new();
    host.warm([echo("a")]);
    let bytes = host.cache.stats().bytes;

    for _ in 0..100 {
        host.world.update("shop");
        host.warm([echo("a")]);
        host.ask_with(echo("a"), Options::new().force());
    }

    let stats = host.cache.stats();
    assert_eq!((stats.entries, stats.bytes, stats.evictions), (1, bytes, 0));
}

#[test]
fn the_cache_stays_within_its_capacity_under_write_pressure() {
    let host = &Host::with(CacheBuilder::new(20_000));

    thread::scope(|scope| {
        for writer in 0..4 {
            scope.spawn(move || {
                for round in 0..500 {
                    host.warm([echo(&format!("{writer} {round}").repeat(round % 50))]);
                    assert!(host.cache.stats().bytes <= 20_000);
                }
            });
        }
    });

    host.cache.remove(Selection::All);
    assert_eq!(host.cache.stats().bytes, 0);
}

#[test]
fn a_cache_of_many_shards_fills_up_to_its_capacity_and_no_further() {
    let (cache, world) = (Cache::<Vec<u8>>::new(256 << 20), World::new());

    for index in 0..4_000 {
        // Reserved and never touched, so it weighs without costing memory.
        let execute = |_: &mut replica_cache::Reads| Ok::<_, Fault>(Vec::with_capacity(256 << 10));
        cache.get_or_execute(echo(&index.to_string()), &world, execute).unwrap();
    }

    assert!((240 << 20..=256 << 20).contains(&cache.stats().bytes));
    cache.resize(64 << 20);
    assert!((56 << 20..=64 << 20).contains(&cache.stats().bytes));
}

#[test]
fn a_live_cache_shrinks_to_its_most_recent_entries_and_grows_again() {
    let host = Host::with(room_for(4).strict_lru());
    let keys = ["a", "b", "c", "d"].map(echo);
    host.warm(keys);
    host.warm([keys[1], keys[3]]);

    host.cache.resize(2 * bytes_of(echo("a")));
    assert_eq!(keys.map(|key| host.holds(key)), [false, true, false, true]);

    host.cache.resize(1 << 20);
    host.warm(keys);
    assert_eq!((host.cache.stats().entries, host.cache.stats().capacity), (4, 1 << 20));
}

#[test]
fn a_cache_with_no_capacity_still_answers() {
    let host = Host::with(CacheBuilder::new(0));

    assert_eq!(text(&host.ask(echo("a"))), "a");
    assert_eq!(host.outcome(echo("a")), Miss(Cause::Cold));
}

#[test]
fn an_answer_above_the_entry_limit_is_returned_counted_and_not_stored() {
    let host = Host::with(settings().entry_limit(4));

    assert_eq!(text(&host.ask(echo("12345"))), "12345");
    host.warm([echo("1234")]);

    assert_eq!((host.holds(echo("12345")), host.holds(echo("1234"))), (false, true));
    assert_eq!(host.cache.stats().too_large, 1);
}

#[test]
fn an_answer_larger_than_the_cache_evicts_nothing() {
    let host = Host::with(room_for(2));
    host.warm([echo("a")]);

    host.cache.get_or_execute(key("dump"), &host.world, |_| reply(&"x".repeat(10_000))).unwrap();

    assert!(host.holds(echo("a")));
    assert_eq!(host.cache.stats().too_large, 1);
}

#[test]
fn answers_outlive_their_entries_and_their_cache_and_then_free_the_value() {
    let (cache, world) = (Cache::<Arc<[u8]>>::new(1 << 20), World::new());
    let value: Arc<[u8]> = Arc::from(*b"bytes");
    let ask = || cache.get_or_execute(key("value"), &world, |_| Ok::<_, Fault>(value.clone()));
    // More than a thread can borrow without counting references.
    let answers: Vec<_> = (0..100).map(|_| ask().unwrap()).collect();

    drop(cache);
    assert!(answers.iter().all(|answer| ***answer == *b"bytes"));

    thread::spawn(|| drop(answers)).join().unwrap();
    assert_eq!(Arc::strong_count(&value), 1);
}

#[test]
fn answers_that_many_threads_hold_survive_eviction_and_are_all_freed() {
    let (cache, world) = (&Cache::<Arc<[u8]>>::new(2_000), &World::new());
    let values = &Vec::from_iter((0..8).map(|byte| Arc::<[u8]>::from([byte; 8])));
    // More threads than the cache has seats for, so that some of them share.
    let (threads, rounds) = if cfg!(miri) { (3, 30) } else { (70, 500) };

    thread::scope(|scope| {
        for seed in 0..threads {
            scope.spawn(move || {
                let (mut rng, mut held) = (ChaCha8Rng::seed_from_u64(seed), VecDeque::new());
                for _ in 0..rounds {
                    let value = &values[rng.random_range(..8_usize).min(rng.random_range(..8))];
                    let key = Key::new("alice", "shop", "value", value);
                    let answer =
                        cache.get_or_execute(key, world, |_| Ok::<_, Fault>(value.clone()));
                    held.push_front((answer.unwrap(), value));
                    held.truncate(rng.random_range(1..30));
                    assert!(held.iter().all(|(answer, value)| **answer == **value));
                }
            });
        }
    });

    assert!(cache.stats().hits > 0 && cache.stats().evictions > 0);
    cache.remove(Selection::All);
    assert!(values.iter().all(|value| Arc::strong_count(value) == 1));
}

#[test]
fn idle_entries_are_freed_and_those_in_use_are_kept() {
    let mut host = Host::with(settings().idle_expiry(MINUTE));
    host.warm([echo("idle"), echo("used")]);
    host.world.pass(40);
    host.warm([echo("used")]);

    host.world.pass(40);
    host.cache.expire_idle(host.world.time);

    assert_eq!((host.holds(echo("idle")), host.holds(echo("used"))), (false, true));
    assert_eq!(host.cache.stats().entries, 1);
}

#[test]
fn the_idle_time_of_an_invalidated_entry_does_not_expire_its_replacement() {
    let mut host = Host::with(settings().idle_expiry(MINUTE));
    host.warm([key("value")]);
    host.world.pass(50);
    host.cache.invalidate(Selection::All);
    host.warm([key("value")]);

    host.world.pass(50);
    host.cache.expire_idle(host.world.time);

    assert!(host.holds(key("value")));
}

#[test]
fn without_idle_expiry_nothing_expires() {
    let mut host = Host::new();
    host.warm([key("value")]);

    host.world.set_time(replica_cache::Time::MAX);
    host.cache.expire_idle(host.world.time);

    assert!(host.holds(key("value")));
}
