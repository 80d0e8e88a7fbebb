//! Any line of a trace runs or is refused, and gets the same current answer at `off` and `full`.

#![no_main]

use std::io::Cursor;
use std::sync::LazyLock;

use host_runtime::Tracking;
use libfuzzer_sys::fuzz_target;
use replica_fuzz::{BOARD, small_replica};
use replica_trace::steps::{Files, Reader, Served};
use replica_trace::{Effect, Runner};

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
    let [off, full] =
        [Tracking::Off, Tracking::Full].map(|level| small_replica().tracking(level).build());
    let [reference, cached] = [&off, &full].map(|replica| {
        let trace = Cursor::new([INSTALL, input].concat());
        Runner::new(Reader::new("input", trace, None, Files::Embedded(&*FILES)), replica)
    });

    for both in reference.zip(cached) {
        match both {
            (Ok(truth), Ok(ran)) => {
                let may_differ = matches!(&ran.effect, Effect::Answered(Some(answer))
                    if truth.effect.reply().is_none() || Served::of(Some(answer)) == Served::Stale);
                assert!(may_differ || ran.effect.reply() == truth.effect.reply(), "{}", ran.text);
            }
            (truth, ran) => assert_eq!(truth.is_ok(), ran.is_ok()),
        }
    }
});
