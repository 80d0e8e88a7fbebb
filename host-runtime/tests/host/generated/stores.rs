//! Stores share a mark of their page where they can. Random branches and loops must lose none.

use host_runtime::Tracking;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::fixture::*;

const QUERIES: usize = 300;
const PAGE: usize = 4096;
/// The stores go to the second page and the few after it.
const PAGES: usize = 15;

/// Each condition takes the next bit of the argument.
const BIT: &str = "(i32.wrap_i64 (i64.and (local.tee $bits (i64.shr_u (local.get $bits) (i64.const 1))) (i64.const 1)))";

fn code(rng: &mut ChaCha8Rng, depth: u32) -> String {
    let statement = |rng: &mut ChaCha8Rng| {
        let label = rng.random_range(0..=depth);
        match rng.random_range(0..if depth < 3 { 12 } else { 7 }) {
            0..3 => "(i32.store (local.get $at) (i32.const 1))".to_owned(),
            3 => format!("(local.set $at (i32.const {}))", PAGE * rng.random_range(1..=PAGES)),
            4 | 5 => format!("(br_if {label} {BIT})"),
            // A loop turns only on a set bit, so it ends.
            6 => format!("(block (br_table 0 {} {BIT}))", label + 1),
            7 | 8 => format!("(block {})", code(rng, depth + 1)),
            9 => format!("(loop {})", code(rng, depth + 1)),
            10 => format!("(if {BIT} (then {}))", code(rng, depth + 1)),
            _ => format!(
                "(if {BIT} (then {}) (else {}))",
                code(rng, depth + 1),
                code(rng, depth + 1)
            ),
        }
    };
    (0..rng.random_range(2..5)).map(|_| statement(rng)).collect()
}

#[test]
fn a_query_leaves_no_store_behind() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let query = |index| {
        format!(
            r#"(func (export "canister_query {index}") (local $at i32) (local $bits i64)
                (local.set $bits (call $arg)) (local.set $at (i32.const {PAGE})) {})"#,
            code(&mut rng, 0)
        )
    };
    let queries: String = (0..QUERIES).map(query).collect();
    let sum: String = (1..=PAGES)
        .map(|page| format!("(i64.add (i64.load (i32.const {})))", page * PAGE))
        .collect();
    let body = format!(
        r#"{queries} (func (export "canister_query sum") (i64.const 0) {sum} (call $answer))"#
    );
    let replica = at(Tracking::Off);
    let canister = Canister::new(&replica, &wat("", &body));

    for index in 0..QUERIES {
        for bits in [(); 16].map(|()| rng.random()) {
            canister.query_number(&index.to_string(), bits);
            assert_eq!(number(&canister.query("sum")), 0, "query {index} with {bits}");
        }
    }
}
