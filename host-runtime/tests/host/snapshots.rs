//! Snapshots of a canister: through the management canister, and from a downloaded folder.

use std::fs;
use std::path::Path;

use host_runtime::{Cause, DeclaredTags, Install, Outcome, Replica, Response, Time};
use ic_management_canister_types::*;

use crate::checkpoints::{checkpoint, restored};
use crate::chunks::{stored, upload};
use crate::fixture::*;

/// `set` writes its argument to a global, to the heap and to stable memory. `sum` adds the three up.
fn keeper() -> Install {
    let imports = r#"(import "ic0" "stable64_grow" (func $grow (param i64) (result i64)))
        (import "ic0" "stable64_write" (func $write (param i64 i64 i64)))
        (import "ic0" "stable64_read" (func $read (param i64 i64 i64)))"#;
    let body = r#"(global $hidden (mut i64) (i64.const 0)) (global $constant i32 (i32.const 1))
        (global $end i32 (i32.const -9)) (global $ratio (mut f64) (f64.const 0.5))
        (export "ratio" (global $ratio)) (export "end" (global $end))
        (func (export "canister_init") (drop (call $grow (i64.const 40))))
        (func (export "canister_update set")
            (global.set $hidden (call $arg))
            (i64.store (i32.const 9000) (call $arg))
            (call $write (i64.const 2100000) (i64.const 9000) (i64.const 8))
            (call $reply))
        (func (export "canister_query sum")
            (call $read (i64.const 16) (i64.const 2100000) (i64.const 8))
            (call $answer (i64.add (global.get $hidden) (i64.add (i64.load (i32.const 16)) (i64.load (i32.const 9000))))))"#;
    wat(imports, body)
}

fn keeper_of(replica: &Replica, value: u64) -> Canister<'_> {
    let canister = Canister::new(replica, &keeper());
    canister.update_number("set", value).reply().unwrap();
    canister
}

fn try_take(
    canister: Canister<'_>,
    replace_snapshot: Option<Vec<u8>>,
    uninstalls: bool,
) -> Response {
    let (canister_id, uninstall_code) = (canister.id, Some(uninstalls));
    let args = TakeCanisterSnapshotArgs {
        canister_id,
        replace_snapshot,
        uninstall_code,
        sender_canister_version: None,
    };
    manage(canister.replica, "take_canister_snapshot", args)
}

fn take(canister: Canister<'_>) -> Vec<u8> {
    try_take(canister, None, false).decode::<Snapshot>().unwrap().id
}

/// Calls a method whose argument is a canister and a snapshot.
fn on(canister: Canister<'_>, method: &str, id: &[u8]) -> Response {
    manage(
        canister.replica,
        method,
        DeleteCanisterSnapshotArgs { canister_id: canister.id, snapshot_id: id.to_vec() },
    )
}

fn load(canister: Canister<'_>, id: &[u8]) -> Response {
    on(canister, "load_canister_snapshot", id)
}

fn list(canister: Canister<'_>) -> Vec<Snapshot> {
    manage(canister.replica, "list_canister_snapshots", about(canister)).decode().unwrap()
}

fn read(canister: Canister<'_>, id: &[u8], kind: SnapshotDataKind) -> Response {
    let args =
        ReadCanisterSnapshotDataArgs { canister_id: canister.id, snapshot_id: id.to_vec(), kind };
    manage(canister.replica, "read_canister_snapshot_data", args)
}

fn write(canister: Canister<'_>, id: &[u8], kind: SnapshotDataOffset, chunk: &[u8]) -> Response {
    let args = UploadCanisterSnapshotDataArgs {
        canister_id: canister.id,
        snapshot_id: id.to_vec(),
        kind,
        chunk: chunk.to_vec(),
    };
    manage(canister.replica, "upload_canister_snapshot_data", args)
}

/// The metadata, and the bytes of the module, the heap and the stable memory.
fn download(canister: Canister<'_>) -> (ReadCanisterSnapshotMetadataResult, [Vec<u8>; 3]) {
    let id = take(canister);
    let metadata: ReadCanisterSnapshotMetadataResult =
        on(canister, "read_canister_snapshot_metadata", &id).decode().unwrap();
    let whole = |length: u64, kind: fn(u64, u64) -> SnapshotDataKind| {
        let part = |offset| read(canister, &id, kind(offset, (length - offset).min(2_000_000)));
        let parts = (0..length).step_by(2_000_000).map(part);
        parts.flat_map(|it| it.decode::<ReadCanisterSnapshotDataResult>().unwrap().chunk).collect()
    };
    let parts = [
        whole(metadata.wasm_module_size, |offset, size| SnapshotDataKind::WasmModule {
            offset,
            size,
        }),
        whole(metadata.wasm_memory_size, |offset, size| SnapshotDataKind::WasmMemory {
            offset,
            size,
        }),
        whole(metadata.stable_memory_size, |offset, size| SnapshotDataKind::StableMemory {
            offset,
            size,
        }),
    ];
    (metadata, parts)
}

fn begin_upload(canister: Canister<'_>, metadata: &ReadCanisterSnapshotMetadataResult) -> Response {
    let args = UploadCanisterSnapshotMetadataArgs {
        canister_id: canister.id,
        replace_snapshot: None,
        wasm_module_size: metadata.wasm_module_size,
        globals: metadata.globals.iter().flatten().cloned().collect(),
        wasm_memory_size: metadata.wasm_memory_size,
        stable_memory_size: metadata.stable_memory_size,
        certified_data: metadata.certified_data.clone(),
        global_timer: None,
        on_low_wasm_memory_hook_status: None,
    };
    manage(canister.replica, "upload_canister_snapshot_metadata", args)
}

fn upload_whole(
    canister: Canister<'_>,
    metadata: &ReadCanisterSnapshotMetadataResult,
    parts: &[Vec<u8>; 3],
) -> Vec<u8> {
    let id = begin_upload(canister, metadata)
        .decode::<UploadCanisterSnapshotMetadataResult>()
        .unwrap()
        .snapshot_id;
    let kinds: [fn(u64) -> SnapshotDataOffset; 3] = [
        |offset| SnapshotDataOffset::WasmModule { offset },
        |offset| SnapshotDataOffset::WasmMemory { offset },
        |offset| SnapshotDataOffset::StableMemory { offset },
    ];
    for (kind, bytes) in kinds.iter().zip(parts) {
        for (offset, part) in (0..).step_by(700_001).zip(bytes.chunks(700_001)) {
            write(canister, &id, kind(offset), part).reply().unwrap();
        }
    }
    id
}

#[test]
fn loading_brings_the_state_back_and_no_old_entry_serves_it_whatever_its_tags() {
    let tags = DeclaredTags::from_toml("queries.sum.provides = []\nupdates.set.invalidates = []");
    let replica = Replica::new();
    let canister = Canister::new(&replica, &keeper().tags(tags.unwrap()));
    canister.update_number("set", 1);
    upload(canister, b"kept");
    let id = take(canister);
    canister.update_number("set", 2);
    upload(canister, b"later");
    assert_eq!(number(&canister.query("sum")), 6);
    take(canister);
    assert_eq!(canister.outcome("sum"), Outcome::Hit);

    load(canister, &id).reply().unwrap();

    let answer = canister.query("sum");
    assert_eq!((number(&answer), answer.outcome()), (3, Outcome::Miss(Cause::State)));
    assert_eq!(stored(canister).len(), 1);
}

#[test]
fn a_canister_has_ten_snapshots_which_can_be_replaced_and_deleted() {
    let replica = Replica::new();
    let canister = keeper_of(&replica, 1);
    let ids = [(); 10].map(|()| take(canister));
    let sizes = list(canister).iter().map(|it| it.total_size).sum::<u64>();
    assert_eq!(status(canister).memory_metrics.snapshots_size, sizes);

    assert_fails(&try_take(canister, None, false), "IC0406");
    on(canister, "delete_canister_snapshot", &ids[1]).reply().unwrap();
    let last: Snapshot = try_take(canister, Some(ids[0].clone()), true).decode().unwrap();

    assert_eq!((list(canister).len(), list(canister).last()), (9, Some(&last)));
    assert_fails(&load(canister, &ids[0]), "IC0305");
    assert_fails(&load(canister, b"short"), "IC0408");
    assert_fails(&canister.query("sum"), "IC0537");
    assert_fails(&try_take(canister, None, false), "IC0406");
    load(canister, &last.id).reply().unwrap();
    assert_eq!(number(&canister.query("sum")), 3);
}

#[test]
fn reading_follows_the_setting_and_loading_needs_control_of_both_canisters() {
    let replica = Replica::new();
    let [source, target] = [1, 2].map(|value| keeper_of(&replica, value));
    let id = take(source);
    let hand_over = |canister, snapshot_visibility| {
        configure(
            canister,
            CanisterSettings {
                controllers: Some(vec![ALICE]),
                snapshot_visibility,
                ..Default::default()
            },
        )
    };

    load(target, &id).reply().unwrap();
    assert_eq!(number(&target.query("sum")), 3);
    assert_fails(&on(target, "read_canister_snapshot_metadata", &id), "IC0406");

    hand_over(source, Some(SnapshotVisibility::Public)).reply().unwrap();
    on(source, "read_canister_snapshot_metadata", &id).reply().unwrap();
    assert_fails(&load(target, &id), "IC0406");
    assert_fails(&on(source, "delete_canister_snapshot", &id), "IC0512");
    let own = take(target);
    hand_over(target, None).reply().unwrap();
    assert_fails(
        &read(target, &own, SnapshotDataKind::WasmMemory { offset: 0, size: 1 }),
        "IC0406",
    );
}

#[test]
fn globals_are_listed_as_the_ic_lists_them() {
    let (metadata, _) = download(keeper_of(&Replica::new(), 7));

    let globals: Vec<_> = metadata.globals.iter().flatten().collect();
    assert_eq!(format!("{globals:?}"), "[F64(0.5), I32(-9), I64(7), I64(0)]");
}

#[test]
fn a_download_uploads_to_another_replica_and_outlives_a_checkpoint() {
    let (metadata, parts) = download(keeper_of(&Replica::new(), 7));
    let replica = Replica::new();
    let canister = keeper_of(&replica, 1);
    upload(canister, b"chunk");
    let (taken, uploaded) = (take(canister), upload_whole(canister, &metadata, &parts));
    write(canister, &uploaded, SnapshotDataOffset::WasmChunk, b"other").reply().unwrap();
    replica.reinstall(canister.id, &wat("", "")).unwrap();

    let replica = &restored(Replica::builder(), &checkpoint(&replica));

    assert_eq!(replica.snapshot().hash(), canister.replica.snapshot().hash());
    let canister = Canister { replica, ..canister };
    for (id, sum) in [(uploaded, 21), (taken, 3)] {
        load(canister, &id).reply().unwrap();
        assert_eq!((number(&canister.query("sum")), stored(canister).len()), (sum, 1));
    }
}

#[test]
fn a_checkpoint_holds_a_shared_page_once_and_the_memory_limit_counts_it_twice() {
    let fill = r#"(func (export "canister_init") (drop (memory.grow (i32.const 15)))
        (memory.fill (i32.const 0) (i32.const 1) (i32.const 1048576)))"#;
    let replica = Replica::builder().memory_limit(3 << 20).build();
    let canister = Canister::new(&replica, &wat("", fill));
    let id = take(canister);

    let copy = restored(Replica::builder(), &checkpoint(&replica));

    assert!(checkpoint(&copy).len() < 1_200_000);
    assert_eq!(copy.snapshot().hash(), replica.snapshot().hash());
    assert_fails(&try_take(canister, None, false), "IC0101");
    try_take(canister, Some(id), false).reply().unwrap();
}

#[test]
fn a_part_or_an_upload_that_does_not_fit_is_refused() {
    let replica = Replica::new();
    let canister = keeper_of(&replica, 1);
    let (mut metadata, parts) = download(canister);
    let taken = take(canister);

    for (offset, size) in [(0, 2_000_001), (40 << 16, 1), (u64::MAX, 2)] {
        assert_fails(
            &read(canister, &taken, SnapshotDataKind::StableMemory { offset, size }),
            "IC0408",
        );
    }
    assert_fails(&write(canister, &taken, SnapshotDataOffset::WasmChunk, b"x"), "IC0409");
    metadata.globals.swap(0, 1);
    let mistyped = upload_whole(canister, &metadata, &parts);
    assert_fails(
        &write(canister, &mistyped, SnapshotDataOffset::WasmMemory { offset: 1 << 16 }, b"x"),
        "IC0408",
    );
    assert_mentions(reject(&load(canister, &mistyped)), "global number 1 is no f64");
    metadata.wasm_memory_size += 1;
    assert_mentions(reject(&begin_upload(canister, &metadata)), "wasm_memory_size");
    assert_eq!(number(&canister.query("sum")), 3);
}

fn downloaded_folder() -> tempfile::TempDir {
    let (folder, replica) = (tempfile::tempdir().unwrap(), Replica::new());
    replica.advance(SECOND).unwrap();
    let (metadata, parts) = download(keeper_of(&replica, 7));
    fs::write(folder.path().join("metadata.json"), serde_json::to_vec_pretty(&metadata).unwrap())
        .unwrap();
    for (name, bytes) in
        ["wasm_module.bin", "wasm_memory.bin", "stable_memory.bin"].iter().zip(parts)
    {
        fs::write(folder.path().join(name), bytes).unwrap();
    }
    folder
}

#[test]
fn a_downloaded_folder_installs_at_its_own_time() {
    let install = Install::from_snapshot(downloaded_folder().path(), 1 << 20).unwrap();
    let replica = Replica::new();

    let (new, old) = (Canister::new(&replica, &install), keeper_of(&replica, 1));
    replica.upgrade(old.id, &install).unwrap();

    assert_eq!([new, old].map(|it| number(&it.query("sum"))), [21, 21]);
    assert_eq!(replica.time(), Time(START + 1_000_000_000));
}

#[test]
fn a_partial_or_damaged_folder_is_refused_with_the_name_of_the_file() {
    let damages: [fn(&Path); 3] = [
        |path| fs::remove_file(path).unwrap(),
        |path| fs::File::options().write(true).open(path).unwrap().set_len(100).unwrap(),
        |path| fs::write(path, "").unwrap(),
    ];
    let folder = downloaded_folder();
    let error = |max_bytes| Install::from_snapshot(folder.path(), max_bytes).unwrap_err();

    for name in ["metadata.json", "wasm_module.bin", "wasm_memory.bin", "stable_memory.bin"] {
        let (path, whole) = (folder.path().join(name), fs::read(folder.path().join(name)).unwrap());
        for damage in damages {
            damage(&path);
            assert_mentions(error(u64::MAX), &format!("{name}: "));
            fs::write(&path, &whole).unwrap();
        }
    }
    assert_mentions(error(4096), "memory limit");
    fs::write(folder.path().join(".download_progress.json"), "{}").unwrap();
    assert_mentions(error(u64::MAX), "--resume");
}
