//! Snapshots, checkpoints and late responses. `one_rule` restores checkpoints under random steps.

use std::io::Write;
use std::sync::mpsc;

use host_runtime::{
    Call, Cause, DeclaredTags, Error, Install, Module, Outcome, Principal, Replica, ReplicaBuilder,
};

use crate::fixture::*;

const COUNTER: Principal = Principal::from_slice(b"ten bytes!");
const SAMPLE: &[u8] = include_bytes!("../samples/checkpoint-v1.bin");

pub fn checkpoint(replica: &Replica) -> Vec<u8> {
    let mut bytes = Vec::new();
    replica.snapshot().write_checkpoint(&mut bytes).unwrap();
    bytes
}

pub fn restored(builder: ReplicaBuilder, checkpoint: &[u8]) -> Replica {
    let replica = builder.build();
    replica.restore(checkpoint).unwrap();
    replica
}

/// `count` calls itself until its counter has reached its argument, and then replies.
fn counter() -> Install {
    let imports = format!(
        r#"{CALL_IMPORTS}
        (import "ic0" "stable64_grow" (func $grow (param i64) (result i64)))
        (import "ic0" "stable64_write" (func $write (param i64 i64 i64)))
        (import "ic0" "stable64_read" (func $read (param i64 i64 i64)))"#
    );
    let again = call_self(4, "");
    let body = format!(
        r#"(data (i32.const 200) "noop")
        (global $count (mut i64) (i64.const 0))
        (table funcref (elem $next $next))
        (func $next (param i32)
            (global.set $count (i64.add (global.get $count) (i64.const 1)))
            (if (i64.lt_u (global.get $count) (i64.load (i32.const 300)))
                (then (drop {again_block}))
                (else (call $answer (global.get $count)))))
        (func (export "canister_init")
            (drop (call $grow (i64.const 100)))
            (call $write (i64.const 6000000) (i64.const 200) (i64.const 4)))
        (func (export "canister_update count")
            (i64.store (i32.const 300) (call $arg))
            (call $next (i32.const 0)))
        (func (export "canister_update noop") (call $reply))
        (func (export "canister_query so_far") (call $answer (global.get $count)))
        (func (export "canister_query stable")
            (call $read (i64.const 0) (i64.const 6000000) (i64.const 4))
            (call $append (i32.const 0) (i32.const 4))
            (call $reply))"#,
        again_block = format_args!("(block (result i32) {again})"),
    );
    let tags =
        DeclaredTags::from_toml("queries.stable.provides = []\nupdates.noop.invalidates = []");
    wat(&imports, &body).id(COUNTER).caller(BOB).env("MODE", "test").tags(tags.unwrap())
}

/// It has an open call, a backlog, stable memory, globals, settings and tags.
fn halfway_through_a_call() -> Replica {
    let replica = Replica::new();
    replica.install(&counter()).unwrap();
    replica.bump_tag("theme");
    replica.submit(&Call::new(COUNTER, "count").arg(&51_000_u64.to_le_bytes())).unwrap();
    replica
}

#[track_caller]
fn assert_finishes_the_call(checkpoint: &[u8]) {
    let (sender, responses) = mpsc::channel();
    let builder =
        Replica::builder().on_response(move |ticket, it| sender.send((ticket.0, it)).unwrap());
    let replica = restored(builder, checkpoint);
    let counter = Canister { replica: &replica, id: COUNTER };
    assert_eq!(number(&counter.query("so_far")), 50_000);
    assert_eq!(counter.query("stable").reply().unwrap(), b"noop");
    assert_eq!(replica.snapshot().controllers(COUNTER).unwrap(), [BOB]);

    replica.advance(SECOND).unwrap();

    let (ticket, response) = responses.try_recv().unwrap();
    assert_eq!((ticket, number(&response)), (3, 51_000));
    counter.query("stable");
    counter.update("noop", ());
    assert!(counter.query("stable").outlived_update());
}

#[test]
fn a_call_that_did_not_settle_is_answered_after_a_restore() {
    assert_finishes_the_call(&checkpoint(&halfway_through_a_call()));
}

#[test]
fn a_checkpoint_of_format_1_opens_whole() {
    assert_finishes_the_call(SAMPLE);
    // Replicas of different releases compare this.
    let hash = restored(Replica::builder(), SAMPLE).snapshot().hash();
    assert_eq!(blake3::Hash::from(hash).to_hex()[..16], *"e1c13d83a2e2e3b6");
}

#[test]
fn a_cut_or_damaged_checkpoint_is_refused_and_changes_nothing() {
    let replica = Replica::new();
    for at in (0..SAMPLE.len()).step_by(97).chain([12, 19, SAMPLE.len() - 1]) {
        let mut damaged = SAMPLE.to_vec();
        damaged[at] ^= 0x40;
        for bytes in [&damaged[..], &SAMPLE[..at]] {
            let result = replica.restore(bytes);
            assert!(matches!(result, Err(Error::InvalidCheckpoint(_))), "at {at}: {result:?}");
        }
    }
    assert_eq!(replica.snapshot().hash(), Replica::new().snapshot().hash());
    let small = Replica::builder().memory_limit(10_000).build();
    assert_mentions(small.restore(SAMPLE).unwrap_err(), "memory limit");
}

#[test]
fn a_saved_cache_holds_after_a_restore_only_under_the_same_settings() {
    let (replica, file) = (Replica::new(), tempfile::NamedTempFile::new().unwrap());
    let event = Canister::named(&replica, "event");
    event.warm(["title"]);
    replica.save_cache(file.path()).unwrap();

    for (builder, outcome) in [
        (Replica::builder(), Outcome::Hit),
        (Replica::builder().instruction_limit(10), Outcome::Miss(Cause::State)),
        (Replica::builder().seed([1; 32]), Outcome::Miss(Cause::State)),
    ] {
        let replica = &restored(builder, &checkpoint(&replica));
        replica.load_cache(file.path()).unwrap();
        assert_eq!(Canister { replica, ..event }.outcome("title"), outcome);
    }
}

#[test]
fn the_hash_sees_every_change_of_memory() {
    let replica = Replica::new();
    let store = Canister::named(&replica, "store");
    store.put("key", "old");
    let before = replica.snapshot().hash();
    let after = |value| {
        let fork = &replica.fork();
        Canister { replica: fork, ..store }.put("key", value);
        fork.snapshot().hash()
    };

    assert_eq!(after("one"), after("one"));
    assert_ne!(after("one"), after("two"));
    assert_eq!(replica.snapshot().hash(), before);
}

#[test]
fn a_snapshot_stays_at_its_state_and_counts_only_what_it_finds() {
    let replica = Replica::new();
    let store = Canister::named(&replica, "store");
    let (before, len) = (replica.snapshot(), store.call("len", ()));
    store.put("key", "value");

    assert!(before.get(&len).is_none());
    assert_eq!(before.query(&len).unwrap().decode(), Ok(0_u64));
    assert_eq!(before.get(&len).unwrap().outcome(), Outcome::Hit);
    assert!(replica.snapshot().get(&len).is_none());
    assert_eq!((replica.stats().hits, replica.stats().misses), (1, 1));
}

#[test]
fn screening_foretells_the_reject_of_an_update_that_cannot_run() {
    let replica = Replica::new();
    let relay = Canister::named(&replica, "relay");
    let stop = Call::new(Principal::management_canister(), "stop_canister");
    #[derive(candid::CandidType)]
    struct Target {
        canister_id: Principal,
    }
    let stop = stop.candid((Target { canister_id: relay.id },)).unwrap();

    for call in [
        relay.call("forbidden", ()),
        relay.call("absent", ()),
        Call::new(BOB, "any"),
        stop.clone().caller(BOB),
    ] {
        let foretold = replica.snapshot().screen(&call).unwrap();
        assert_eq!(foretold.as_ref(), Some(reject(&replica.update(&call).unwrap())));
    }
    for call in [relay.call("noop", ()), stop] {
        assert_eq!(replica.snapshot().screen(&call), Ok(None));
    }
}

#[test]
fn a_module_and_its_gzip_each_report_their_own_hash() {
    let plain = Module::new("(module (memory 7))").unwrap();
    let mut zipped = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    zipped.write_all(plain.bytes()).unwrap();
    let zipped = Module::new(zipped.finish().unwrap()).unwrap();

    let replica = Replica::new();
    for module in [plain, zipped] {
        let id = replica.install(&Install::new(&module)).unwrap();
        assert_eq!(replica.module(id).unwrap().sha256(), module.sha256());
    }
}
