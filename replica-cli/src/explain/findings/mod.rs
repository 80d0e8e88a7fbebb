//! What a developer could change, each with its evidence.

mod busy_writer;
mod idle_writer;
mod method;

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;

use candid::Principal;
use clap::ValueEnum;
use serde::Serialize;

use super::read_site::ReadSite;
use super::study::Study;
use super::tally::{Method, Misses};
use crate::terminal::escaped;

/// Less often than this is chance, not a pattern.
const MIN_MISSES: u64 = 3;
/// A finding explains at least one call in this many.
const MIN_SHARE: u64 = 20;

#[derive(Clone, Copy, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Lint {
    /// Time or balance drops an entry again and again, and the answer stays the same
    NeedlessRead,
    /// The answer changes with every block
    ClockInReply,
    /// The answer changes with every charge
    BalanceInReply,
    /// A timer, heartbeat or update drops entries and changes no answer
    IdleWriter,
    /// Writes drop entries, and most of those answers stay the same
    BusyWriter,
    /// Nearly every call is the first with its caller and argument
    KeysNeverRepeat,
    /// The cache cannot hold the reply
    ReplyTooLarge,
    /// Most calls trap, or find no such method
    FailingQuery,
}

impl fmt::Display for Lint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.to_possible_value().expect("none is skipped").get_name())
    }
}

#[derive(Serialize)]
pub struct Finding {
    pub kind: Lint,
    pub canister: String,
    /// `None` if it is about the whole canister.
    pub method: Option<String>,
    pub message: String,
    pub evidence: Vec<String>,
    pub help: String,
    pub reads: Vec<ReadSite>,
    /// The tables of a file of tags in which `replica tags` would declare a write harmless.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub harmless_writes: Vec<String>,
    /// The most hits that inferred tags would add on this host.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hits_gained_by_tags: Option<u64>,
    /// The shell command that infers them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub command: Option<String>,
    pub avoidable_instructions: u64,
}

impl Finding {
    fn new(kind: Lint, canister: String, message: String, help: &str, avoidable: Misses) -> Self {
        Self {
            kind,
            canister,
            method: None,
            message,
            evidence: Vec::new(),
            help: help.to_owned(),
            reads: Vec::new(),
            harmless_writes: Vec::new(),
            hits_gained_by_tags: None,
            command: None,
            avoidable_instructions: avoidable.instructions,
        }
    }
}

#[derive(Default)]
pub struct Findings {
    /// The largest saving first.
    pub list: Vec<Finding>,
    /// The instructions that fixing them would save each method.
    pub savings: BTreeMap<(Principal, String), u64>,
}

impl Findings {
    fn save(&mut self, canister: Principal, method: &str, instructions: u64) {
        *self.savings.entry((canister, method.to_owned())).or_default() += instructions;
    }
}

/// The queries of one canister, with their names.
struct Canister<'a> {
    id: Principal,
    methods: Vec<(&'a str, &'a Method)>,
}

fn matters(misses: Misses, calls: u64) -> bool {
    misses.count >= MIN_MISSES && misses.count * MIN_SHARE >= calls
}

/// `trace` is given if `replica tags` would learn from it what the study has seen.
pub fn find(study: &Study, trace: Option<&Path>) -> Findings {
    let (mut findings, mut canisters) = (Findings::default(), BTreeMap::<_, Vec<_>>::new());
    for ((canister, name), method) in &study.methods {
        canisters.entry(*canister).or_default().push((name.as_str(), method));
        let checks = method::Checks { study, canister: *canister, name, method };
        for finding in checks.findings() {
            findings.save(*canister, name, finding.avoidable_instructions);
            findings.list.push(finding);
        }
    }
    for (id, methods) in canisters {
        let canister = Canister { id, methods };
        let explained = idle_writer::find(study, &canister, trace, &mut findings);
        busy_writer::find(study, &canister, &explained, trace, &mut findings);
    }
    findings.list.sort_by_key(|finding| Reverse(finding.avoidable_instructions));
    findings
}

/// The command that infers the tags, unless it would fail or could not be printed as it is.
fn command(study: &Study, canister: Principal, trace: &Path) -> Option<String> {
    study.reference().module(canister)?;
    let is_printable = |text: &str| escaped(text) == text;
    let name = Some(study.name(canister))
        .filter(|name| is_printable(name) && !name.starts_with('-'))
        .filter(|name| study.canister(name.trim()).ok() == Some(canister))
        .unwrap_or_else(|| canister.to_text());
    let path = trace.to_str().filter(|path| is_printable(path))?;
    // Such a path would be taken for a flag or a subcommand.
    let is_mistakable = path.starts_with('-') && path != "-" || !path.contains(['.', '/', '-']);
    let path = if is_mistakable { format!("./{path}") } else { path.to_owned() };
    let words = shlex::try_join(["replica", "tags", &path, "--canister", &name]).ok()?;
    Some(words + " > tags.toml")
}
