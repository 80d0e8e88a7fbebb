//! No step looks at idle canisters, and each still finds all that have something to do.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, mpsc};

use host_runtime::{Install, Principal, Replica, Writer};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::checkpoints::{checkpoint, restored};
use crate::fixture::*;

fn alarm(has_heartbeat: bool) -> Install {
    let imports = r#"(import "ic0" "global_timer_set" (func $set (param i64) (result i64)))"#;
    let heartbeat = if has_heartbeat { r#"(func (export "canister_heartbeat"))"# } else { "" };
    let body = r#"(func (export "canister_global_timer"))
        (func (export "canister_update set") (call $answer (call $set (call $arg))))"#;
    wat(imports, &[heartbeat, body].concat())
}

/// What a round needs to know of a canister. A timer of zero is not set.
#[derive(Default)]
struct Model {
    has_heartbeat: bool,
    timer: u64,
    is_stopped: bool,
}

fn change_one(replica: &Replica, models: &mut BTreeMap<Principal, Model>, rng: &mut ChaCha8Rng) {
    let (id, has_heartbeat) = (Principal::from_slice(&[7, rng.random_range(..12)]), rng.random());
    let Some(model) = models.get_mut(&id) else {
        replica.install(&alarm(has_heartbeat).id(id)).unwrap();
        models.insert(id, Model { has_heartbeat, ..Model::default() });
        return;
    };
    match rng.random_range(0..10) {
        0 => {
            replica.delete(id).unwrap();
            models.remove(&id);
        }
        1 => {
            replica.upgrade(id, &alarm(has_heartbeat)).unwrap();
            (model.has_heartbeat, model.timer) = (has_heartbeat, 0);
        }
        2 => {
            replica.stop(id).unwrap();
            model.is_stopped = true;
        }
        _ if model.is_stopped => {
            replica.start(id).unwrap();
            model.is_stopped = false;
        }
        _ => {
            let now = replica.time().0;
            let timer =
                [0, 1, now, now + 1, now + 2, now + 5, u64::MAX][rng.random_range(..7_usize)];
            let before = number(&Canister { replica, id }.update_number("set", timer));
            assert_eq!(before, std::mem::replace(&mut model.timer, timer));
        }
    }
}

#[test]
fn a_round_runs_what_is_due_in_the_order_of_the_ids_whatever_came_before() {
    let (sender, writes) = mpsc::channel();
    let builder = Replica::builder().on_write(move |write| sender.send(write).unwrap());
    let (mut replica, mut models) = (builder.clone().build(), BTreeMap::new());
    let (mut rng, mut timers) = (ChaCha8Rng::seed_from_u64(1), 0);

    for round in 1..=150 {
        (0..4).for_each(|_| change_one(&replica, &mut models, &mut rng));
        if round % 25 == 0 {
            replica = restored(builder.clone(), &checkpoint(&replica));
        }
        writes.try_iter().for_each(drop);
        match rng.random() {
            true => replica.advance(NANOSECOND).unwrap(),
            false => replica.sliced().advance(NANOSECOND).unwrap(),
        }

        let mut expected = Vec::new();
        for (id, model) in models.iter_mut().filter(|(_, model)| !model.is_stopped) {
            expected.extend(model.has_heartbeat.then_some((*id, Writer::Heartbeat)));
            if (1..=replica.time().0).contains(&model.timer) {
                expected.push((*id, Writer::Timer));
                (model.timer, timers) = (0, timers + 1);
            }
        }
        let ran: Vec<_> = writes.try_iter().map(|write| (write.canister, write.by)).collect();
        assert_eq!(ran, expected, "round {round}");
    }
    assert!(timers > 100, "only {timers} timers were due");
}

#[test]
fn a_module_is_not_compiled_again_while_some_canister_runs_it() {
    let compiled = Arc::new(AtomicUsize::new(0));
    let count = Arc::clone(&compiled);
    let replica = Replica::builder().on_compile(move || count.fetch_add(1, Relaxed)).build();
    let numbered = |number| wat("", &format!("(global i64 (i64.const {})) ", 7_654_321 + number));
    let [first, second] = [(); 2].map(|()| replica.install(&numbered(0)).unwrap());
    // The process remembers the last 32 programs, whether or not a canister runs them.
    let compiles_again = |others: std::ops::Range<u64>| {
        others.for_each(|number| _ = replica.install(&numbered(number)).unwrap());
        let before = compiled.load(Relaxed);
        replica.delete(replica.install(&numbered(0)).unwrap()).unwrap();
        compiled.load(Relaxed) > before
    };

    replica.delete(first).unwrap();
    assert!(!compiles_again(1..34));
    replica.reinstall(second, &numbered(1)).unwrap();
    assert!(compiles_again(1..2));
}

#[test]
fn the_largest_canister_follows_growth_and_deletion() {
    let body = r#"(func (export "canister_update fill")
        (memory.fill (i32.const 0) (i32.const 1) (i32.wrap_i64 (call $arg))) (call $reply))"#;
    let replica = Replica::new();
    let largest = || replica.snapshot().largest_canister();
    assert_eq!(largest(), None);
    let [first, second] = [(); 2].map(|()| Canister::new(&replica, &wat("", body)));

    for (canister, bytes) in [(first, 10_000), (second, 20_000), (first, 30_000)] {
        canister.update_number("fill", bytes).reply().unwrap();
        assert_eq!(largest().unwrap().1, canister.id);
    }
    replica.delete(first.id).unwrap();

    assert_eq!(largest(), Some((replica.snapshot().memory_bytes(), second.id)));
}
