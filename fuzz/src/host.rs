//! What the targets that run canisters share.

use std::sync::LazyLock;

use host_runtime::{Module, Replica, ReplicaBuilder};

/// The CLI's sample canister.
pub static BOARD: LazyLock<Module> = LazyLock::new(|| {
    Module::new(include_str!("../../replica-cli/tests/samples/board.wat")).unwrap()
});

/// Limits under which every input ends soon.
pub fn small_replica() -> ReplicaBuilder {
    Replica::builder().instruction_limit(1_000_000).memory_limit(2 << 20).capacity(1 << 20)
}
