//! What `replica tags` takes, beside a run of the same trace with no cache.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use benches::canisters::{ledger_arg, user};
use benches::{Target, command, report, row};
use test_canisters::{Request, forum, ledger};

use crate::mebibytes;

const ACCOUNTS: usize = 1_000;

fn write_trace(
    path: &Path,
    canister: &str,
    init: &[u8],
    traffic: impl Iterator<Item = Request>,
) -> io::Result<()> {
    let (mut out, wasm) = (BufWriter::new(File::create(path)?), test_canisters::path(canister));
    writeln!(out, r#"{{"install": "it", "wasm": {wasm:?}, "arg_hex": "{}"}}"#, hex::encode(init))?;
    for Request { is_update, method, caller, arg } in traffic {
        let (kind, arg) = (if is_update { "update" } else { "query" }, hex::encode(arg));
        writeln!(
            out,
            r#"{{"{kind}": "it", "method": "{method}", "caller": "{caller}", "arg_hex": "{arg}"}}"#
        )?;
    }
    out.flush()
}

/// The seconds that a command takes, and its peak RSS.
fn run(command: &mut Command) -> (f64, u64) {
    command.stdout(Stdio::null()).stderr(Stdio::null());
    let (mut child, start, mut peak) = (command.spawn().expect("it starts"), Instant::now(), 0);
    // The line goes when the process ends.
    let high_water = || {
        let status = fs::read_to_string(format!("/proc/{}/status", child.id())).ok()?;
        status.split_once("VmHWM:")?.1.split_whitespace().next()?.parse::<u64>().ok()
    };
    while let Some(kibibytes) = high_water() {
        peak = kibibytes << 10;
        thread::sleep(Duration::from_millis(2));
    }
    assert!(child.wait().expect("it was started").success());
    (start.elapsed().as_secs_f64(), peak)
}

pub fn measure(steps: usize) {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR"));
    let workloads: [(_, _, Box<dyn Iterator<Item = Request>>); 2] = [
        ("ledger", ledger_arg(ACCOUNTS), Box::new(ledger::traffic(1, ACCOUNTS, user))),
        ("forum", candid::encode_args(()).expect("it encodes"), Box::new(forum::traffic(1))),
    ];
    for (canister, init, traffic) in workloads {
        let trace = folder.join("tags.jsonl");
        write_trace(&trace, canister, &init, traffic.take(steps)).expect("it is written");
        let replica = |args: &[&str]| {
            let mut command = command::replica();
            run(command.args(args).arg(&trace).arg("--module-cache").arg(folder.join("modules")))
        };
        // The first run compiles the module, which would flatter the ratio.
        let [_, (plain, plain_peak)] = [(); 2].map(|()| replica(&["run", "--tracking", "off"]));
        let (inferring, peak) = replica(&["tags"]);

        let measure = format!("`replica tags` on {steps} steps of the {canister}");
        row(
            &format!("{measure}, over `run --tracking off`"),
            inferring / plain,
            Target::AtMost(20.0),
        );
        let (peak, plain_peak) = (mebibytes(peak), mebibytes(plain_peak));
        report(
            &measure,
            format!("{inferring:.1} s; peak RSS {peak}, and {plain_peak} for the run"),
        );
    }
}
