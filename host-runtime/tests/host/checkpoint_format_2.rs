//! The parts of a checkpoint that format 2 added.

use host_runtime::{Call, DeclaredTags, Principal, Replica, TagRules};
use ic_management_canister_types::*;

use crate::checkpoints::{checkpoint, restored};
use crate::chunks::{stored, upload};
use crate::fixture::*;

const ID: Principal = Principal::from_slice(b"ten bytes!");
const SAMPLE: &[u8] = include_bytes!("../samples/checkpoint-v2.bin");
/// Turns of a loop that take more than a slice.
const LONG: u64 = 1_500_000;

/// It has a chunk, a snapshot, a log, a history, tags, a long message and a call that waits for that.
fn busy() -> Replica {
    let imports = r#"(import "ic0" "debug_print" (func $print (param i32 i32)))"#;
    let body = r#"(data (i32.const 200) "hi")
        (func (export "canister_update add") (local $turns i64)
            (call $print (i32.const 200) (i32.const 2))
            (i64.store (i32.const 9000) (i64.add (i64.load (i32.const 9000)) (local.tee $turns (call $arg))))
            (loop (br_if 0 (i64.gt_s (local.tee $turns (i64.sub (local.get $turns) (i64.const 1))) (i64.const 0))))
            (call $reply))
        (func (export "canister_query sum") (call $answer (i64.load (i32.const 9000))))"#;
    let mut rules = TagRules::default();
    rules.trusts_modules = true;
    let replica = Replica::builder().tag_rules(rules).build();
    let tags = DeclaredTags::from_toml("version = 2\nqueries.sum.provides = []").unwrap();
    let canister = Canister::new(&replica, &wat(imports, body).id(ID).tags(tags));

    canister.update_number("add", 5).reply().unwrap();
    upload(canister, b"a chunk").reply().unwrap();
    manage(&replica, "take_canister_snapshot", about(canister)).reply().unwrap();
    for turns in [LONG, 2] {
        replica.sliced().submit(&Call::new(ID, "add").arg(&turns.to_le_bytes())).unwrap();
    }
    replica
}

fn assert_is_whole(checkpoint: &[u8]) {
    let replica = &restored(Replica::builder(), checkpoint);
    let (canister, state) = (Canister { replica, id: ID }, replica.snapshot());
    let held: Vec<_> = state.long_messages().map(|it| (it.canister, it.waiting_calls)).collect();
    assert_eq!(held, [(ID, 1)]);
    assert!(state.rules().tags.trusts_modules && state.tags(ID).is_some());
    assert_eq!(number(&canister.query("sum")), 5);

    replica.advance(SECOND).unwrap();
    assert_eq!(number(&canister.query("sum")), 5 + LONG + 2);
    assert_eq!(stored(canister).len(), 1);
    let logs = Call::new(MANAGEMENT, "fetch_canister_logs").candid((about(canister),)).unwrap();
    let logs: FetchCanisterLogsResult = replica.query(&logs).unwrap().decode().unwrap();
    assert_eq!(logs.canister_log_records.len(), 3);

    let mut list: Vec<Snapshot> =
        manage(replica, "list_canister_snapshots", about(canister)).decode().unwrap();
    let load = DeleteCanisterSnapshotArgs { canister_id: ID, snapshot_id: list.remove(0).id };
    manage(replica, "load_canister_snapshot", load).reply().unwrap();
    assert_eq!(number(&canister.query("sum")), 5);
}

#[test]
fn a_checkpoint_keeps_them() {
    assert_is_whole(&checkpoint(&busy()));
}

#[test]
fn the_sample_of_format_2_opens() {
    assert_is_whole(SAMPLE);
    // Replicas of different releases compare this.
    let hash = restored(Replica::builder(), SAMPLE).snapshot().hash();
    assert_eq!(blake3::Hash::from(hash).to_hex()[..16], *"f1511ff62abfe214");
}

#[test]
fn with_any_one_record_missing_it_is_refused_or_keeps_its_hash_through_another_restore() {
    let (header, mut rest) = SAMPLE.split_at(16);
    let mut records = Vec::new();
    while let Some((length, _)) = rest.split_first_chunk() {
        let length = u32::from_le_bytes(*length) as usize;
        records.push(&rest[4..][..length]);
        rest = &rest[4 + length + blake3::OUT_LEN..];
    }

    let mut refusals = String::new();
    for missing in 0..records.len() {
        let (mut bytes, mut checksum, replica) = (header.to_vec(), [0; 32], Replica::new());
        for record in [&records[..missing], &records[missing + 1..]].concat() {
            checksum = blake3::keyed_hash(&checksum, record).into();
            bytes.extend([&(record.len() as u32).to_le_bytes()[..], record, &checksum].concat());
        }
        match replica.restore(&*bytes) {
            Ok(()) => {
                let again = restored(Replica::builder(), &checkpoint(&replica));
                assert_eq!(again.snapshot().hash(), replica.snapshot().hash(), "record {missing}");
            }
            Err(refusal) => refusals += &refusal.to_string(),
        }
    }
    assert_mentions(refusals, "shares a page that is missing");
}
