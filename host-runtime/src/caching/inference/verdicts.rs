//! Decides which methods have enough evidence to be declared.

use std::collections::BTreeMap;

use super::link::{MIN_EVIDENCE, Rule};
use super::subject::{Subject, WriterRecord};
use super::writes::is_task;
use crate::ic::ic0::Input;
use crate::ic::tags::MAX_TAGS_PER_METHOD;
use crate::message::Writer;

/// It takes this many runs to believe that a writer changes no answer at all.
pub const MIN_IDLE_EVIDENCE: u64 = 20;

/// Each `Err` says why a method stays undeclared.
pub struct Verdicts {
    /// In the order of [`Subject::queries`].
    pub queries: Vec<Result<(), String>>,
    /// For each writer, its rule for each query that it can change.
    pub writers: BTreeMap<Writer, Result<BTreeMap<usize, Rule>, String>>,
}

impl Verdicts {
    pub fn new(subject: &Subject) -> Self {
        let queries: Vec<_> =
            (0..subject.queries.len()).map(|it| judge_query(subject, it)).collect();
        let writers = subject.writers.iter().map(|(writer, record)| {
            let rules = judge_writer(writer, record).and_then(|()| rules(record, &queries));
            (writer.clone(), rules)
        });
        Self { writers: writers.collect(), queries }
    }

    pub fn declared_queries(&self) -> impl Iterator<Item = usize> {
        (0..self.queries.len()).filter(|query| self.queries[*query].is_ok())
    }

    /// Takes a query's declaration back, and with it the tags that are there for that query.
    pub fn withdraw(&mut self, query: usize, reason: String) {
        self.queries[query] = Err(reason);
        self.writers.values_mut().flatten().for_each(|rules| _ = rules.remove(&query));
    }
}

fn judge_query(subject: &Subject, position: usize) -> Result<(), String> {
    let query = &subject.queries[position];
    let mut links = subject.writers.values().filter_map(|writer| writer.links.get(&position));
    let has_changed = links.any(|link| link.has_change());
    let reason = match query.uncovered_input {
        Some(Input::Certificate) => "it reads the certificate, which tags do not cover",
        Some(Input::Version) => "it reads the canister's version, which every update changes",
        Some(_) => "it reads the instruction counter, which any update can change",
        None if query.replies < 2 * MIN_EVIDENCE => {
            "too few of the calls that were tried got a reply"
        }
        None if has_changed || !query.has_arguments => return Ok(()),
        // The arguments that matter may be none of those that were tried.
        None if query.samples.offered < MIN_EVIDENCE => {
            "no answer was seen to change, and the trace has too few calls to show its real arguments"
        }
        None if !query.replies_differ => "every argument that was tried got the same answer",
        None => return Ok(()),
    };
    Err(reason.to_owned())
}

/// A write that has only failed or idled so far is declared too. When it does more, it takes another path.
fn judge_writer(writer: &Writer, record: &WriterRecord) -> Result<(), String> {
    let WriterRecord { calls, trials, effective_trials: effective, .. } = *record;
    let is_idle = trials >= MIN_IDLE_EVIDENCE && (is_task(writer) || effective == 0);
    let reason = if calls == 0 {
        "it never ran in the part of the trace that was learned from".to_owned()
    } else if effective < MIN_EVIDENCE && !is_idle {
        format!(
            "it succeeded and changed an answer in {effective} of {calls} runs, and {MIN_EVIDENCE} are needed"
        )
    } else if record.paths.tried().0.is_empty() {
        "its module is too complex for the build that notes the paths through it".to_owned()
    } else {
        return Ok(());
    };
    Err(reason)
}

fn rules(
    record: &WriterRecord,
    queries: &[Result<(), String>],
) -> Result<BTreeMap<usize, Rule>, String> {
    let declared = (0..queries.len()).filter(|query| queries[*query].is_ok());
    let rules =
        declared.map(|query| (query, record.links.get(&query).map_or(Rule::All, |it| it.rule())));
    let rules: BTreeMap<_, _> = rules.filter(|(_, rule)| !matches!(rule, Rule::None)).collect();
    let tags = |rule: &Rule| if let Rule::Where(conditions) = rule { conditions.len() } else { 1 };
    match rules.values().map(tags).sum::<usize>() <= MAX_TAGS_PER_METHOD {
        true => Ok(rules),
        false => Err(format!("it would need more than {MAX_TAGS_PER_METHOD} tags")),
    }
}
