//! Timers, heartbeats and updates that drop entries and change no answer.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use candid::Principal;
use host_runtime::{TagInference, Writer, toml_key};
use itertools::Itertools;

use super::{Canister, Finding, Findings, Lint, MIN_MISSES, command};
use crate::explain::study::Study;
use crate::explain::tally::{Method, Misses};
use crate::terminal::{counted, grouped};

const USE_A_TIMER: &str = "use a timer, which runs only when there is work to do";

/// Returns the writers that its findings speak of.
pub fn find<'a>(
    study: &Study,
    canister: &Canister<'a>,
    trace: Option<&Path>,
    findings: &mut Findings,
) -> BTreeSet<&'a Writer> {
    let Canister { id, methods } = canister;
    let mut idle = harmless_writers(methods.iter().map(|(_, method)| *method));
    let mut explained = BTreeSet::new();
    let writers = &study.ic.writers;
    idle.retain(|writer| {
        writers.runs(*id, writer) >= MIN_MISSES && !writers.is_failing(*id, writer)
    });
    let spare = |(name, method)| (name, spared(method, &idle));
    let spared: Vec<_> =
        methods.iter().copied().map(spare).filter(|(_, misses)| misses.count > 0).collect();
    let total: Misses = spared.iter().map(|(_, misses)| *misses).sum();
    let has_spared = total.count >= MIN_MISSES;
    if !(has_spared && idle.contains(&Writer::Heartbeat))
        && find_eager_heartbeat(study, canister, findings)
    {
        explained.insert(&Writer::Heartbeat);
    }
    if !has_spared {
        return explained;
    }
    spared.iter().for_each(|(name, misses)| findings.save(*id, name, misses.instructions));
    findings.list.push(finding(study, *id, &idle, trace, total));
    &explained | &idle
}

/// A heartbeat after which most answers are the same, though it may change some. Returns whether there is one.
fn find_eager_heartbeat(study: &Study, canister: &Canister<'_>, findings: &mut Findings) -> bool {
    let Canister { id, methods } = canister;
    let same: Misses = methods.iter().map(|(_, method)| method.after_heartbeat.same).sum();
    let changed: Misses = methods.iter().map(|(_, method)| method.after_heartbeat.changed).sum();
    if same.count < MIN_MISSES.max(changed.count) {
        return false;
    }
    for (name, method) in methods {
        findings.save(*id, name, method.after_heartbeat.same.instructions);
    }
    let (name, missed) = (study.name(*id), grouped(same.count + changed.count));
    let message = format!(
        "the heartbeat drops the entries of `{name}` on every block, and most answers stay the same"
    );
    let evidence = format!(
        "{missed} calls missed after it, with the same answer {} times",
        grouped(same.count)
    );
    findings.list.push(Finding {
        evidence: vec![evidence],
        ..Finding::new(Lint::IdleWriter, name, message, USE_A_TIMER, same)
    });
    true
}

/// Those that no changed answer is blamed on. Where several ran before a change, the blame goes to
/// the one that a change follows most often, so a heartbeat is not blamed for every update.
fn harmless_writers<'a>(methods: impl Iterator<Item = &'a Method>) -> BTreeSet<&'a Writer> {
    let (mut seen, mut blamed) = (BTreeSet::new(), BTreeSet::new());
    for method in methods {
        blamed.extend(&method.suspects);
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
    trace: Option<&Path>,
    spared: Misses,
) -> Finding {
    let name = study.name(canister);
    let writers: Vec<_> = idle.iter().map(ToString::to_string).collect();
    let (drops, changes) = if idle.len() == 1 { ("drops", "changes") } else { ("drop", "change") };
    let ran = |writer: &&Writer| {
        format!("{writer} ran {} times", grouped(study.ic.writers.runs(canister, writer)))
    };
    let missed = format!(
        "{} then missed, with the same answer every time",
        counted(spared.count, "call", "calls")
    );
    let writers = writers.join(" and ");
    let message = format!("{writers} {drops} the entries of `{name}`, and {changes} no answer");
    let help = idle.iter().map(|writer| match writer {
        Writer::Heartbeat => USE_A_TIMER,
        Writer::Timer => "give the timer a longer period, or set it only when there is work to do",
        _ => "if the update changes nothing, make it a query; otherwise send it less often, or to another canister",
    });
    let help = help.unique().join("; ");
    // It learns from three quarters of the runs, and guards each rule, as no file that is written here could.
    let is_declarable = |writer: &&&Writer| {
        study.ic.writers.runs(canister, writer) * 3 / 4 > TagInference::IDLE_RUNS
    };
    let command = trace.and_then(|trace| command(study, canister, trace));
    let harmless_writes: Vec<_> = idle
        .iter()
        .filter(|it| command.is_some() && is_declarable(it))
        .map(|it| table(it))
        .collect();
    Finding {
        evidence: idle.iter().map(ran).chain([missed]).collect(),
        command: command.filter(|_| !harmless_writes.is_empty()),
        harmless_writes,
        ..Finding::new(Lint::IdleWriter, name, message, &help, spared)
    }
}

/// Its table in a file of tags.
fn table(writer: &Writer) -> String {
    match writer {
        Writer::Method(name) => format!("updates.{}", toml_key(name)),
        Writer::Heartbeat => "heartbeat".to_owned(),
        _ => "timer".to_owned(),
    }
}
