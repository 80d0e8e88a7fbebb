//! The `replica` command, for benchmarks that run it as a process.

use std::env;
use std::process::Command;

/// `$REPLICA`, or else a release build of this checkout.
pub fn replica() -> Command {
    Command::new(env::var_os("REPLICA").unwrap_or_else(|| {
        let build = ["build", "--release", "--package", "replica-cli"];
        assert!(Command::new(env!("CARGO")).args(build).status().expect("it starts").success());
        let benchmark = env::current_exe().expect("it has a path");
        benchmark.parent().expect("it is in `release/deps`").with_file_name("replica").into()
    }))
}
