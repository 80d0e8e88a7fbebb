//! Writes that change some answers, and drop the entries of all the others too.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use candid::Principal;
use host_runtime::Writer;

use super::{Canister, Finding, Findings, Lint, matters};
use crate::explain::study::Study;
use crate::explain::tally::{Method, Misses};
use crate::terminal::{counted, escaped, grouped, percent};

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
        !writers.contains(&Writer::System) && !writers.iter().all(|it| explained.contains(it))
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
    let writers = listed(writers.iter().map(|(writer, _)| writer.to_string()).collect());

    let mut evidence: Vec<_> = queries.iter().take(MAX_NAMED).map(Dropped::evidence).collect();
    if let Some(others @ [_, ..]) = queries.get(MAX_NAMED..) {
        let names = listed(others.iter().map(|query| format!("`{}`", query.name)).collect());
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

/// `a, b and c`, or `a, b, c, d and 5 more`.
fn listed(mut names: Vec<String>) -> String {
    if names.len() > MAX_NAMED + 1 {
        let more = names.split_off(MAX_NAMED).len();
        names.push(format!("{more} more"));
    }
    let last = names.pop().unwrap_or_default();
    if names.is_empty() { last } else { format!("{} and {last}", names.join(", ")) }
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
