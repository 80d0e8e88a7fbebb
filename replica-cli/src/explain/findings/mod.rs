//! What a developer could change, each with its evidence.

mod idle_writer;
mod method;

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fmt;

use candid::Principal;
use clap::ValueEnum;
use serde::Serialize;

use super::place::Place;
use super::study::Study;

/// Less often than this is chance, not a pattern.
const MIN_MISSES: u64 = 3;

#[derive(Clone, Copy, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Lint {
    /// Time or balance drops an entry again and again, and the answer stays the same
    NeedlessRead,
    /// The answer changes with every block
    ClockInReply,
    /// A timer, heartbeat or update drops entries and changes no answer
    IdleWriter,
    /// Nearly every call is the first with its caller and argument
    KeysNeverRepeat,
    /// The cache cannot hold the reply
    ReplyTooLarge,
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
    pub reads: Vec<Place>,
    /// TOML that would spare the entries on this host.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tags_file: Option<String>,
    pub avoidable_instructions: u64,
}

#[derive(Default)]
pub struct Findings {
    /// The largest saving first.
    pub list: Vec<Finding>,
    /// The instructions that fixing them would save each method.
    pub savings: BTreeMap<(Principal, String), u64>,
}

pub fn find(study: &Study) -> Findings {
    let mut findings = Findings::default();
    for (id @ (canister, name), method) in &study.methods {
        let subject = method::Subject { study, canister: *canister, name, method };
        for finding in subject.findings() {
            *findings.savings.entry(id.clone()).or_default() += finding.avoidable_instructions;
            findings.list.push(finding);
        }
    }
    idle_writer::find(study, &mut findings);
    findings.list.sort_by_key(|finding| Reverse(finding.avoidable_instructions));
    findings
}
