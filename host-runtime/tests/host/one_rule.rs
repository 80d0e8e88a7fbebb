//! A cached answer is what executing gives: under random steps, and under threads.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use host_runtime::{Call, DeclaredTags, Error, Install, Principal, Replica, Response, Tracking};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::certificates::index_request;
use crate::checkpoints::{checkpoint, restored};
use crate::fixture::*;

const NAMES: [&str; 6] = ["event", "store", "relay", "ticker", "assets", "guestbook"];
const KEYS: [&str; 3] = ["a", "b", "c"];
const STORE_TAGS: &str = r#"
    queries.get.provides = ["key:{arg.0}"]
    updates.put.invalidates = ["key:{arg.0}"]"#;

fn id(name: &str) -> Principal {
    Principal::from_slice(name.as_bytes())
}

fn installation(name: &'static str) -> Install {
    let install = install(name).id(id(name));
    if name == "store" {
        install.tags(DeclaredTags::from_toml(STORE_TAGS).unwrap())
    } else {
        install
    }
}

#[derive(Debug)]
enum Step {
    Query(Call<'static>),
    Update(Call<'static>),
    Advance(Duration),
    Cycles(&'static str, i128),
    Install(&'static str),
    Upgrade(&'static str),
    Reinstall(&'static str),
    Delete(&'static str),
    Stop(&'static str),
    Start(&'static str),
}

fn random_query(rng: &mut ChaCha8Rng) -> (&'static str, &'static str, Vec<u8>) {
    let event = [
        "title",
        "event_started",
        "status",
        "ready_time_careless",
        "ready_time_careful",
        "cycles_left",
        "is_registered",
        "offer_open",
        "day_number",
        "missing",
    ];
    match rng.random_range(0..12) {
        0..5 => ("event", event.choose(rng).unwrap(), encode(())),
        5 => ("store", "get", encode((KEYS.choose(rng).unwrap(),))),
        6 => ("ticker", ["ticks", "rings"].choose(rng).unwrap(), encode(())),
        7 => ("assets", "http_request", encode((index_request(),))),
        8 => ("guestbook", ["count", "whoami", "is_open"].choose(rng).unwrap(), encode(())),
        9 => ("guestbook", "ask_len_query", encode((id("store"),))),
        _ => {
            let (callee, method, arg) = random_query(rng);
            ("relay", "forward_query", encode((id(callee), method, arg)))
        }
    }
}

fn random_update(rng: &mut ChaCha8Rng) -> (&'static str, &'static str, Vec<u8>) {
    let key = KEYS.choose(rng).unwrap();
    match rng.random_range(0..9) {
        0 => ("event", "register", encode(())),
        1 => ("event", "set_ready", encode((rng.random::<bool>(),))),
        2 | 3 => ("store", "put", encode((key, vec![rng.random::<u8>()]))),
        4 => ("store", "remove", encode((key,))),
        5 => ("ticker", "ring_in", encode((3_u64,))),
        6 => ("guestbook", "sign_in", encode((2_u128,))),
        7 => ("assets", "upload", encode(("/index.html", key.as_bytes()))),
        _ => {
            let (callee, method, arg) = random_update(rng);
            ("relay", "forward", encode((id(callee), method, arg, 5_u128)))
        }
    }
}

fn random_step(rng: &mut ChaCha8Rng) -> Step {
    let (name, caller) = (*NAMES.choose(rng).unwrap(), *[ALICE, BOB].choose(rng).unwrap());
    let call = |(name, method, arg): (&str, &'static str, Vec<u8>)| {
        Call::new(id(name), method).arg(arg).caller(caller)
    };
    let pauses = [NANOSECOND, SECOND, SECOND, 2 * SECOND, 5 * SECOND, 40 * SECOND, 3_000 * SECOND];
    match rng.random_range(0..200) {
        0 => Step::Upgrade(name),
        1 => Step::Reinstall(name),
        2 => Step::Delete(name),
        3 => Step::Stop(name),
        4..9 => Step::Install(name),
        9..14 => Step::Start(name),
        14..20 => Step::Cycles(["event", "relay"].choose(rng).unwrap(), rng.random_range(-1..=1)),
        20..28 => Step::Advance(*pauses.choose(rng).unwrap()),
        28..38 => Step::Update(call(random_update(rng))),
        _ => Step::Query(call(random_query(rng))),
    }
}

fn take(replica: &Replica, step: &Step) -> Result<Option<Response>, Error> {
    let done = match *step {
        Step::Query(ref call) => {
            return replica.query(call).map(|answer| Some(Response::clone(&answer)));
        }
        Step::Update(ref call) => return replica.update(call).map(Some),
        Step::Advance(pause) => replica.advance(pause),
        Step::Cycles(name, cycles) => replica.add_cycles(id(name), cycles),
        Step::Install(name) => replica.install(&installation(name)).map(drop),
        Step::Upgrade(name) => replica.upgrade(id(name), &installation(name)),
        Step::Reinstall(name) => replica.reinstall(id(name), &installation(name)),
        Step::Delete(name) => replica.delete(id(name)),
        Step::Stop(name) => replica.stop(id(name)),
        Step::Start(name) => replica.start(id(name)),
    };
    done.map(|()| None)
}

fn populated(level: Tracking, capacity: usize) -> Replica {
    populate(Replica::builder().tracking(level).capacity(capacity).build())
}

fn populate(replica: Replica) -> Replica {
    for name in NAMES {
        replica.install(&installation(name)).unwrap();
    }
    replica
}

const ROOMY: usize = 16 << 20;
const CRAMPED: usize = 8 << 10;

#[test]
fn every_level_answers_as_no_cache_does() {
    compare_levels(0..6);
}

pub fn compare_levels(seeds: std::ops::Range<u64>) {
    for seed in seeds {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let reference = populated(Tracking::Off, 0);
        let cached: Vec<_> = Tracking::LEVELS[1..]
            .iter()
            .flat_map(|level| [ROOMY, CRAMPED].map(|size| populated(*level, size)))
            .collect();

        for index in 0..1_000 {
            let step = random_step(&mut rng);
            let expected = take(&reference, &step);
            for replica in &cached {
                assert_eq!(
                    take(replica, &step),
                    expected,
                    "seed {seed}, step {index}: {step:?} on {replica:?}"
                );
            }
        }

        for stats in cached.iter().map(Replica::stats) {
            assert!(stats.hits > 20 && stats.bytes <= stats.capacity, "{stats:?}");
            assert_eq!(stats.evictions > 0, stats.capacity == CRAMPED);
        }
    }
}

#[test]
fn read_sets_change_no_answer_and_no_state() {
    for seed in 0..2 {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let reference = populated(Tracking::Off, 0);
        let cached = [
            (Tracking::Environment, ROOMY),
            (Tracking::Full, ROOMY),
            (Tracking::Full, 8 * CRAMPED),
        ]
        .map(|(level, bytes)| {
            populate(Replica::builder().tracking(level).capacity(bytes).read_sets().build())
        });

        for step in std::iter::repeat_with(|| random_step(&mut rng)).take(1_000) {
            let expected = take(&reference, &step);
            for replica in &cached {
                assert_eq!(take(replica, &step), expected, "seed {seed}: {step:?} on {replica:?}");
            }
        }

        for replica in &cached {
            assert_eq!(replica.snapshot().hash(), reference.snapshot().hash());
            assert!(replica.read_set_reports().iter().all(|it| !it.is_switched_off));
            let stats = replica.stats();
            assert!(stats.outlived_update > 0 && stats.bytes <= stats.capacity, "{stats:?}");
        }
    }
}

#[test]
fn a_replica_that_is_restored_again_and_again_has_the_same_answers_and_hash_at_any_level() {
    let mut rng = ChaCha8Rng::seed_from_u64(7);
    let (reference, mut replica) = (populated(Tracking::Off, 0), populated(Tracking::Full, ROOMY));
    for level in Tracking::LEVELS.iter().cycle().take(20) {
        for step in std::iter::repeat_with(|| random_step(&mut rng)).take(100) {
            assert_eq!(take(&replica, &step), take(&reference, &step), "{step:?}");
        }
        assert_eq!(replica.snapshot().hash(), reference.snapshot().hash());
        replica = restored(Replica::builder().tracking(*level), &checkpoint(&replica));
    }
}

#[test]
fn a_query_that_overlaps_steps_gets_the_answer_of_one_of_their_states() {
    let mut rng = ChaCha8Rng::seed_from_u64(0);
    let (mut queries, mut changes) = (Vec::new(), Vec::new());
    while changes.len() < 120 {
        match random_step(&mut rng) {
            Step::Query(call) => queries.push(call),
            change => changes.push(change),
        }
    }
    queries.truncate(60);
    let reference = populated(Tracking::Off, 0);
    let answers = || queries.iter().map(|call| reference.query(call).unwrap()).collect::<Vec<_>>();
    let mut expected = vec![answers()];
    for change in &changes {
        let _ = take(&reference, change);
        expected.push(answers());
    }

    for level in [Tracking::Environment, Tracking::Full] {
        let replica = populated(level, ROOMY);
        let (steps, asked, is_over) =
            (AtomicU64::new(0), AtomicU64::new(0), AtomicBool::new(false));
        let read = || {
            for (index, call) in
                queries.iter().enumerate().cycle().take_while(|_| !is_over.load(SeqCst))
            {
                let first = steps.load(SeqCst) as usize;
                let answer = replica.query(call).unwrap();
                // A step shows before it is counted.
                let last = (steps.load(SeqCst) as usize + 1).min(changes.len());
                let is_right = expected[first..=last].iter().any(|state| *state[index] == *answer);
                assert!(is_right, "{level}, after step {first}: {call:?} gave {answer:?}");
                asked.fetch_add(1, SeqCst);
            }
        };
        std::thread::scope(|scope| {
            let readers = [(); 3].map(|()| scope.spawn(read));
            for change in &changes {
                let _ = take(&replica, change);
                steps.fetch_add(1, SeqCst);
                let enough = asked.load(SeqCst) + 2 * queries.len() as u64;
                while asked.load(SeqCst) < enough
                    && !readers.iter().any(|reader| reader.is_finished())
                {
                    std::thread::yield_now();
                }
            }
            is_over.store(true, SeqCst);
        });
        assert!(replica.stats().hits > 1_000);
    }
}
