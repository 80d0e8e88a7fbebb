//! What the host does on macOS, tried on Linux. Only a debug build has the switch.

#![cfg(all(target_os = "linux", debug_assertions))]

use std::process::Command;
use std::{env, fs};

use host_runtime::{Call, Replica, Tracking};

use crate::fixture::*;
use crate::{one_rule, shared_heap};

/// The switch is for a whole process, so the test runs again in one of its own.
fn as_macos(test: impl FnOnce()) {
    if host_runtime::acts_as_macos() {
        return test();
    }
    let mut child = Command::new(env::current_exe().unwrap());
    child.args(["--exact", std::thread::current().name().unwrap()]).env("REPLICA_AS_MACOS", "1");
    assert_mentions(String::from_utf8_lossy(&child.output().unwrap().stdout), "ok. 1 passed");
}

#[test]
fn every_level_answers_as_no_cache_does() {
    as_macos(|| one_rule::compare_levels(0..1));
}

#[test]
fn parallel_queries_see_their_own_heap() {
    as_macos(|| shared_heap::query_while_writing(200));
}

#[test]
fn a_heap_that_linux_would_share_is_copied() {
    let has_file = || {
        let replica = Replica::new();
        let body = r#"(func (export "canister_init") (drop (memory.grow (i32.const 300)))
                (memory.fill (i32.const 0) (i32.const 1) (i32.const 0x1200000)))
            (func (export "canister_update touch") (call $answer (i64.load8_u (i32.const 0x1100000))))"#;
        let touch = Call::new(replica.install(&wat("", body)).unwrap(), "touch");
        replica.sliced().warm_up().unwrap();
        assert_eq!(number(&replica.sliced().submit(&touch).unwrap().1.unwrap()), 1);
        fs::read_to_string("/proc/self/maps").unwrap().contains("memfd:heap")
    };

    assert!(has_file() || host_runtime::acts_as_macos());
    as_macos(|| assert!(!has_file()));
}

#[test]
fn releasing_a_querys_pages_keeps_the_data_that_shares_a_system_page_with_them() {
    as_macos(|| {
        // The two bytes lie in the first and the last 4 KiB of system pages that the query writes to.
        let body = r#"(func (export "canister_init") (drop (memory.grow (i32.const 400)))
                (i64.store8 (i32.const 0x10000) (i64.const 1))
                (i64.store8 (i32.const 0x1803fff) (i64.const 2)))
            (func (export "canister_query scribble")
                (call $answer (i64.add
                    (i64.add (i64.load8_u (i32.const 0x10000)) (i64.load8_u (i32.const 0x1803fff)))
                    (i64.add (i64.load (i32.const 0x11000)) (i64.load (i32.const 0x900000)))))
                (memory.fill (i32.const 0x11000) (i32.const 7) (i32.const 0x17f1000)))"#;
        let replica = at(Tracking::Off);
        let canister = Canister::new(&replica, &wat("", body));

        assert_eq!([(); 3].map(|()| number(&canister.query("scribble"))), [3; 3]);
    });
}
