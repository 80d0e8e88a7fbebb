//! A long trace, streamed to `replica run`.

use std::io::{self, BufWriter, Write};
use std::process::Stdio;
use std::time::Instant;

use benches::{command, report, resident, workload};

use crate::mebibytes;

/// Of each 1,000 steps, one is an update, ten move the time, and the rest are queries.
fn write_trace(mut out: impl Write, steps: usize) -> io::Result<()> {
    writeln!(out, r#"{{"install": "store", "wasm": {:?}}}"#, test_canisters::path("store"))?;
    writeln!(out, r#"{{"update": "store", "method": "fill", "arg": "(10000, 256)"}}"#)?;
    for (step, key) in (2..steps).zip(workload::zipf(1)) {
        let key = format_args!(r#"\"key-{key:08}\""#);
        match step % 1_000 {
            0 => writeln!(
                out,
                r#"{{"update": "store", "method": "put", "arg": "({key}, blob \"{step}\")"}}"#
            ),
            1..=10 => writeln!(out, r#"{{"advance": "1s"}}"#),
            _ => writeln!(out, r#"{{"query": "store", "method": "get", "arg": "({key})"}}"#),
        }?;
    }
    out.flush()
}

pub fn measure(steps: usize) {
    let mut command = command::replica();
    command.args(["run", "-", "--module-cache", "off"]).stdin(Stdio::piped()).stdout(Stdio::null());
    let (mut replica, start) = (command.spawn().expect("it starts"), Instant::now());
    let mut input = replica.stdin.take().expect("it is piped");
    write_trace(BufWriter::new(&mut input), steps).expect("it reads to the end");
    // Its status goes when it ends, and by now it has at most a pipe's worth of steps left.
    let peak = resident::status(replica.id(), "VmHWM");
    drop(input);
    assert!(replica.wait().expect("it was started").success());
    report(
        &format!("A trace of {steps} steps"),
        format!("{:.1?}; peak RSS {}", start.elapsed(), mebibytes(peak)),
    );
}
