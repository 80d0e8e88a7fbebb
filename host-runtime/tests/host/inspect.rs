//! Where a query reads what makes it miss.

use host_runtime::{Input, Tracking};

use crate::fixture::*;

#[test]
fn a_read_comes_with_its_call_instructions_in_the_original_module() {
    let body = r#"(func $now (result i64) (call $time))
        (func (export "canister_query clock") (i32.store (i32.const 16) (i32.const 1)) (call $answer (call $now)))"#;
    for level in [Tracking::Environment, Tracking::Full] {
        let replica = at(level);
        let canister = Canister::new(&replica, &wat("", body));
        let module = replica.module(canister.id).unwrap();

        let inspection = replica.inspect(&canister.call("clock", ())).unwrap();

        let [read] = &inspection.reads[..] else { panic!("{inspection:?}") };
        assert_eq!((read.input, read.function, read.canister), (Input::Time, "time", canister.id));
        let frames: Vec<_> = read
            .stack
            .iter()
            .map(|frame| (frame.function_index, &module.bytes()[frame.module_offset..][..2]))
            .collect();
        const CALL: u8 = 0x10;
        assert_eq!(frames, [(7, &[CALL, 3][..]), (8, &[CALL, 7][..])]);
        assert_eq!((number(&inspection.response), replica.stats().misses), (START, 0));
    }
}

#[test]
fn the_reads_of_a_callee_are_listed_under_its_id() {
    let replica = at(Tracking::Full);
    let [relay, event] = ["relay", "event"].map(|name| Canister::named(&replica, name));
    let call = relay.call("forward_query", (event.id, "status", encode(())));
    replica.query(&call).unwrap();

    let reads = replica.inspect(&call).unwrap().reads;

    assert!(reads.iter().any(|read| (read.canister, read.input) == (event.id, Input::Time)));
}
