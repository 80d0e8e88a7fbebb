//! Modules that no instance runs take none of the process's memory mappings.

use host_runtime::{Replica, Tracking};

use crate::fixture::*;

/// Well above the 256 builds that stay mapped, and those that other tests are running.
const MODULES: u64 = 900;

/// Of machine code, and not of a file.
fn executable_mappings() -> u64 {
    let maps = std::fs::read_to_string("/proc/self/maps").unwrap();
    maps.lines().filter(|line| line.contains(" r-xp ") && !line.contains('/')).count() as u64
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "it reads /proc")]
fn the_code_of_old_states_is_unmapped_and_still_runs() {
    let version = |number: u64| {
        let body = format!(
            r#"(func (export "canister_update version") (call $answer (i64.const {number})))
            (func (export "canister_query is_late")
                (i64.store (i32.const 64) (call $time))
                (call $answer (i64.extend_i32_u (i64.gt_u (i64.load (i32.const 64)) (i64.const {})))))"#,
            START + 1_000 + number
        );
        wat("", &body)
    };
    let replica = at(Tracking::Full);
    let canister = Canister::new(&replica, &version(0));
    // This compiles a shadow build, which has to come back too.
    canister.query("is_late");
    let mut states: Vec<Replica> = Vec::new();
    for number in 1..MODULES {
        states.push(replica.fork());
        replica.reinstall(canister.id, &version(number)).unwrap();
    }

    assert!(executable_mappings() < MODULES * 2 / 3, "{} are mapped", executable_mappings());
    for (state, version) in states.iter().zip(0..) {
        assert_eq!(number(&Canister { replica: state, ..canister }.update("version", ())), version);
    }
    assert!(executable_mappings() < MODULES * 2 / 3, "{} are mapped", executable_mappings());
    let first = Canister { replica: &states[0], ..canister };
    assert_eq!(number(&first.query("is_late")), 0);
    first.replica.advance(NANOSECOND).unwrap();
    assert!(first.outcome("is_late").is_hit());
}
