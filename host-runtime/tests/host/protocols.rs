//! The rules in the state, the hash of a step's effects, and what format 3 of a checkpoint added.

use host_runtime::{Call, Outcome, Principal, Replica, TagRules, Time};

use crate::checkpoints::{checkpoint, restored};
use crate::fixture::*;
use crate::ic_surprises::dice;

const SAMPLE: &[u8] = include_bytes!("../samples/checkpoint-v3.bin");
const DICE: Principal = Principal::from_slice(b"dice");

#[test]
fn the_anonymous_principal_can_be_made_no_controller() {
    let imports = r#"(import "ic0" "is_controller" (func $controls (param i32 i32) (result i32)))"#;
    let body = r#"(data (i32.const 100) "\04") (func (export "canister_query is_open")
        (call $answer (i64.extend_i32_u (call $controls (i32.const 100) (i32.const 1)))))"#;
    let replica = Replica::new();
    let canister = Canister::new(&replica, &wat(imports, body));
    let logs = Call::new(MANAGEMENT, "fetch_canister_logs").candid((about(canister),)).unwrap();
    let powers = || {
        [
            number(&canister.query("is_open")) == 1,
            replica.query(&logs).unwrap().reply().is_ok(),
            manage(&replica, "stored_chunks", about(canister)).reply().is_ok(),
        ]
    };
    assert_eq!(powers(), [true; 3]);

    amend(&replica, |rules| rules.anonymous_may_control = false);

    assert_eq!(powers(), [false; 3]);
}

#[test]
fn no_answer_and_no_rehearsal_outlives_a_change_of_limits() {
    let body = r#"(func (export "canister_query count") (export "canister_update work") (local $turns i64)
        (loop (br_if 0 (i64.lt_u (local.tee $turns (i64.add (local.get $turns) (i64.const 1))) (i64.const 2000000))))
        (call $reply))"#;
    let (sender, responses) = std::sync::mpsc::channel();
    let replica = Replica::builder().on_response(move |_, it| sender.send(it).unwrap()).build();
    let canister = Canister::new(&replica, &wat("", body));
    canister.query("count").reply().unwrap();
    replica.sliced().submit(&Call::new(canister.id, "work")).unwrap();
    let rehearsal = replica.snapshot().rehearse(canister.id).unwrap();
    amend(&replica, |_| {});
    assert_eq!(canister.outcome("count"), Outcome::Hit);

    amend(&replica, |rules| rules.instruction_limit = 15_000_000);

    assert_fails(&canister.query("count"), "IC0522");
    replica.sliced().resume(canister.id, &[], Some(&rehearsal)).unwrap();
    assert_fails(&responses.try_recv().unwrap(), "IC0522");
}

#[test]
fn the_effects_of_a_step_differ_with_what_it_writes_and_not_with_a_rehearsal() {
    let effects = |value: u64, turns: u64, is_rehearsed: bool| {
        let body = format!(
            r#"(func (export "canister_update put") (local $turns i64)
                (loop (br_if 0 (i64.lt_u (local.tee $turns (i64.add (local.get $turns) (i64.const 1))) (i64.const {turns}))))
                (i64.store (i32.const 9000) (call $arg)) (i64.store (i32.const 0) (i64.const 0)) (call $reply))"#
        );
        let replica = Replica::new();
        let id = replica.install(&wat("", &body)).unwrap();
        if replica
            .sliced()
            .submit(&Call::new(id, "put").arg(&value.to_le_bytes()))
            .unwrap()
            .1
            .is_none()
        {
            let rehearsal = is_rehearsed.then(|| replica.snapshot().rehearse(id).unwrap());
            replica.sliced().resume(id, &[], rehearsal.as_ref()).unwrap();
        }
        replica.snapshot().effects()
    };

    for turns in [1, 2_000_000] {
        assert_eq!(effects(1, turns, true), effects(1, turns, false));
        assert_ne!(effects(1, turns, true), effects(2, turns, true));
    }
}

#[test]
fn a_checkpoint_foretells_raw_rand_only_with_the_seed_and_with_no_fresh_entropy() {
    let seeded = |seed| Replica::builder().seed([seed; 32]);
    let draw = |replica: &Replica| replica.update(&Call::new(DICE, "draw")).unwrap();
    let live = seeded(7).build();
    live.install(&dice().id(DICE)).unwrap();
    let [stranger, copy, refreshed] =
        [0, 7, 7].map(|seed| restored(seeded(seed), &checkpoint(&live)));
    refreshed.set_entropy([1; 32]);

    let drawn = draw(&live);

    assert_eq!([&stranger, &copy, &refreshed].map(|it| draw(it) == drawn), [false, true, false]);
}

#[test]
fn a_restore_keeps_the_replicas_own_rules_and_a_replay_takes_the_checkpoints() {
    let source = Replica::builder().instruction_limit(1_000).memory_limit(u64::MAX).build();
    amend(&source, |rules| {
        (rules.anonymous_may_control, rules.tags.outlast_upgrades) = (false, true)
    });
    let mut trusting = TagRules::default();
    trusting.trusts_modules = true;
    let builder = Replica::builder().tag_rules(trusting);

    let plain = restored(builder.clone(), &checkpoint(&source)).rules();
    let replay = builder.build();
    replay.restore_for_replay(&*checkpoint(&source)).unwrap();
    let replay = replay.rules();

    assert_eq!((plain.instruction_limit, plain.anonymous_may_control), (u64::MAX, true));
    assert_eq!((replay.instruction_limit, replay.anonymous_may_control), (1_000, false));
    for rules in [plain, replay] {
        assert!(rules.tags.trusts_modules && rules.tags.outlast_upgrades);
        assert_eq!(rules.memory_limit, 8 << 30);
    }
}

/// It has limits, timestamps, and a draw that waits for the next round.
fn drawing() -> Replica {
    let replica = Replica::builder().instruction_limit(123_456_789).build();
    replica.install(&dice().id(DICE)).unwrap();
    replica.sliced().submit(&Call::new(DICE, "wait")).unwrap();
    replica
}

#[test]
fn a_checkpoint_and_the_sample_of_format_3_open_whole() {
    for bytes in [&checkpoint(&drawing()), SAMPLE] {
        let (sender, responses) = std::sync::mpsc::channel();
        let replica = Replica::builder().on_response(move |_, it| sender.send(it).unwrap()).build();
        replica.restore_for_replay(bytes).unwrap();
        assert_eq!(replica.snapshot().hash(), drawing().snapshot().hash());
        assert_eq!(replica.rules().instruction_limit, 123_456_789);
        assert_eq!(replica.snapshot().installed_at(DICE), Some(Time(START)));

        replica.sliced().advance(SECOND).unwrap();

        assert_eq!(number(&responses.try_recv().unwrap()), 1);
    }
}
