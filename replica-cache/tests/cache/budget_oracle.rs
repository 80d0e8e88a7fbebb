//! Seeded random call graphs with gas, against an interpreter that knows nothing of the cache.

use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use replica_cache::{Cache, Cost, Key, Options, OverBudget, Reads, Tracking};

use crate::world::{World, settings};

const METHODS: u8 = 6;

#[derive(Clone, Copy)]
enum Step {
    Burn(u64),
    Caller,
    Time,
    Call { method: u8, most_gas: u64, passes_caller: bool, catches: bool },
}

/// The reply and the gas that it took.
type Ran = Result<(String, u64), OverBudget>;

/// What a method takes from outside.
trait Host {
    fn caller(&mut self) -> String;
    fn time(&mut self) -> u64;
    fn call(&mut self, method: u8, passes_caller: bool, left: Cost) -> Ran;
}

fn interpret(steps: &[Step], budget: Cost, host: &mut impl Host) -> Ran {
    let (mut reply, mut used) = (String::new(), 1);
    for step in steps {
        let gas_left = budget.work.checked_sub(used).ok_or(OverBudget::Work)?;
        match *step {
            Step::Burn(gas) => used += gas,
            Step::Caller => reply += &host.caller(),
            Step::Time => reply += &host.time().to_string(),
            Step::Call { method, most_gas, passes_caller, catches } => {
                let left = Cost::new(gas_left.min(most_gas), budget.depth);
                let (inner, gas) = match host.call(method, passes_caller, left) {
                    Err(over) if catches => (format!("{over:?}"), left.work / 2),
                    result => result?,
                };
                (reply, used) = (format!("{reply}({inner})"), used + gas);
            }
        }
    }
    if used <= budget.work { Ok((reply, used)) } else { Err(OverBudget::Work) }
}

#[derive(Clone, Copy)]
struct Plain<'a> {
    methods: &'a [Vec<Step>],
    world: &'a World,
    caller: &'a str,
}

impl Plain<'_> {
    fn callee(self, passes_caller: bool) -> Self {
        Self { caller: if passes_caller { self.caller } else { "shop" }, ..self }
    }
}

impl Host for Plain<'_> {
    fn caller(&mut self) -> String {
        self.caller.to_owned()
    }

    fn time(&mut self) -> u64 {
        self.world.time.0
    }

    fn call(&mut self, method: u8, passes_caller: bool, left: Cost) -> Ran {
        let budget = Cost::new(left.work, left.depth.checked_sub(1).ok_or(OverBudget::Depth)?);
        interpret(&self.methods[usize::from(method)], budget, &mut self.callee(passes_caller))
    }
}

struct Cached<'a, 'r> {
    plain: Plain<'a>,
    cache: &'a Cache<String>,
    reads: &'a mut Reads<'r>,
}

impl Host for Cached<'_, '_> {
    fn caller(&mut self) -> String {
        String::from_utf8(self.reads.source().to_vec()).unwrap()
    }

    fn time(&mut self) -> u64 {
        self.reads.time().0
    }

    fn call(&mut self, method: u8, passes_caller: bool, left: Cost) -> Ran {
        let (plain, cache, name) = (self.plain.callee(passes_caller), self.cache, [method]);
        let execute = |reads: &mut Reads, budget| {
            let steps = &plain.methods[usize::from(method)];
            interpret(steps, budget, &mut Cached { plain, cache, reads })
        };
        let key = Key::new(plain.caller, "shop", &name, "");
        let sub_calls = (method != 0).then_some(cache);
        let answer = self.reads.recorder().sub_call(sub_calls, key, plain.world, left, execute)?;
        Ok((String::clone(&answer), answer.cost().work))
    }
}

/// A method calls only those before it.
fn step(rng: &mut ChaCha8Rng, method: u8) -> Step {
    match rng.random_range(0..if method == 0 { 4 } else { 8 }) {
        0 => Step::Caller,
        1 if rng.random() => Step::Time,
        1..4 => Step::Burn(rng.random_range(0..5)),
        _ => Step::Call {
            method: rng.random_range(0..method),
            most_gas: *[6, 15, u64::MAX, u64::MAX].choose(rng).unwrap(),
            passes_caller: rng.random(),
            catches: rng.random(),
        },
    }
}

#[test]
fn every_answer_and_its_gas_equal_an_execution_whatever_the_budget_and_the_caller() {
    let (mut sub_call_hits, mut ran_out) = (0, 0);
    for seed in 0..60 {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let methods: Vec<Vec<_>> =
            (0..METHODS).map(|method| (0..3).map(|_| step(&mut rng, method)).collect()).collect();
        let level = [Tracking::Environment, Tracking::Full, Tracking::Full][seed as usize % 3];
        let (cache, mut world) = (&settings().tracking(level).build(), World::new());
        for _ in 0..200 {
            match rng.random_range(0..30) {
                0 => world.pass(1),
                1 => world.update("shop"),
                _ => {}
            }
            let caller = ["alice", "bob", "shop"].choose(&mut rng).unwrap();
            let mut plain = Plain { methods: &methods, world: &world, caller };
            let (name, gas) = ([rng.random_range(0..METHODS)], rng.random_range(0..40));
            let (steps, budget) =
                (&methods[usize::from(name[0])], Cost::new(gas, rng.random_range(0..5)));
            let execute = |reads: &mut Reads| {
                let (reply, gas) = interpret(steps, budget, &mut Cached { plain, cache, reads })?;
                reads.charge(gas - reads.cost().work);
                Ok(reply)
            };

            let (key, options) =
                (Key::new(caller, "shop", &name, ""), Options::new().budget(budget));
            let answer = cache.get_or_execute_with(key, &world, &options, execute);

            let answer = answer.map(|answer| (String::clone(&answer), answer.cost().work));
            assert_eq!(answer, interpret(steps, budget, &mut plain), "seed {seed}");
            ran_out += u32::from(answer.is_err());
        }
        sub_call_hits += cache.stats().hits - cache.stats().top_level().hits;
    }
    assert!(sub_call_hits > 1_000 && ran_out > 1_000, "{sub_call_hits}, {ran_out}");
}
