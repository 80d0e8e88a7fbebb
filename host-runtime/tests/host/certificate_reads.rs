//! Telling from an answer whether its query looked at the data certificate.

use host_runtime::{Outcome, Replica, Tracking, read_certificate};

use crate::fixture::*;

/// `relay` does not look at the certificate itself. It calls `look`, which does.
fn canister(replica: &Replica) -> Canister<'_> {
    let imports = format!(
        r#"{CALL_IMPORTS} (import "ic0" "data_certificate_size" (func $size (result i32)))"#
    );
    let body = format!(
        r#"(table funcref (elem $done $done)) (data (i32.const 200) "look")
        (func $done (param i32) (call $reply))
        (func (export "canister_query plain") (call $answer (call $time)))
        (func (export "canister_query look") (drop (call $size)) (call $reply))
        (func (export "canister_composite_query relay") (drop {}))"#,
        call_self(4, ""),
    );
    Canister::new(replica, &wat(&imports, &body))
}

#[test]
fn a_miss_a_hit_and_a_loaded_entry_say_whether_the_query_or_its_callee_looked() {
    let folder = tempfile::tempdir().unwrap();
    for &level in Tracking::LEVELS {
        let (first, restarted, path) = (at(level), at(level), folder.path().join("saved"));
        let ask = |canister: Canister<'_>, hits: bool| {
            for (method, looks) in [("plain", false), ("look", true), ("relay", true)] {
                let answer = canister.query(method);
                assert_eq!(read_certificate(&answer), looks, "{method} at {level}");
                assert_eq!(answer.outcome() == Outcome::Hit, hits && level != Tracking::Off);
                assert!(answer.reply().is_ok() && !answer.outlived_update());
            }
        };
        let [before, after] = [&first, &restarted].map(canister);

        ask(before, false);
        ask(before, true);
        assert!(read_certificate(&before.query_number("relay", 1)), "at `full` its sub-call hits");
        first.save_cache(&path).unwrap();
        restarted.load_cache(&path).unwrap();
        ask(after, true);
    }
}
