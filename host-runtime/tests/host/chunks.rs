//! The chunk store, and installing a module from it.

use host_runtime::{Principal, Replica, Response};
use ic_management_canister_types::{
    CanisterInstallMode, ChunkHash, InstallChunkedCodeArgs, UploadChunkArgs,
};

use crate::checkpoints::{checkpoint, restored};
use crate::fixture::*;

pub fn upload(canister: Canister<'_>, chunk: &[u8]) -> Response {
    manage(
        canister.replica,
        "upload_chunk",
        UploadChunkArgs { canister_id: canister.id, chunk: chunk.to_vec() },
    )
}

pub fn stored(canister: Canister<'_>) -> Vec<ChunkHash> {
    manage(canister.replica, "stored_chunks", about(canister)).decode().unwrap()
}

fn install_args(
    target: Principal,
    store: Principal,
    chunks: &[ChunkHash],
    hash: &[u8],
) -> InstallChunkedCodeArgs {
    InstallChunkedCodeArgs {
        mode: CanisterInstallMode::Reinstall,
        target_canister: target,
        store_canister: Some(store),
        chunk_hashes_list: chunks.to_vec(),
        wasm_module_hash: hash.to_vec(),
        arg: encode(()),
        sender_canister_version: None,
    }
}

#[test]
fn a_module_of_more_than_one_message_installs_from_chunks_after_a_restore() {
    let large = wat(
        "",
        &format!(
            r#"(@custom "padding" "{}") (func (export "canister_query seven") (call $answer (i64.const 7)))"#,
            "x".repeat(3 << 20)
        ),
    );
    let module = host_runtime::Module::new(large.module().bytes()).unwrap();
    let replica = Replica::new();
    let [store, target] = [(); 2].map(|()| Canister::new(&replica, &wat("", "")));
    let chunks: Vec<ChunkHash> =
        module.bytes().chunks(1 << 20).map(|it| upload(store, it).decode().unwrap()).collect();
    // The two chunks in the middle are the same.
    assert_eq!((chunks.len(), stored(store).len()), (4, 3));
    assert_eq!(status(store).memory_metrics.wasm_chunk_store_size, 3_u64 << 20);

    let replica = &restored(Replica::builder(), &checkpoint(&replica));
    assert_eq!(replica.snapshot().hash(), store.replica.snapshot().hash());
    let install = |chunks| {
        manage(
            replica,
            "install_chunked_code",
            install_args(target.id, store.id, chunks, &module.sha256()),
        )
    };

    assert_mentions(reject(&install(&chunks[1..])), "wasm_module_hash");
    install(&chunks).reply().unwrap();
    assert_eq!(number(&Canister { replica, ..target }.query("seven")), 7);
    manage(replica, "clear_chunk_store", about(store)).reply().unwrap();
    assert_mentions(reject(&install(&chunks)), "no chunk with the hash");
}

#[test]
fn the_store_takes_a_hundred_chunks_of_a_mebibyte_within_the_memory_limit() {
    let replica = Replica::new();
    let store = Canister::new(&replica, &wat("", ""));

    assert_fails(&upload(store, &vec![0; (1 << 20) + 1]), "IC0504");
    for byte in (0..100).chain([0]) {
        upload(store, &[byte]).reply().unwrap();
    }
    assert_fails(&upload(store, &[100]), "IC0504");
    manage(&replica, "uninstall_code", about(store)).reply().unwrap();
    assert_eq!(stored(store), []);

    let small = Replica::builder().memory_limit(1 << 20).build();
    assert_fails(&upload(Canister::new(&small, &wat("", "")), &[1]), "IC0101");
}

#[test]
fn only_a_controller_or_the_canister_itself_uses_a_store() {
    let replica = Replica::new();
    let [mine, relay] =
        [wat("", ""), install("relay").caller(ALICE)].map(|it| Canister::new(&replica, &it));
    let own = encode((UploadChunkArgs { canister_id: relay.id, chunk: b"(module)".to_vec() },));

    let chunk: ChunkHash =
        forwarded(&relay.update("forward", (MANAGEMENT, "upload_chunk", own, 0_u128)));

    assert_fails(&upload(relay, b"x"), "IC0512");
    for (target, store) in [(mine, relay), (relay, mine)] {
        let args = install_args(target.id, store.id, std::slice::from_ref(&chunk), &chunk.hash);
        assert_fails(&manage(&replica, "install_chunked_code", args), "IC0512");
    }
}
