//! Any line of a trace runs or is refused, and gets the same current answer at `off` and `full`.

#![no_main]
#![allow(dead_code, unused_imports, reason = "the CLI's modules do more than is fuzzed")]

#[path = "../../replica-cli/src/interface/mod.rs"]
mod interface;
#[path = "../../replica-cli/src/terminal/mod.rs"]
mod terminal;
#[path = "../../replica-cli/src/trace/mod.rs"]
mod trace;

use std::sync::LazyLock;

use host_runtime::Tracking;
use libfuzzer_sys::fuzz_target;
use replica_fuzz::{BOARD, file, small_replica};

use crate::trace::{Effect, Files, Reader, Runner, Served};

const INSTALL: &[u8] =
    b"{\"install\": \"board\", \"wasm\": \"board.wat\", \"candid\": \"board.did\"}\n";

/// The only files that an input can name.
static FILES: LazyLock<[(&str, &[u8]); 4]> = LazyLock::new(|| {
    [
        ("board.wat", BOARD.bytes()),
        ("board.did", include_bytes!("../../replica-cli/tests/samples/board.did")),
        ("board.toml", include_bytes!("../../replica-cli/tests/samples/board.toml")),
        ("player.txt", include_bytes!("../../replica-cli/tests/samples/player.txt")),
    ]
});

fuzz_target!(|input: &[u8]| {
    let file = file(&[INSTALL, input].concat());
    let (mut reader, _) = Reader::open(file.path()).unwrap();
    let [off, full] =
        [Tracking::Off, Tracking::Full].map(|level| small_replica().tracking(level).build());
    let mut reference = Runner::new(&off, Files::Embedded(&*FILES));
    let mut cached = Runner::new(&full, Files::Embedded(&*FILES));

    while let Ok(Some(line)) = reader.next_step() {
        match (reference.run(&line), cached.run(&line)) {
            (Ok(truth), Ok(ran)) => {
                let may_differ = matches!(&ran.effect, Effect::Answered(Some(answer))
                    if truth.effect.reply().is_none() || Served::of(Some(answer)) == Served::Stale);
                assert!(may_differ || ran.effect.reply() == truth.effect.reply(), "{line}");
            }
            (truth, ran) => assert_eq!(truth.is_ok(), ran.is_ok(), "{line}"),
        }
    }
});
