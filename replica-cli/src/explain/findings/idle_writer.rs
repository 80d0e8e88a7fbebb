//! Timers, heartbeats and updates that drop entries and change no answer.

use std::collections::{BTreeMap, BTreeSet};

use candid::Principal;
use host_runtime::{Writer, toml_key};

use super::{Canister, Finding, Findings, Lint, MIN_MISSES};
use crate::explain::study::Study;
use crate::explain::tally::{Method, Misses};
use crate::terminal::{counted, grouped};

/// Returns the writers that its findings speak of.
pub fn find<'a>(
    study: &Study,
    canister: &Canister<'a>,
    findings: &mut Findings,
) -> BTreeSet<&'a Writer> {
    let Canister { id, methods } = canister;
    let mut idle = harmless_writers(methods.iter().map(|(_, method)| *method));
    let mut explained = BTreeSet::new();
    if !idle.contains(&Writer::Heartbeat) && find_eager_heartbeat(study, canister, findings) {
        explained.insert(&Writer::Heartbeat);
    }
    idle.retain(|writer| study.ic.writers.writes(*id, writer) >= MIN_MISSES);
    let spare = |(name, method)| (name, spared(method, &idle));
    let spared: Vec<_> =
        methods.iter().copied().map(spare).filter(|(_, misses)| misses.count > 0).collect();
    let total: Misses = spared.iter().map(|(_, misses)| *misses).sum();
    if total.count < MIN_MISSES {
        return explained;
    }
    spared.iter().for_each(|(name, misses)| findings.save(*id, name, misses.instructions));
    let queries: Vec<_> = spared.iter().map(|(name, _)| *name).collect();
    let mut finding = finding(study, *id, &idle, &queries, total);
    let unjudged = methods.iter().filter(|(_, method)| method.has_unattributed_change);
    finding.evidence.extend(unjudged.map(|(name, _)| {
        format!("`{name}` did change, but it reads more than state, so it is left out")
    }));
    findings.list.push(finding);
    &explained | &idle
}

/// A heartbeat that does change answers, but on few of the blocks that it runs in. Returns whether
/// there is one.
fn find_eager_heartbeat(study: &Study, canister: &Canister<'_>, findings: &mut Findings) -> bool {
    let Canister { id, methods } = canister;
    let dropped = |method: &Method| {
        method.dropped_by.get(&[Writer::Heartbeat][..]).copied().unwrap_or_default()
    };
    let same: Misses = methods.iter().map(|(_, method)| dropped(method).same).sum();
    let changed: Misses = methods.iter().map(|(_, method)| dropped(method).changed).sum();
    if same.count < MIN_MISSES * changed.count.max(1) {
        return false;
    }
    for (name, method) in methods {
        findings.save(*id, name, dropped(method).same.instructions);
    }
    let (name, missed) = (study.name(*id), grouped(same.count + changed.count));
    let message = format!(
        "the heartbeat drops the entries of `{name}` on every block, and seldom changes an answer"
    );
    let evidence = format!(
        "{missed} calls missed after it, with the same answer {} times",
        grouped(same.count)
    );
    let help = "use a timer, which runs only when there is work to do";
    findings.list.push(Finding {
        evidence: vec![evidence],
        ..Finding::new(Lint::IdleWriter, name, message, help, same)
    });
    true
}

/// Those that no changed answer is blamed on. Where several ran before a change, the blame goes to
/// the one that a change follows most often, so a heartbeat is not blamed for every update.
fn harmless_writers<'a>(methods: impl Iterator<Item = &'a Method>) -> BTreeSet<&'a Writer> {
    let (mut seen, mut blamed) = (BTreeSet::new(), BTreeSet::new());
    for method in methods {
        let mut counts = BTreeMap::<&Writer, (u64, u64)>::new();
        for (writers, misses) in &method.dropped_by {
            for writer in writers {
                let (changed, all) = counts.entry(writer).or_default();
                *changed += misses.changed.count;
                *all += misses.all().count;
            }
        }
        let suspicion = |writer: &Writer| counts[writer].0 as f64 / counts[writer].1 as f64;
        for (writers, _) in method.dropped_by.iter().filter(|(_, misses)| misses.changed.count > 0)
        {
            let highest = writers.iter().map(suspicion).fold(0.0, f64::max);
            blamed.extend(writers.iter().filter(|writer| suspicion(writer) >= highest));
        }
        seen.extend(counts.into_keys().filter(|writer| **writer != Writer::System));
    }
    &seen - &blamed
}

/// The misses that only `idle` writers caused.
fn spared(method: &Method, idle: &BTreeSet<&Writer>) -> Misses {
    let all_idle = |writers: &[Writer]| {
        !writers.is_empty() && writers.iter().all(|writer| idle.contains(writer))
    };
    method
        .dropped_by
        .iter()
        .filter(|(writers, _)| all_idle(writers))
        .map(|(_, misses)| misses.same)
        .sum()
}

fn finding(
    study: &Study,
    canister: Principal,
    idle: &BTreeSet<&Writer>,
    queries: &[&str],
    spared: Misses,
) -> Finding {
    let name = study.name(canister);
    let writers: Vec<_> = idle.iter().map(ToString::to_string).collect();
    let (drops, changes) = if idle.len() == 1 { ("drops", "changes") } else { ("drop", "change") };
    let ran = |writer: &&Writer| {
        format!("{writer} ran {} times", grouped(study.ic.writers.writes(canister, writer)))
    };
    let missed = format!(
        "{} then missed, with the same answer every time",
        counted(spared.count, "call", "calls")
    );
    let writers = writers.join(" and ");
    let message = format!("{writers} {drops} the entries of `{name}`, and {changes} no answer");
    let help = "on the IC any write drops all of a canister's entries, so write less often or in \
        another canister";
    Finding {
        evidence: idle.iter().map(ran).chain([missed]).collect(),
        tags_file: Some(tags_file(idle, queries)),
        ..Finding::new(Lint::IdleWriter, name, message, help, spared)
    }
}

/// Whatever it leaves undeclared still drops everything.
fn tags_file(idle: &BTreeSet<&Writer>, queries: &[&str]) -> String {
    let queries = queries.iter().map(|name| format!("queries.{}.provides = []\n", toml_key(name)));
    let writers = idle.iter().map(|writer| match writer {
        Writer::Method(name) => format!("updates.{}.invalidates = []\n", toml_key(name)),
        Writer::Heartbeat => "heartbeat.invalidates = []\n".to_owned(),
        _ => "timer.invalidates = []\n".to_owned(),
    });
    ["version = 2\n".to_owned()].into_iter().chain(queries).chain(writers).collect()
}
