//! Seeded random reads, writes, forks and evictions on a key-value chain, against plain models.

use std::collections::{BTreeSet, HashMap};
use std::sync::Mutex;
use std::thread;

use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use replica_cache::{
    Cache, CacheBuilder, Key, Options, RefreshAhead, Selection, Tracking, WriteLog,
};

use crate::chain::{Block, CONTRACTS, token};
use crate::world::MINUTE;

/// In byte order. Some are prefixes or direct neighbours of others.
const KEYS: [&str; 12] = ["", "a", "b", "b\0", "ba", "c", "d", "e", "f", "g", "h", "i"];

struct Dice(ChaCha8Rng);

impl Dice {
    fn new(seed: u64) -> Self {
        Self(ChaCha8Rng::seed_from_u64(seed))
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        *choices.choose(&mut self.0).unwrap()
    }

    fn storage_step(&mut self) -> String {
        let (key, other, count) = (self.pick(&KEYS), self.pick(&KEYS), self.0.random_range(0..4));
        match self.0.random_range(0..5) {
            0 => format!("range {key} {other}"),
            1 => format!("page {key} {count}"),
            2 => format!("back {key} {count}"),
            _ => format!("get {key}"),
        }
    }

    fn step(&mut self) -> String {
        match self.0.random_range(0..12) {
            0 => self.pick(&["height", "epoch", "name", "bank a"]).into(),
            1 => self.pick(&["own", "delegate token own", "delegate pool own"]).into(),
            2 => format!("peek {} {}", self.pick(&CONTRACTS), self.pick(&KEYS)),
            3..6 => format!(
                "{} {} {}",
                self.pick(&["call", "relay", "delegate"]),
                self.pick(&CONTRACTS),
                self.step()
            ),
            _ => self.storage_step(),
        }
    }

    /// A few scripts, so that they recur. Each sub-call is among them too.
    fn scripts(&mut self) -> Vec<String> {
        let steps = [(); 5].map(|()| self.step());
        let pairs =
            (0..3).map(|_| [0, 0].map(|_| steps.choose(&mut self.0).unwrap().as_str()).join(";"));
        let callees = steps
            .iter()
            .filter(|it| ["call", "relay", "delegate"].iter().any(|kind| it.starts_with(kind)))
            .filter_map(|it| it.splitn(3, ' ').last());
        pairs.chain(callees.map(String::from)).chain(steps.clone()).collect()
    }

    fn child(&mut self, parent: &Block) -> Block {
        if self.0.random_ratio(1, 30) {
            return parent.upgrade(self.pick(&CONTRACTS));
        }
        let writes = (0..self.0.random_range(0..3)).map(|_| {
            (self.pick(&CONTRACTS), self.pick(&KEYS), self.pick(&[None, Some(5), Some(6), Some(7)]))
        });
        parent.child(&writes.collect::<Vec<_>>())
    }

    /// Mostly the latest block, and else any recent one, which may be on a branch that was left.
    fn block(&mut self, blocks: &[Block]) -> Block {
        let back = self.pick(&[0, 0, 0, 0, 0, 0, 1, 2, 5]);
        blocks[(blocks.len() - 1).saturating_sub(back)].clone()
    }

    fn key<'a>(&mut self, scripts: &'a [String]) -> Key<'a> {
        let script = scripts.choose(&mut self.0).unwrap();
        Key::new(self.pick(&["b", "token"]), self.pick(&CONTRACTS), script, "")
    }

    fn settings(&mut self) -> CacheBuilder {
        CacheBuilder::new(self.pick(&[8_000, 30_000, 1 << 20]))
            .tracking(self.pick(&[Tracking::Environment, Tracking::Full]))
            .answers_per_key(self.pick(&[1, 1, 2, 4]))
            .refresh_ahead(RefreshAhead::new(MINUTE).max_keys(3))
    }
}

#[test]
fn every_answer_equals_an_execution_through_reorgs_forks_evictions_and_restarts() {
    let (folder, mut hits) = (tempfile::tempdir().unwrap(), 0);
    for seed in 0..40 {
        let mut dice = Dice::new(seed);
        let (scripts, settings) = (dice.scripts(), dice.settings());
        let mut cache: Cache<String> = settings.clone().build();
        let (mut fork, watched) = (cache.fork(settings.clone()), dice.key(&scripts));
        let (mut watch, mut seen) = (cache.watch(watched), None);
        let mut blocks = vec![Block::with_log(WriteLog::new(dice.pick(&[2, 8, 64]), 1 << 20))];
        let sets_head = seed % 2 == 0;
        blocks[0].log.take_if(|_| seed % 8 < 2);
        for _ in 0..40 {
            let parent = dice.block(&blocks);
            let head = if dice.0.random_ratio(1, 10) { parent } else { dice.child(&parent) };
            if sets_head {
                cache.set_head(head.height);
            }
            head.refresh(&cache);
            seen = watch.try_recv().or(seen);
            assert_eq!(seen.as_deref(), Some(&*head.truth(watched)), "seed {seed}");
            blocks.push(head);
            for _ in 0..10 {
                let (block, key) = (dice.block(&blocks), dice.key(&scripts));
                hits += u64::from(
                    block.ask(dice.pick(&[&cache, &cache, &fork]), key).outcome().is_hit(),
                );
            }
            assert!(cache.stats().bytes <= cache.stats().capacity);
            match dice.0.random_range(0..40) {
                0 => _ = cache.invalidate(Selection::Key(dice.key(&scripts))),
                1 => _ = cache.remove(Selection::Receiver(b"pool")),
                2..5 => fork = cache.fork(settings.clone()),
                5 => {
                    let path = folder.path().join("saved");
                    cache.save(&path).unwrap();
                    cache = settings.clone().build();
                    cache.load(&path).unwrap();
                    watch = cache.watch(watched);
                }
                _ => {}
            }
        }
    }
    // A cache that never hit would pass the comparison.
    assert!(hits > 3_000, "{hits}");
}

#[test]
fn every_answer_equals_an_execution_while_other_threads_add_blocks() {
    for seed in 0..6 {
        let mut dice = Dice::new(seed);
        let (scripts, cache) = (dice.scripts(), dice.settings().build());
        let blocks = Mutex::new(vec![Block::with_log(WriteLog::new(8, 1 << 20))]);
        let work = |thread: u64| {
            let mut dice = Dice::new(seed * 100 + thread);
            for step in 0..300 {
                let block = dice.block(&blocks.lock().unwrap());
                if step % 20 == 0 {
                    let child = dice.child(&block);
                    blocks.lock().unwrap().push(child);
                }
                block.ask(&cache, dice.key(&scripts));
            }
        };

        thread::scope(|scope| (0..4).for_each(|thread| drop(scope.spawn(move || work(thread)))));

        assert!(cache.stats().hits > 0);
    }
}

/// The model finds what a query read by trial: the keys at which some write changes its answer.
#[test]
fn a_query_hits_exactly_if_no_key_that_could_change_its_answer_was_written() {
    for seed in 0..12 {
        let mut dice = Dice::new(seed);
        let scripts = [(); 4].map(|()| dice.storage_step());
        let (cache, mut head) = (CacheBuilder::new(1 << 20).build(), Block::genesis());
        let mut read: HashMap<&str, BTreeSet<&str>> = HashMap::new();
        for value in 10..40 {
            for script in &scripts {
                let is_hit = cache.peek(token(script), &head, &Options::new()).is_some();
                assert_eq!(is_hit, read.contains_key(&**script), "seed {seed}: {script:?}");
                let answer = head.ask(&cache, token(script));
                let mut trial = head.clone();
                trial.log = None;
                let matters = |key: &&str| *trial.put(key).truth(token(script)) != *answer;
                read.entry(script).or_insert_with(|| KEYS.into_iter().filter(matters).collect());
            }
            let key = dice.pick(&KEYS);
            head = head.child(&[("token", key, dice.pick(&[None, Some(value)]))]);
            read.retain(|_, keys| !keys.contains(key));
        }
    }
}
