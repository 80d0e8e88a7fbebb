//! Runs `replica` in a temporary folder.

use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};

pub use crate::support::Folder;

pub const INSTALL: &str = r#"{"install": "board", "wasm": "board.wat"}"#;
pub const TICK: &str = r#"{"advance": "1s"}"#;
pub const ADD: &str = r#"{"update": "board", "method": "add"}"#;
pub const SCORE: &str = r#"{"query": "board", "method": "score"}"#;

pub fn query(method: &str) -> String {
    json!({"query": "board", "method": method}).to_string()
}

/// `INSTALL`, and then `steps` that many times.
pub fn repeating<'a>(times: usize, steps: &[&'a str]) -> Vec<&'a str> {
    [vec![INSTALL], steps.repeat(times)].concat()
}

impl Folder {
    /// Adds fields to the module in `board.wat`.
    pub fn extend_board(&self, fields: &str) -> &Self {
        let board = self.read("board.wat");
        self.write(
            "board.wat",
            format!("{} {fields})", board.trim_end().strip_suffix(')').unwrap()),
        )
    }

    pub fn program(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        let modules = Path::new(env!("CARGO_TARGET_TMPDIR")).join("modules");
        command.current_dir(self.path("")).env("REPLICA_MODULE_CACHE", modules);
        command.env_remove("NO_COLOR").env_remove("CLICOLOR_FORCE");
        command
    }

    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = self.program(env!("CARGO_BIN_EXE_replica"));
        command.args(args);
        command
    }

    pub fn chromium(&self, url: &str, flags: &[&str]) -> Ended {
        let mut command = self.program(&std::env::var("CHROMIUM").unwrap_or("chromium".to_owned()));
        command.args(["--headless", "--disable-gpu", "--disable-quic", "--no-first-run"]);
        command.args(["--disable-sync", "--disable-background-networking"]);
        command.args(["--disable-component-update", "--no-proxy-server"]);
        command.arg(format!("--user-data-dir={}", self.path("profile").display()));
        // Chromium does not start as root with its sandbox on.
        if rustix::process::geteuid().is_root() {
            command.arg("--no-sandbox");
        }
        Ended::of(command.args(flags).arg(url))
    }

    pub fn replica(&self, args: &[&str]) -> Ended {
        Ended::of(&mut self.command(args))
    }

    pub fn run(&self, steps: &[&str], flags: &[&str]) -> Ended {
        self.write("trace.jsonl", steps.join("\n"))
            .replica(&[&["run", "trace.jsonl"], flags].concat())
    }

    pub fn explain(&self, steps: &[&str], flags: &[&str]) -> Ended {
        self.write("trace.jsonl", steps.join("\n"))
            .replica(&[&["explain", "trace.jsonl"], flags].concat())
    }
}

#[derive(Debug)]
pub struct Ended {
    code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Ended {
    pub fn of(command: &mut Command) -> Self {
        let output =
            command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Self {
            code: output.status.code(),
            stdout: text(output.stdout),
            stderr: text(output.stderr),
        }
    }

    #[track_caller]
    pub fn exits(&self, code: i32) -> &Self {
        assert_eq!(self.code, Some(code), "{}{}", self.stdout, self.stderr);
        self
    }

    #[track_caller]
    pub fn prints(&self, part: &str) -> &Self {
        assert!(self.stdout.contains(part), "{part:?} is not in:\n{}", self.stdout);
        self
    }

    #[track_caller]
    pub fn reports(&self, part: &str) -> &Self {
        assert!(self.stderr.contains(part), "{part:?} is not in:\n{}", self.stderr);
        self
    }

    pub fn records(&self) -> Vec<Value> {
        self.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// The last object of a command that succeeded.
    #[track_caller]
    pub fn json(&self) -> Value {
        self.exits(0).records().pop().unwrap()
    }

    /// For each query: `hit`, or else the cause.
    #[track_caller]
    pub fn outcomes(&self) -> Vec<String> {
        let outcome = |record: &Value| {
            Some(record.get("cause").or(record.get("cache"))?.as_str()?.to_owned())
        };
        self.exits(0).records().iter().filter_map(outcome).collect()
    }
}

/// One field of each object in a list.
pub fn column<'a>(list: &'a Value, field: &str) -> Vec<&'a Value> {
    list.as_array().unwrap().iter().map(|item| &item[field]).collect()
}
