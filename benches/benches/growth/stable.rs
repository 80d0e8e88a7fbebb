//! Stable memory with one written page in each MiB.

use benches::canisters::replica;
use benches::{mean, report, resident};
use host_runtime::{Call, Install, Module, Tracking};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::mebibytes;

const CALLS: usize = 200_000;

/// Each method takes a number. `write` stores it at that many MiB, and `read` replies with it.
const CANISTER: &str = r#"(module
    (import "ic0" "msg_arg_data_copy" (func $arg_copy (param i32 i32 i32)))
    (import "ic0" "msg_reply_data_append" (func $append (param i32 i32)))
    (import "ic0" "msg_reply" (func $reply))
    (import "ic0" "stable64_grow" (func $grow (param i64) (result i64)))
    (import "ic0" "stable64_read" (func $read (param i64 i64 i64)))
    (import "ic0" "stable64_write" (func $write (param i64 i64 i64)))
    (memory 1)
    (func $offset (result i64)
        (call $arg_copy (i32.const 0) (i32.const 0) (i32.const 8))
        (i64.shl (i64.load (i32.const 0)) (i64.const 20)))
    (func (export "canister_init")
        (drop (call $grow (i64.shr_u (call $offset) (i64.const 16)))))
    (func (export "canister_update write")
        (call $write (call $offset) (i64.const 0) (i64.const 8))
        (call $reply))
    (func (export "canister_query read")
        (call $read (i64.const 8) (call $offset) (i64.const 8))
        (call $append (i32.const 8) (i32.const 8))
        (call $reply)))"#;

pub fn measure(size: u64) {
    let replica = replica(Tracking::Off);
    let install = Install::new(&Module::new(CANISTER).expect("a valid module"));
    let id = replica.install(&install.arg(size.to_le_bytes())).expect("it installs");
    let write = |place: u64| {
        let response = replica.update(&Call::new(id, "write").arg(&place.to_le_bytes()));
        assert!(response.expect("no fault").reply().is_ok());
    };
    let read = |place: u64| {
        let answer = replica.query(&Call::new(id, "read").arg(&place.to_le_bytes()));
        assert_eq!(answer.expect("no fault").reply(), Ok(&place.to_le_bytes()[..]));
    };
    let before = resident::bytes();
    (0..size).for_each(write);
    let held = resident::bytes() - before;

    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let mut places = || (0..CALLS).map(|_| rng.random_range(..size)).collect::<Vec<_>>();
    report(
        &format!("{size} MiB of stable memory, {} of it written", mebibytes(size * 4_096)),
        format!(
            "query {:.1?}; update {:.1?}; {} more resident",
            mean(places(), read),
            mean(places(), write),
            mebibytes(held),
        ),
    );
}
