//! The IC's JavaScript client, unchanged and at its default settings.

use std::path::Path;

use crate::folder::{Ended, Folder};

#[test]
fn the_javascript_client_installs_updates_and_queries_a_canister() {
    let folder = Folder::empty();
    let served = folder.with_canister("store").serve(&[]);
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/js/client.js");

    Ended::of(folder.program("node").arg(script).args([&served.url, "store.wasm"]))
        .exits(0)
        .prints("all held");
}
