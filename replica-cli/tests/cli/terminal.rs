use std::io::Write;
use std::process::Stdio;

use serde_json::json;

use crate::folder::{Ended, Folder, INSTALL, SCORE};

const HOSTILE: &str = "\u{1b}[2J\u{9b}\u{202e}\r\u{7}";

fn sending(method: &str, text: &str) -> String {
    json!({"query": "board", "method": method, "arg_hex": hex::encode(text)}).to_string()
}

#[test]
fn a_miss_logs_and_a_note_says_that_a_hit_does_not() {
    let shout = sending("shout", "hello");

    let ended = Folder::new().run(&[INSTALL, &shout, &shout], &[]);

    let note = "note: a cache hit executes nothing, so it logs nothing";
    assert_eq!(ended.stderr, format!("{note}\nlog: trace.jsonl:2: board: hello\n"));
}

#[test]
fn text_from_canisters_and_traces_cannot_steer_the_terminal() {
    let folder = Folder::new();
    let method = json!({"query": "board", "method": HOSTILE, "expect": "()"}).to_string();
    let steps = [INSTALL, &sending("shout", HOSTILE), &sending("fail", HOSTILE), &method];
    let bad_field = json!({"advance": "1s", HOSTILE: 1}).to_string();

    for ended in [
        folder.run(&steps, &["--json"]),
        folder.explain(&steps, &[]),
        folder.run(&[&bad_field], &[]),
    ] {
        let all = ended.stdout + &ended.stderr;
        assert!(all.contains("\\u{1b}[2J"), "{all}");
        assert!(!all.contains(['\u{1b}', '\u{9b}', '\u{202e}', '\r', '\u{7}']), "{all:?}");
    }
}

#[test]
fn json_keeps_the_text_that_it_escapes() {
    let records = Folder::new().run(&[INSTALL, &sending("fail", HOSTILE)], &["--json"]).records();

    assert!(records[0]["reject"]["message"].as_str().unwrap().contains(HOSTILE));
}

#[test]
fn no_color_wins_over_a_request_for_colour() {
    let folder = Folder::empty();
    let mut command = folder.command(&["run", "absent"]);

    assert!(Ended::of(command.env("CLICOLOR_FORCE", "1")).stderr.contains('\u{1b}'));
    assert!(!Ended::of(command.env("NO_COLOR", "1")).stderr.contains('\u{1b}'));
}

#[test]
fn a_closed_pipe_ends_the_run_quietly() {
    let folder = Folder::new();
    let mut command = folder.command(&["run", "-", "--json"]);
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    drop(child.stdout.take());

    // Standard input stays open, so only the closed pipe can end the run. A child that another
    // test is starting can hold the pipe open for a moment.
    let mut steps = child.stdin.take().unwrap();
    writeln!(steps, "{INSTALL}").unwrap();
    while writeln!(steps, "{SCORE}").is_ok() {}

    let output = child.wait_with_output().unwrap();
    assert_eq!((output.status.code(), &*output.stderr), (Some(0), &b""[..]));
}

#[test]
fn each_command_has_help_with_examples_and_completions() {
    let folder = Folder::empty();

    for command in ["run", "demo", "explain"] {
        folder
            .replica(&[command, "--help"])
            .exits(0)
            .prints(&format!("Examples:\n  replica {command}"));
        folder.replica(&["completions", "bash"]).exits(0).prints(command);
    }
}
