//! Key and range reads on a synthetic key-value chain: the hit ratio, and the time of a hit.

mod chain;
mod pages;
mod token;

use std::process::ExitCode;

fn main() -> ExitCode {
    let mut criterion = benches::criterion();
    let wrong_answers = token::hit_ratios();
    pages::hit_times(&mut criterion);
    criterion.final_summary();
    if wrong_answers == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
