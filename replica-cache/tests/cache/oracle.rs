//! The one rule, under seeded random steps: each answer equals that of an execution with no cache.

use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use replica_cache::{
    Answer, Cache, CacheBuilder, Cost, Key, Options, Outcome, Policy, RefreshAhead, Scope,
    Selection, Time, Tracking,
};

use crate::world::{MINUTE, OPENING, Reply, World};

const LEVELS: [Tracking; 3] = [Tracking::Untracked, Tracking::Environment, Tracking::Full];
const CAPACITIES: [usize; 3] = [1_500, 10_000, 1 << 20];
const CANISTERS: [&str; 2] = ["shop", "bank"];
const METHODS: [&str; 12] = [
    "value",
    "clock",
    "minute",
    "is_open",
    "balance",
    "is_rich",
    "whoami",
    "profile",
    "feed",
    "declared",
    "faults_if_odd",
    "rejects_if_odd",
];

struct Dice {
    rng: ChaCha8Rng,
    /// A few methods for each seed, so that keys recur before the world moves on.
    methods: Vec<String>,
    no_cache: Cache<Reply>,
    /// Every state of the world so far, oldest first.
    history: History,
    stale_answers: u64,
}

type History = Arc<Mutex<Vec<Arc<World>>>>;

impl Dice {
    fn new(seed: u64, history: &History) -> Self {
        let method = METHODS[seed as usize % METHODS.len()];
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let other = METHODS.choose(&mut rng).unwrap();
        let methods = vec![method.into(), format!("via_{method}"), (*other).into()];
        let no_cache = CacheBuilder::new(0).tracking(Tracking::Off).build();
        Self { rng, methods, no_cache, history: Arc::clone(history), stale_answers: 0 }
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        *choices.choose(&mut self.rng).unwrap()
    }

    /// Adds a state to the history.
    fn advance(&mut self) {
        let history = Arc::clone(&self.history);
        let mut history = history.lock().unwrap();
        let mut world = World::clone(history.last().unwrap());
        self.change(&mut world);
        history.push(Arc::new(world));
    }

    /// The state that many steps before the latest.
    fn world(&self, lag: usize) -> Arc<World> {
        let history = self.history.lock().unwrap();
        Arc::clone(&history[(history.len() - 1).saturating_sub(lag)])
    }

    /// Whether executing `key` gave `answer` on a state that is not later than `world`, at the time
    /// that the answer names.
    fn was_once_true(&self, key: Key<'_>, answer: &Answer<Reply>, world: &World) -> bool {
        let history = self.history.lock().unwrap().clone();
        let then =
            |past: &&Arc<World>| past.height <= world.height && past.time == answer.made_at();
        history.iter().filter(then).any(|past| {
            past.query(&self.no_cache, key, &Options::new()).is_ok_and(|truth| *truth == **answer)
        })
    }

    fn change(&mut self, world: &mut World) {
        let id = self.pick(&CANISTERS);
        match self.rng.random_range(0..20) {
            0..3 => {
                world.update(id);
                world.bump("value");
            }
            3..5 => world.touch(id),
            5..9 => world.set_balance(id, self.pick(&[0, 999, 1_000, 1_001])),
            9..15 => {
                let edge = self.pick(&[Time::from_secs(60), OPENING, Time::from_secs(120)]);
                world.set_time(Time(edge.0 - 1 + self.rng.random_range(0..3)));
            }
            15..17 => world.bump("feed"),
            17 => world.delete(id),
            _ => world.install(id),
        }
    }

    fn with_key(&mut self, action: impl FnOnce(&mut Self, Key<'_>)) {
        let method = self.methods.choose(&mut self.rng).unwrap().clone();
        let payloads: &[&str] = match method.starts_with("via_") {
            true => &["bank", "shop,bank"],
            false => &["", "", "carol"],
        };
        let (source, receiver) = (self.pick(&["alice", "bob"]), self.pick(&CANISTERS));
        let payload = self.pick(payloads);
        action(self, Key::new(source, receiver, &method, payload));
    }

    fn policy(&mut self) -> Policy {
        let exact = Policy::exact();
        let stale = [exact.stale_while_revalidate(MINUTE), exact.stale_on_error(MINUTE)];
        self.pick(&[
            exact,
            exact,
            Policy::no_cache(),
            exact.max_age(MINUTE / 2),
            stale[0],
            stale[1],
        ])
    }

    fn control(&mut self, cache: &Cache<Reply>, world: &World, capacity: usize) {
        self.with_key(|dice, key| {
            let selection = dice.pick(&[
                Selection::All,
                Selection::Key(key),
                Selection::Receiver(key.receiver()),
                Selection::Method(key.receiver(), key.method()),
                Selection::Source(key.source()),
            ]);
            match dice.rng.random_range(0..8) {
                0 => _ = cache.invalidate(selection),
                1 => _ = cache.remove(selection),
                2 => cache.set_policy(Scope::Method(key.receiver(), key.method()), dice.policy()),
                3 => _ = cache.prefetch(key),
                4 => cache.resize(dice.pick(&[capacity / 2, capacity])),
                5 => cache.expire_idle(world.time),
                _ => cache.refresh(world, |key, reads| world.execute(cache, key, reads)),
            }
        });
    }

    fn query(&mut self, cache: &Cache<Reply>, world: &World) {
        self.with_key(|dice, key| {
            let budget = dice.pick(&[Cost::new(10, 0), Cost::new(20, 1)]);
            let (options, budget) = match dice.rng.random_range(0..20) {
                0 => (Options::new().force(), None),
                1 => (Options::new().policy(dice.policy()), None),
                2 => (Options::new().budget(budget), Some(budget)),
                _ => (Options::new(), None),
            };
            let answer = world.query(cache, key, &options);
            if let Ok(answer) = &answer {
                if let Outcome::Stale { age, .. } = answer.outcome() {
                    dice.stale_answers += 1;
                    assert!(age <= MINUTE && answer.is_ok(), "{key:?}");
                    assert_eq!(age, world.time.since(answer.made_at()));
                    return assert!(dice.was_once_true(key, answer, world), "{key:?}: {answer:?}");
                }
                if let Some(budget) = budget.filter(|_| answer.outcome().is_hit()) {
                    assert!(answer.cost().work <= budget.work, "{key:?}");
                }
            }
            let truth = world.query(&dice.no_cache, key, &Options::new());
            let [answer, truth] =
                [answer, truth].map(|it| it.map(|it| (Reply::clone(&it), it.cost())));
            assert_eq!(answer, truth, "{key:?} at {}", cache.tracking());
        });
    }

    fn step(&mut self, cache: &Cache<Reply>, world: &World, capacity: usize) {
        match self.rng.random_ratio(1, 25) {
            true => self.control(cache, world, capacity),
            false => self.query(cache, world),
        }
        assert!(cache.stats().bytes <= capacity);
    }
}

fn settings(level: Tracking, capacity: usize) -> CacheBuilder {
    let settings = CacheBuilder::new(capacity).tracking(level).lease(Duration::MAX);
    settings.idle_expiry(MINUTE).refresh_ahead(RefreshAhead::new(MINUTE).max_keys(4))
}

fn genesis() -> History {
    Arc::new(Mutex::new(vec![Arc::new(World::new())]))
}

fn run(seed: u64, settings: &CacheBuilder, capacity: usize) -> u64 {
    let mut dice = Dice::new(seed, &genesis());
    let cache = settings.clone().build();
    let fork = cache.fork(settings.clone());
    for _ in 0..80 {
        dice.advance();
        for _ in 0..12 {
            // Now and then a query runs on a view that has been superseded.
            let lag = dice.pick(&[0, 0, 0, 0, 0, 1, 3]);
            let world = &dice.world(lag);
            let cache = dice.pick(&[&cache, &cache, &cache, &fork]);
            dice.step(cache, world, capacity);
        }
    }
    cache.stats().hits
}

#[test]
fn every_answer_equals_an_execution_at_every_level_and_capacity() {
    for capacity in CAPACITIES {
        let hits = LEVELS.map(|level| {
            let settings = settings(level, capacity);
            let settings =
                |seed| if seed % 5 == 0 { settings.clone().strict_lru() } else { settings.clone() };
            (0..12).map(|seed| run(seed, &settings(seed), capacity)).sum::<u64>()
        });
        // A cache that never hit would pass the comparison.
        assert!(100 < hits[0] && hits[0] < hits[1] && hits[1] < hits[2], "{hits:?} in {capacity}");
    }
}

#[test]
fn a_watch_shows_what_executing_gives_or_says_that_it_rests_on_tags() {
    let mut wrong_answers = 0;
    for seed in 0..12 {
        let (mut dice, mut world) = (Dice::new(seed, &genesis()), World::new());
        let cache = settings(dice.pick(&LEVELS), dice.pick(&CAPACITIES)).build();
        let key = Key::new("alice", "shop", dice.pick(&["declared", "via_declared"]), "bank");
        let (mut watch, mut shown) = (cache.watch(key), None);
        for _ in 0..100 {
            let id = dice.pick(&CANISTERS);
            match dice.rng.random_range(0..6) {
                // This breaks the promise of the tags.
                0..2 => world.update(id),
                2 => world.touch(id),
                3 => world.bump("value"),
                4 => world.install(id),
                _ => drop(world.query(&cache, key, &Options::new())),
            }
            let is_removed = dice.rng.random_ratio(1, 8);
            if is_removed {
                cache.remove(Selection::Key(key));
            }
            cache.refresh(&world, |key, reads| world.execute(&cache, key, reads));
            shown = watch.try_recv().or(shown);
            let shown = shown.as_ref().unwrap();
            if **shown != *world.query(&dice.no_cache, key, &Options::new()).unwrap() {
                assert!(shown.outlived_update() && !is_removed, "seed {seed}");
                wrong_answers += 1;
            }
        }
    }
    assert!(wrong_answers > 20, "{wrong_answers}");
}

#[test]
fn every_stale_answer_was_once_true() {
    for level in LEVELS {
        let stale_answers = (0..12).map(|seed| {
            let (mut dice, cache) = (Dice::new(seed, &genesis()), settings(level, 1 << 20).build());
            cache.set_policy(Scope::All, Policy::exact().stale_while_revalidate(MINUTE));
            for step in 0..300 {
                if step % 6 == 0 {
                    dice.advance();
                }
                let lag = dice.pick(&[0, 0, 0, 2]);
                let world = dice.world(lag);
                dice.step(&cache, &world, 1 << 20);
            }
            dice.stale_answers
        });
        assert!(stale_answers.sum::<u64>() > 100, "at {level}");
    }
}

#[test]
fn every_answer_equals_an_execution_while_other_threads_update_and_sweep() {
    for seed in 0..12 {
        let (level, capacity) = (LEVELS[1 + seed as usize % 2], CAPACITIES[seed as usize % 3]);
        let cache = settings(level, capacity).build();
        let history = genesis();
        let work = |thread: u64| {
            // The same main method on each thread, and other steps.
            let mut dice = Dice::new(seed + thread * METHODS.len() as u64, &history);
            for step in 0..500 {
                if step % 20 == 0 {
                    dice.advance();
                }
                let world = dice.world(0);
                dice.step(&cache, &world, capacity);
            }
        };

        thread::scope(|scope| (0..4).for_each(|thread| drop(scope.spawn(move || work(thread)))));

        assert!(cache.stats().hits > 0);
    }
}
