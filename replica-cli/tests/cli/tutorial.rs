//! Runs the `console` blocks of the tutorial. `BLESS=1` writes their output back.

use std::path::Path;
use std::{env, fs};

use crate::folder::{Ended, Folder};

const OPENING: &str = "```console\n";

#[test]
fn the_tutorial_shows_what_its_commands_print() {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs/developer/tuning-a-canister.md");
    let written = fs::read_to_string(&path).unwrap();
    let folder = Folder::empty();
    folder.write("event.wasm", test_canisters::wasm("event-debuginfo"));

    let mut parts = written.split(OPENING);
    let mut current = parts.next().unwrap().to_owned();
    for part in parts {
        let (block, prose) = part.split_once("```").unwrap();
        current += OPENING;
        for command in block.lines().filter_map(|line| line.strip_prefix("$ ")) {
            current += &format!("$ {command}\n{}", output(&folder, command));
        }
        current += &format!("```{prose}");
    }

    if env::var_os("BLESS").is_some() {
        fs::write(path, &current).unwrap();
    } else {
        for (written, current) in stable_lines(&written).iter().zip(stable_lines(&current)) {
            assert_eq!(*written, current, "run this test with BLESS=1");
        }
    }
    assert!(current.contains("warning[needless-read]") && current.contains("No findings"));
}

fn output(folder: &Folder, command: &str) -> String {
    let script = format!("replica() {{ \"$0\" \"$@\"; }}; {{ {command}\n}} 2>&1");
    Ended::of(folder.program("bash").args(["-c", &script, env!("CARGO_BIN_EXE_replica")])).stdout
}

/// Leaves out what depends on the machine or the compiler: times, instructions and inlining.
fn stable_lines(text: &str) -> Vec<String> {
    let stable = |line: &str| {
        let mut words: Vec<_> = line.split_whitespace().collect();
        match *words {
            ["from", ..] => return None,
            ["-->", _, "at", _] => drop(words.remove(1)),
            [_, _, "ns" | "µs" | "ms" | "s", _, _, ..] => drop(words.drain(1..5)),
            _ => {}
        }
        Some(words.join(" "))
    };
    text.lines().filter_map(stable).collect()
}
