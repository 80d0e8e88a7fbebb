//! Writes that change some answers, and drop the entries of all the others too.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use host_runtime::Writer;

use super::{Canister, Finding, Findings, Lint, command, matters};
use crate::explain::study::Study;
use crate::explain::tally::{Method, Misses};
use crate::terminal::{counted, grouped, listed, percent};

const MAX_NAMED: usize = 4;
const HELP: &str = "on the IC any write drops all of a canister's entries, and there are no tags. \
    There, move constant or rarely changing queries to a quieter canister, or batch the writes";

/// The misses of one query after writes.
struct Dropped<'a> {
    name: &'a str,
    method: &'a Method,
    same: Misses,
    changed: u64,
}

/// `explained` are the writers that another finding speaks of.
pub fn find(
    study: &Study,
    canister: &Canister<'_>,
    explained: &BTreeSet<&Writer>,
    trace: Option<&Path>,
    findings: &mut Findings,
) {
    // No tag outlasts a change of code or settings.
    let counts = |writers: &[Writer]| {
        let is_unclear =
            |it| explained.contains(it) || study.ic.writers.is_failing(canister.id, it);
        !writers.contains(&Writer::System) && !writers.iter().all(is_unclear)
    };
    let (mut queries, mut blame) = (Vec::new(), BTreeMap::<&Writer, u64>::new());
    for &(name, method) in &canister.methods {
        let misses = || method.dropped_by.iter().filter(|(writers, _)| counts(writers));
        let same: Misses = misses().map(|(_, split)| split.same).sum();
        let changed = misses().map(|(_, split)| split.changed.count).sum();
        if same.count > changed && matters(same, method.tally.calls) {
            queries.push(Dropped { name, method, same, changed });
            for (writers, split) in misses() {
                writers.iter().for_each(|it| *blame.entry(it).or_default() += split.same.count);
            }
        }
    }
    let same: Misses = queries.iter().map(|query| query.same).sum();
    let calls = canister.methods.iter().map(|(_, method)| method.tally.calls).sum();
    if !matters(same, calls) {
        return;
    }
    for query in &queries {
        findings.save(canister.id, query.name, query.same.instructions);
    }

    queries.sort_by_key(|query| Reverse(query.same.count));
    let mut writers: Vec<_> = blame.into_iter().filter(|(it, _)| !explained.contains(it)).collect();
    writers.sort_by_key(|(_, misses)| Reverse(*misses));
    let (name, drops) =
        (study.name(canister.id), if writers.len() == 1 { "drops" } else { "drop" });
    let writers = listed(writers.iter().map(|(writer, _)| writer.to_string()));

    let mut evidence: Vec<_> = queries.iter().take(MAX_NAMED).map(Dropped::evidence).collect();
    if let Some(others @ [_, ..]) = queries.get(MAX_NAMED..) {
        let names = listed(others.iter().map(|query| format!("`{}`", query.name)));
        evidence.push(format!("it is the same with {names}"));
    }
    let kept: u64 = queries.iter().map(|it| it.method.kept_by_tags.min(it.same.count)).sum();
    let gain = same.count - kept;
    if kept > 0 {
        let kept = counted(kept, "hit", "hits");
        evidence.push(format!("on this host, the canister's tags gain {kept} already"));
    }
    let by_read_sets: u64 = queries.iter().map(|it| it.method.tally.gained_by_read_sets()).sum();
    if by_read_sets > 0 {
        let hits = counted(by_read_sets, "hit", "hits");
        evidence.push(format!("on this host, --read-sets gains {hits}, with no tags"));
    }
    if gain > 0 {
        evidence.push(format!(
            "on this host, tags would gain up to {}{}, which is {} of the canister's queries",
            counted(gain, "hit", "hits"),
            if kept > 0 { " more" } else { "" },
            percent(gain as f64 / calls as f64),
        ));
    }
    let message = format!("{writers} {drops} entries of `{name}` whose answers stay the same");
    findings.list.push(Finding {
        evidence,
        hits_gained_by_tags: Some(gain),
        command: trace.filter(|_| gain > 0).and_then(|trace| command(study, canister.id, trace)),
        ..Finding::new(Lint::BusyWriter, name, message, HELP, same)
    });
}

impl Dropped<'_> {
    fn evidence(&self) -> String {
        let same = match self.changed {
            0 => "every time".to_owned(),
            _ => format!("{} times", grouped(self.same.count)),
        };
        format!(
            "{} of {} calls to `{}` missed after a write, with the same answer {same}",
            grouped(self.same.count + self.changed),
            grouped(self.method.tally.calls),
            self.name,
        )
    }
}
