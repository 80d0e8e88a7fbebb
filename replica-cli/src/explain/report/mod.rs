//! The result of a study. Its fields are those of `--json`.

mod chart;
mod html;
mod text;

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::path::Path;

use itertools::Itertools;
use serde::Serialize;

pub use self::html::{PAGE_START, html};
pub use self::text::text;
use super::findings::{self, Finding};
use super::read_sets::{self, ReadSets};
use super::read_site::ReadSite;
use super::replacement::Replaced;
use super::study::{ProbeRecipe, Study};
use super::tally::{Method, Misses, Tally};
use super::timeline::Span;

/// Where the calls came from.
pub enum Origin {
    Trace,
    Replaced(Replaced),
    Probe(ProbeRecipe),
}

#[derive(Serialize)]
pub struct Report {
    input: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    probe: Option<ProbeRecipe>,
    #[serde(skip_serializing_if = "Option::is_none")]
    replaced: Option<Replaced>,
    pub total: Figures,
    /// The largest saving first.
    methods: Vec<MethodReport>,
    /// The names of the queries that are not counted.
    left_out: Vec<String>,
    pub findings: Vec<Finding>,
    pub failed: u64,
    /// The writers whose own calls were mostly rejected.
    failing_writers: Vec<String>,
    crowded_out: u64,
    #[serde(skip)]
    timeline: Vec<Span>,
}

#[derive(Serialize)]
struct MethodReport {
    canister: String,
    method: String,
    #[serde(flatten)]
    figures: Figures,
    avoidable_instructions: u64,
    reads: Vec<ReadSite>,
    #[serde(skip_serializing_if = "Option::is_none")]
    read_sets: Option<ReadSets>,
}

/// The misses are those on the IC.
#[derive(Serialize)]
pub struct Figures {
    calls: u64,
    rejects: u64,
    pub hit_ratio: HitRatios,
    /// On the IC, if no reject counts as a hit.
    pub replied_hit_ratio: f64,
    ceiling: f64,
    full_ceiling: f64,
    misses: BTreeMap<&'static str, u64>,
    miss_instructions: u64,
    miss_ns: u64,
}

#[derive(Serialize)]
pub struct HitRatios {
    pub ic: f64,
    untracked: f64,
    environment: f64,
    full: f64,
    read_sets: f64,
}

impl Figures {
    fn new(tally: &Tally) -> Self {
        let share = |count: u64| count as f64 / tally.calls.max(1) as f64;
        let [ic, _off, untracked, environment, full, read_sets] = tally.hits.map(share);
        let misses = || tally.causes.iter().map(|(cause, split)| (cause.as_str(), split.all()));
        Self {
            calls: tally.calls,
            rejects: tally.rejects,
            replied_hit_ratio: share(tally.replied_hits),
            hit_ratio: HitRatios { ic, untracked, environment, full, read_sets },
            ceiling: share(tally.possible_hits),
            full_ceiling: share(tally.possible_shared_hits),
            misses: misses().map(|(cause, misses)| (cause, misses.count)).collect(),
            miss_instructions: misses().map(|it| it.1).sum::<Misses>().instructions,
            miss_ns: tally.miss_nanoseconds,
        }
    }

    pub fn has_reply(&self) -> bool {
        self.rejects < self.calls
    }

    /// In the order of [`SHARES`].
    fn shares(&self) -> [f64; 7] {
        let HitRatios { ic, untracked, environment, full, read_sets } = self.hit_ratio;
        [ic, self.ceiling, untracked, environment, read_sets, full, self.full_ceiling]
    }

    /// `time 99, cold 1`.
    fn causes(&self) -> String {
        let mut causes: Vec<_> = self.misses.iter().collect();
        causes.sort_by_key(|(_, count)| Reverse(**count));
        let causes = causes
            .iter()
            .map(|(cause, count)| format!("{cause} {}", crate::terminal::grouped(**count)));
        causes.collect::<Vec<_>>().join(", ")
    }
}

const SHARES: [&str; 7] =
    ["IC", "ceiling", "untracked", "environment", "+ read sets", "full", "full's ceiling"];

impl Report {
    pub fn new(input: &Path, study: &Study, origin: Origin) -> Self {
        let findings = findings::find(study, matches!(origin, Origin::Trace).then_some(input));
        let (probe, replaced) = match origin {
            Origin::Trace => (None, None),
            Origin::Replaced(replaced) => (None, Some(replaced)),
            Origin::Probe(probe) => (Some(probe), None),
        };
        let mut read_sets = read_sets::by_method(study);
        let describe = |(id @ (canister, name), method): (&(_, String), &Method)| MethodReport {
            canister: study.name(*canister),
            method: name.clone(),
            figures: Figures::new(&method.tally),
            avoidable_instructions: findings.savings.get(id).copied().unwrap_or(0),
            reads: ReadSite::list(study, method, |_| true),
            read_sets: read_sets.remove(id),
        };
        let mut methods: Vec<_> = study.methods.iter().map(describe).collect();
        methods.sort_by_key(|method| {
            Reverse((method.avoidable_instructions, method.figures.miss_instructions))
        });
        Self {
            input: input.display().to_string(),
            probe,
            replaced,
            total: Figures::new(&study.total),
            methods,
            left_out: study.left_out.iter().cloned().collect(),
            findings: findings.list,
            failed: study.failed,
            failing_writers: study
                .ic
                .writers
                .failing()
                .map(|(id, writer)| format!("{writer} of `{}`", study.name(id)))
                .sorted()
                .collect(),
            crowded_out: study.crowded_out,
            timeline: study.timeline.spans.clone(),
        }
    }

    /// Of every query that was seen, whether it is counted or not.
    pub fn query_names(&self) -> Vec<&str> {
        let skipped = self.probe.iter().flat_map(|probe| &probe.not_exercised).map(|it| &it.method);
        let counted = self.methods.iter().map(|method| &method.method);
        counted.chain(skipped).chain(&self.left_out).map(String::as_str).collect()
    }

    /// A method's name, with its canister's if there are several.
    fn label(&self) -> impl Fn(&MethodReport) -> String {
        let is_alone = self.methods.windows(2).all(|pair| pair[0].canister == pair[1].canister);
        move |method| {
            if is_alone {
                method.method.clone()
            } else {
                format!("{}.{}", method.canister, method.method)
            }
        }
    }
}
