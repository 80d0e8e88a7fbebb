//! Timing several contenders in turns, so that a noisy moment slows them all alike.

use std::fmt;
use std::hint::black_box;
use std::time::{Duration, Instant};

use criterion::{Criterion, SamplingMode};

const SAMPLES: usize = 20;
const SLOW_ROUNDS: usize = 5;

/// A name, and a routine that runs the given number of iterations and says how long they took.
pub type Contender<'a> = (&'a str, &'a mut dyn FnMut(u64) -> Duration);

/// Criterion with short runs, unless the command line says otherwise.
pub fn criterion() -> Criterion {
    Criterion::default()
        .warm_up_time(Duration::from_millis(200))
        .measurement_time(Duration::from_secs(1))
        .nresamples(10_000)
        .configure_from_args()
}

/// How long `iterations` calls of `routine` take.
#[inline]
pub fn time<T>(iterations: u64, mut routine: impl FnMut() -> T) -> Duration {
    let start = Instant::now();
    for _ in 0..iterations {
        black_box(routine());
    }
    start.elapsed()
}

/// The mean time of `routine` on each of `inputs`, for work that is too large to repeat in a race.
pub fn mean<T>(inputs: impl IntoIterator<Item = T>, routine: impl FnMut(T)) -> Duration {
    let start = Instant::now();
    let count = inputs.into_iter().map(routine).fold(0, |count, ()| count + 1);
    start.elapsed() / count
}

/// Benchmarks each contender as `name/contender`. Every sample is a round in which all of them run.
///
/// Returns `None` if the command line's filter leaves out the whole race.
pub fn race<const N: usize>(
    criterion: &mut Criterion,
    name: &str,
    mut contenders: [Contender<'_>; N],
) -> Option<[Times; N]> {
    let mut group = criterion.benchmark_group(name);
    group.sampling_mode(SamplingMode::Flat).sample_size(SAMPLES);
    let mut measured: Vec<[f64; N]> = Vec::new();
    for reported in 0..N {
        let mut rounds = Vec::new();
        group.bench_function(contenders[reported].0, |bencher| {
            bencher.iter_custom(|iterations| {
                let mut round = [Duration::ZERO; N];
                for turn in (0..N).map(|turn| (turn + rounds.len()) % N) {
                    round[turn] = (contenders[turn].1)(iterations);
                }
                rounds.push(round.map(|took| took.as_secs_f64() / iterations as f64));
                round[reported]
            });
        });
        // The earlier rounds were the warm-up.
        measured.extend(rounds.iter().rev().take(SAMPLES));
    }
    group.finish();
    let times = |contender| Times(measured.iter().map(|round| round[contender]).collect());
    (!measured.is_empty()).then(|| std::array::from_fn(times))
}

/// A race of a few rounds of one iteration each, for work that takes seconds.
///
/// Returns `None` unless `name` [is chosen](is_chosen).
pub fn slow_race<const N: usize>(
    name: &str,
    contenders: [&mut dyn FnMut() -> Duration; N],
) -> Option<[Times; N]> {
    if !is_chosen(name) {
        return None;
    }
    let mut times = std::array::from_fn(|_| Times(Vec::new()));
    for round in 0..SLOW_ROUNDS {
        for turn in (0..N).map(|turn| (turn + round) % N) {
            times[turn].0.push(contenders[turn]().as_secs_f64());
        }
    }
    Some(times)
}

/// False if the command line begins with a filter that is not part of `name`.
pub fn is_chosen(name: &str) -> bool {
    std::env::args().nth(1).is_none_or(|it| it.starts_with('-') || name.contains(&it))
}

/// One contender's seconds per iteration, in each round of a race. It displays as the median.
pub struct Times(Vec<f64>);

impl Times {
    /// This contender's time as a multiple of another's: the median of the rounds' ratios.
    pub fn over(&self, other: &Self) -> f64 {
        median(self.0.iter().zip(&other.0).map(|(ours, theirs)| ours / theirs).collect())
    }
}

impl fmt::Display for Times {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match median(self.0.clone()) {
            seconds if seconds < 1e-6 => write!(f, "{:.1} ns", seconds * 1e9),
            seconds if seconds < 1e-3 => write!(f, "{:.1} µs", seconds * 1e6),
            seconds => write!(f, "{:.1} ms", seconds * 1e3),
        }
    }
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
