//! Instances that run at once share one copy of the heap, and each still sees only its snapshot.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread;

use host_runtime::{Install, Replica, Tracking};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::fixture::*;

const PAGES_PER_GROWTH: usize = 16;
const FIRST_PAGES: usize = 1_024;
const FACTOR: u64 = 31;

/// Each 4 KiB page holds a number, at offset 2048.
fn pages() -> Install {
    let body = format!(
        r#"(func $set (param $page i32) (param $count i32) (param $value i64)
            (loop $next
                (i64.store offset=2048 (i32.shl (local.get $page) (i32.const 12)) (local.get $value))
                (local.set $page (i32.add (local.get $page) (i32.const 1)))
                (br_if $next (local.tee $count (i32.sub (local.get $count) (i32.const 1))))))
        ;; The argument is the first page, the count and the value, in 16, 16 and 32 bits.
        (func $set_from_arg
            (drop (call $arg))
            (call $set (i32.load16_u (i32.const 0)) (i32.load16_u (i32.const 2))
                (i64.load32_u (i32.const 4))))
        (func $digest (result i64) (local $at i32) (local $sum i64)
            (loop $next
                (local.set $sum (i64.add (i64.mul (local.get $sum) (i64.const {FACTOR}))
                    (i64.load offset=2048 (local.get $at))))
                (br_if $next (i32.lt_u (local.tee $at (i32.add (local.get $at) (i32.const 4096)))
                    (i32.shl (memory.size) (i32.const 16)))))
            (local.get $sum))
        (func (export "canister_init")
            (drop (memory.grow (i32.const {growth})))
            (call $set (i32.const 0) (i32.const {FIRST_PAGES}) (i64.const 1)))
        (func (export "canister_update set") (call $set_from_arg) (call $reply))
        (func (export "canister_update grow") (drop (memory.grow (i32.const 1))) (call $reply))
        (func (export "canister_query digest_and_set")
            (drop (memory.grow (i32.const 1)))
            (call $answer (call $digest))
            (call $set_from_arg))"#,
        growth = FIRST_PAGES / PAGES_PER_GROWTH - 1,
    );
    wat("", &body)
}

/// Mostly a few pages, sometimes a great many, and often back to a value that they held before.
fn random_write(rng: &mut ChaCha8Rng, model: &mut [u64]) -> u64 {
    let first = rng.random_range(..model.len());
    let most = if rng.random_ratio(1, 50) { model.len() } else { 16 };
    let count = rng.random_range(1..=most.min(model.len() - first));
    let value = rng.random_range(0..4);
    model[first..][..count].fill(value);
    first as u64 | (count as u64) << 16 | value << 32
}

fn digest_after_growth(model: &[u64]) -> u64 {
    let pages = model.iter().chain(&[0; PAGES_PER_GROWTH]);
    pages.fold(0, |sum, value| sum.wrapping_mul(FACTOR).wrapping_add(*value))
}

#[test]
fn parallel_queries_on_old_and_new_states_see_their_own_heap() {
    query_while_writing(2_000);
}

pub fn query_while_writing(steps: usize) {
    let replica = at(Tracking::Off);
    let canister = Canister::new(&replica, &pages());
    let mut model = vec![1; FIRST_PAGES];
    let states = Mutex::new(vec![Arc::new((replica.fork(), model.clone()))]);
    let is_over = AtomicBool::new(false);
    let check_one = |rng: &mut ChaCha8Rng| {
        let state: Arc<(Replica, Vec<u64>)> = {
            let states = states.lock().unwrap();
            let oldest = if rng.random_ratio(1, 100) { 0 } else { states.len().saturating_sub(3) };
            Arc::clone(&states[rng.random_range(oldest..states.len())])
        };
        let scribble = random_write(rng, &mut state.1.clone());
        let answer =
            Canister { replica: &state.0, ..canister }.query_number("digest_and_set", scribble);
        assert_eq!(number(&answer), digest_after_growth(&state.1));
    };

    thread::scope(|scope| {
        for seed in 1..=3 {
            let (mut rng, is_over) = (ChaCha8Rng::seed_from_u64(seed), &is_over);
            scope.spawn(move || {
                while !is_over.load(Relaxed) {
                    check_one(&mut rng);
                }
            });
        }
        let writer = scope.spawn(|| {
            let mut rng = ChaCha8Rng::seed_from_u64(0);
            for step in 1..=steps {
                if step % (steps / 3 + 1) == 0 {
                    replica.reinstall(canister.id, &pages()).unwrap();
                    model = vec![1; FIRST_PAGES];
                } else if step % 30 == 0 {
                    canister.update("grow", ()).reply().unwrap();
                    model.extend([0; PAGES_PER_GROWTH]);
                }
                canister.update_number("set", random_write(&mut rng, &mut model)).reply().unwrap();
                states.lock().unwrap().push(Arc::new((replica.fork(), model.clone())));
                check_one(&mut rng);
            }
        });
        let outcome = writer.join();
        is_over.store(true, Relaxed);
        outcome.unwrap();
    });
}
