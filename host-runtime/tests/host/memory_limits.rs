//! What one canister may hold, and what running queries may take together.

use std::sync::mpsc;
use std::time::Duration;

use host_runtime::{Install, Replica};

use crate::fixture::*;

const MIB: u64 = 1 << 20;

/// `stash` writes so many MiB of new stable memory, and `grow` grows the heap by so many.
pub fn hoarder() -> Install {
    let imports = r#"
        (import "ic0" "stable64_grow" (func $grow (param i64) (result i64)))
        (import "ic0" "stable64_write" (func $write (param i64 i64 i64)))
        (import "ic0" "debug_print" (func $print (param i32 i32)))"#;
    let body = r#"
        (func $stash (local $left i64) (local.set $left (i64.shl (call $arg) (i64.const 4)))
            (loop
                (call $write (i64.shl (call $grow (i64.const 1)) (i64.const 16)) (i64.const 0) (i64.const 65536))
                (br_if 0 (i64.ne (local.tee $left (i64.sub (local.get $left) (i64.const 1))) (i64.const 0)))))
        (func $grow_heap (result i64)
            (i64.extend_i32_s (memory.grow (i32.shl (i32.wrap_i64 (call $arg)) (i32.const 4)))))
        (func (export "canister_update stash") (call $stash) (call $reply))
        (func (export "canister_update grow") (call $answer (call $grow_heap)))
        (func (export "canister_query stash_and_print") (call $stash) (call $print (i32.const 0) (i32.const 0)) (call $reply))
        (func (export "canister_query grow_and_print") (drop (call $grow_heap)) (call $print (i32.const 0) (i32.const 0)) (call $reply))"#;
    wat(imports, body)
}

#[test]
fn a_canister_at_its_cap_leaves_room_for_the_others() {
    let replica = Replica::builder().memory_limit(16 * MIB).canister_memory_limit(4 * MIB).build();
    let [greedy, modest] = [(); 2].map(|()| Canister::new(&replica, &hoarder()));
    assert!(greedy.update_number("stash", 3).reply().is_ok());

    assert_mentions(
        reject(&greedy.update_number("stash", 1)),
        "one canister may hold 4194304 bytes",
    );
    assert_eq!(number(&greedy.update_number("grow", 4)) as i64, -1);

    assert!(modest.update_number("stash", 3).reply().is_ok());
    let snapshot = replica.snapshot();
    let (largest, all) = (snapshot.largest_canister().unwrap().0, snapshot.memory_bytes());
    assert_eq!((largest / MIB, all), (3, 2 * largest));
}

/// A query keeps its share of the memory while the listener has its log.
#[test]
fn a_query_that_needs_much_memory_waits_for_an_older_one_and_a_small_one_does_not() {
    for method in ["grow_and_print", "stash_and_print"] {
        let (printed, prints) = mpsc::channel();
        let listener = move |_| {
            let (release, released) = mpsc::channel::<()>();
            printed.send(release).unwrap();
            let _ = released.recv();
        };
        let replica = Replica::builder().memory_limit(16 * MIB).on_log(listener).build();
        let canister = Canister::new(&replica, &hoarder());
        std::thread::scope(|scope| {
            let ask = |mib| scope.spawn(move || canister.query_number(method, mib).reply().is_ok());
            let older = ask(10);
            let holds_the_older = prints.recv().unwrap();
            let younger = ask(11);
            assert!(prints.recv_timeout(Duration::from_millis(300)).is_err(), "{method}");
            let small = ask(1);
            drop(prints.recv().unwrap());
            assert!(small.join().unwrap());

            drop(holds_the_older);
            drop(prints.recv().unwrap());

            assert!(older.join().unwrap() && younger.join().unwrap());
        });
    }
}
