//! The first use of a large module, with nothing compiled yet.

use std::fmt::Write;
use std::fs;
use std::process::Stdio;
use std::sync::LazyLock;

use benches::canisters::{self, replica, user};
use benches::{Target, command, report_ratio, slow_race, time};
use host_runtime::{Install, Module, Tracking};
use wasm_encoder::{CustomSection, Section};

use crate::large::enlarged;
use crate::peers::config;

const BLOCKS: usize = 100;

static LEDGER: LazyLock<Vec<u8>> = LazyLock::new(|| enlarged("ledger").expect("it is valid"));

pub fn first_install() {
    let mut installs = 0_u32;
    let mut install = || {
        // A process compiles a module only once, so each round needs one with another hash.
        let mut wasm = LEDGER.clone();
        installs += 1;
        CustomSection { name: "round".into(), data: installs.to_le_bytes()[..].into() }
            .append_to(&mut wasm);
        let replica = replica(Tracking::Environment);
        time(1, || {
            let install = Install::new(&Module::new(&wasm).expect("it is valid"));
            replica.install(&install.arg(canisters::ledger_arg(1))).expect("it installs")
        })
    };
    let compile = |has_fuel| {
        let (engine, wasm) =
            (wasmtime::Engine::new(&config(has_fuel)).expect("it is valid"), &*LEDGER);
        time(1, || wasmtime::Module::new(&engine, wasm).expect("it compiles"))
    };
    let times =
        slow_race("cold-install", [&mut install, &mut || compile(true), &mut || compile(false)]);
    if let Some([install, metered, bare]) = times {
        Target::AtMost(1.1).compare(
            "A first install of a ledger with 2 MiB of code, against wasmtime compiling it with fuel",
            &install,
            &metered,
        );
        report_ratio("The same against compiling it with no metering", &install, &bare);
    }
}

pub fn explain() {
    let owner = format!(r#"record {{ owner = principal \"{}\" }}"#, user(0));
    let balance = format!(r#""method": "icrc1_balance_of", "arg": "({owner})""#);
    let init = hex::encode(canisters::ledger_arg(1));
    explain_against_run("ledger", &format!(r#", "arg_hex": "{init}""#), &balance, "that ledger");
    // At `full`, this query makes the host compile the shadow build too.
    let filter = r#""method": "open_offers""#;
    explain_against_run("offers", "", filter, "2 MiB of code that filters by expiry");
}

fn explain_against_run(canister: &str, init: &str, query: &str, subject: &str) {
    let folder = LazyLock::new(|| {
        let mut trace = format!(r#"{{"install": "it", "wasm": "large.wasm"{init}}}"#);
        for _ in 0..BLOCKS {
            _ = write!(trace, "\n{{\"query\": \"it\", {query}}}\n{{\"advance\": \"1s\"}}");
        }
        let folder = tempfile::tempdir().expect("there is a place for it");
        let files =
            [("large.wasm", enlarged(canister).expect("it is valid")), ("trace", trace.into())];
        for (name, bytes) in files {
            fs::write(folder.path().join(name), bytes).expect("there is room");
        }
        folder
    });
    let cold = |verb: &str| {
        let mut command = command::replica();
        command.arg(verb).arg(folder.path().join("trace")).args(["--module-cache", "off"]);
        time(1, || assert!(command.stdout(Stdio::null()).status().expect("it starts").success()))
    };
    let name = format!("cold-explain-{canister}");
    if let Some([explain, run]) = slow_race(&name, [&mut || cold("explain"), &mut || cold("run")]) {
        let measure = format!("A cold `explain` of {subject}, against a cold `run`");
        Target::AtMost(1.3).compare(&measure, &explain, &run);
    }
}
