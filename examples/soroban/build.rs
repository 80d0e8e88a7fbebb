//! Compiles the token contract to Wasm. It has no dependencies, so one call of `rustc` does that.

use std::env::var;
use std::process::Command;

fn main() {
    println!("cargo::rerun-if-changed=contract/token.rs");
    let status = Command::new(var("RUSTC").unwrap())
        .args(["contract/token.rs", "--edition=2024", "--crate-type=cdylib", "-Dwarnings"])
        // Soroban accepts only the first version of Wasm.
        .args(["--target=wasm32-unknown-unknown", "-Ctarget-cpu=mvp"])
        .args([
            "-Copt-level=s",
            "-Cpanic=abort",
            "-Cstrip=symbols",
            "-Clink-arg=-zstack-size=16384",
        ])
        .args(["--out-dir", &var("OUT_DIR").unwrap()])
        .status()
        .unwrap();
    assert!(status.success(), "the contract needs `rustup target add wasm32-unknown-unknown`");
}
