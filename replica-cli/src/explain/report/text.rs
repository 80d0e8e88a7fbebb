//! The report for a terminal. The page quotes its sentences and diagnostics.

use std::cmp::Reverse;

use super::{Figures, MethodReport, Report, SHARES};
use crate::explain::findings::{Finding, Lint};
use crate::explain::read_site::ReadSite;
use crate::explain::replacement::Replaced;
use crate::explain::symbols::Frame;
use crate::explain::tally::Pinned;
use crate::terminal::{
    BOLD, ERROR, WARNING, clipped, counted, duration, escaped, grouped, listed, percent, table,
};

const MAX_FRAMES: usize = 6;
const NAMES_HINT: &str = "to see function names, keep the name section: build with `strip = false`, \
    and pass `--keep-name-section` to ic-wasm";

pub fn text(report: &Report, denied: &[Lint]) -> String {
    let mut parts = Vec::new();
    parts.extend(origin(report).map(|origin| escaped(&origin) + "\n"));
    if !report.methods.is_empty() {
        parts.extend(tables(report));
    }
    for finding in &report.findings {
        let (style, level) =
            if denied.contains(&finding.kind) { (ERROR, "error") } else { (WARNING, "warning") };
        let (kind, message) = (finding.kind, escaped(&finding.message));
        parts.push(format!(
            "{style}{level}[{kind}]{style:#}{BOLD}: {message}{BOLD:#}\n{}",
            details(finding)
        ));
    }
    parts.extend(read_sets(report).map(|lines| format!("{BOLD}With --read-sets{BOLD:#}\n{lines}")));
    for (heading, body) in other_reads(report) {
        parts.push(format!("{BOLD}{}{BOLD:#}\n{body}", escaped(&heading)));
    }
    parts.extend(
        notes(report).iter().map(|note| format!("{BOLD}note:{BOLD:#} {}\n", escaped(note))),
    );
    parts.push(format!("{}\n", conclusion(report)));
    parts.join("\n")
}

fn tables(report: &Report) -> [String; 2] {
    let label = report.label();
    let heading = |names: &[&str]| names.iter().map(ToString::to_string).collect::<Vec<_>>();
    let ratios = |name: String, figures: &Figures| {
        [name, grouped(figures.calls)].into_iter().chain(figures.shares().map(percent)).collect()
    };
    let mut hits = vec![heading(&[&["hits", "calls"][..], &SHARES].concat())];
    let mut misses =
        vec![heading(&["misses on the IC", "time", "instructions", "avoidable", "causes"])];
    for method in &report.methods {
        let figures = &method.figures;
        hits.push(ratios(label(method), figures));
        let (spent, avoidable) =
            (grouped(figures.miss_instructions), grouped(method.avoidable_instructions));
        misses.push(vec![
            label(method),
            duration(figures.miss_ns),
            spent,
            avoidable,
            figures.causes(),
        ]);
    }
    if report.methods.len() > 1 {
        hits.push(ratios("(all)".to_owned(), &report.total));
    }
    [table(&hits, |column| column == 0), table(&misses, |column| matches!(column, 0 | 4))]
}

pub fn origin(report: &Report) -> Option<String> {
    if let Some(Replaced { wasm, canister, upgraded, .. }) = &report.replaced {
        let how = if *upgraded { "was upgraded to" } else { "was installed with" };
        return Some(format!("For this replay, the canister `{canister}` {how} {wasm}."));
    }
    let probe = report.probe.as_ref()?;
    Some(format!(
        "Synthetic calls (seed {}){}: each query in each of {} blocks, as time and balance move. No updates.",
        probe.seed,
        if probe.from_snapshot { " on the snapshot's state" } else { "" },
        probe.blocks,
    ))
}

fn differences(replaced: &Replaced) -> Option<String> {
    let compared = counted(replaced.compared, "answer", "answers");
    let Some(line) = replaced.first_differing_line else {
        return (replaced.compared > 0).then(|| format!("of the trace's {compared}, none differs"));
    };
    let mut methods: Vec<_> = replaced.differing_by_method.iter().collect();
    methods.sort_by_key(|(_, count)| Reverse(**count));
    let methods = methods.iter().map(|(name, count)| format!("`{name}` {}", grouped(**count)));
    let cause = match replaced.upgraded {
        true => ". An upgrade loses what the canister does not save",
        false => "",
    };
    Some(format!(
        "of the trace's {compared}, {}, first on line {line}: {}{cause}",
        counted(replaced.differing, "differs", "differ"),
        listed(methods),
    ))
}

pub fn conclusion(report: &Report) -> String {
    let Figures { calls, rejects, hit_ratio, ceiling, .. } = &report.total;
    let rejects = match rejects {
        0 => String::new(),
        _ => format!(" {} rejected.", counted(*rejects, "query was", "queries were")),
    };
    let findings = match report.findings.len() {
        0 => "No findings".to_owned(),
        count => counted(count as u64, "finding", "findings"),
    };
    match calls {
        0 => "No query ran, so there is nothing to explain.".to_owned(),
        _ => format!(
            "On the IC, {} of {} would hit, and the ceiling is {}.{rejects} {findings}.",
            percent(hit_ratio.ic),
            counted(*calls, "query", "queries"),
            percent(*ceiling),
        ),
    }
}

/// What follows a finding's first line, escaped.
pub fn details(finding: &Finding) -> String {
    let mut lines: Vec<_> =
        finding.reads.iter().flat_map(|place| stack(place, &finding.canister)).collect();
    lines.extend(finding.evidence.iter().map(|evidence| format!("   = note: {evidence}")));
    lines.push(format!("   = help: {}", finding.help));
    if let Some(command) = &finding.command {
        lines.push(match &*finding.harmless_writes {
            [] => "   = help: on this host, find the tags with".to_owned(),
            tables => format!(
                "   = help: on this host, this declares {} harmless, until it does something new",
                listed(tables.iter().map(|it| format!("`{it}`")))
            ),
        });
        lines.push(format!("           {command}"));
    } else if finding.hits_gained_by_tags.is_some_and(|hits| hits > 0) {
        lines.push("   = help: on this host, `replica tags` finds them in a recording".to_owned());
    }
    joined(&lines)
}

/// An escaped line for each method that read sets leave with misses after writes.
pub fn read_sets(report: &Report) -> Option<String> {
    let label = report.label();
    let methods = report.methods.iter().filter(|it| it.figures.misses.contains_key("state"));
    let line = |it: &MethodReport| {
        Some(format!("  `{}`: {}", label(it), it.read_sets.as_ref()?.describe()?))
    };
    Some(joined(&methods.filter_map(line).collect::<Vec<_>>())).filter(|lines| !lines.is_empty())
}

/// A heading and an escaped stack for each read that no finding shows.
pub fn other_reads(report: &Report) -> Vec<(String, String)> {
    let (label, mut reads) = (report.label(), Vec::new());
    for method in &report.methods {
        let is_about = |finding: &&Finding| {
            finding.canister == method.canister && finding.method.as_ref() == Some(&method.method)
        };
        let is_shown = |place| {
            report.findings.iter().filter(is_about).any(|finding| finding.reads.contains(place))
        };
        for place in method.reads.iter().filter(|place| !is_shown(place)) {
            let heading = format!("`{}` reads the {}", label(method), place.input);
            reads.push((heading, joined(&stack(place, &method.canister))));
        }
    }
    reads
}

pub fn notes(report: &Report) -> Vec<String> {
    let skipped = report.probe.iter().flat_map(|probe| &probe.not_exercised);
    let mut notes: Vec<_> = skipped
        .map(|it| format!("`{}` was not exercised, since {}", it.method, it.reason))
        .collect();
    notes.extend(report.replaced.as_ref().and_then(differences));
    let rejected: Vec<_> = report.methods.iter().filter(|it| it.figures.rejects > 0).collect();
    if !rejected.is_empty() {
        let label = report.label();
        let names = listed(
            rejected.iter().map(|it| format!("`{}` {}", label(it), grouped(it.figures.rejects))),
        );
        notes.push(format!("the IC caches rejects too, so these count in the hits: {names}"));
    }
    if !report.failing_writers.is_empty() {
        let names = listed(report.failing_writers.iter().cloned());
        notes.push(format!("calls that these made were mostly rejected, so they may write more where their peers answer: {names}"));
    }
    if report.crowded_out > 0 {
        let hits = counted(report.crowded_out, "hit", "hits");
        notes.push(format!("this host's levels lost {hits} or more for lack of room, and --capacity gives each more"));
    }
    if !report.left_out.is_empty() {
        let names = listed(report.left_out.iter().map(|name| format!("`{name}`")));
        notes.push(format!("these queries are not counted, and --method chooses others: {names}"));
    }
    if let Some(arg) = report.probe.as_ref().and_then(|probe| probe.init_arg.as_ref()) {
        notes.push(format!(
            "the init argument was made up, and --arg sets another: {}",
            clipped(arg, 200)
        ));
    }
    let places = report.methods.iter().flat_map(|method| &method.reads);
    let frames: Vec<&Frame> = places.filter_map(|place| place.frames.stack.first()).collect();
    if frames.iter().any(|frame| frame.function.is_none()) {
        notes.push(NAMES_HINT.to_owned());
    } else if frames.iter().any(|frame| frame.file.is_none()) {
        notes.push("to see files and lines, keep DWARF: in Rust, build with `debug = \"line-tables-only\"`".to_owned());
    }
    notes
}

fn stack(place: &ReadSite, canister: &str) -> Vec<String> {
    let frames = &place.frames.stack;
    let mut lines = Vec::new();
    for (depth, frame) in frames.iter().take(MAX_FRAMES).enumerate() {
        lines.push(if depth == 0 {
            format!("  --> {frame}")
        } else {
            format!("      from {frame}")
        });
    }
    if frames.len() > MAX_FRAMES {
        lines.push(format!("      and {} more, which --json lists", frames.len() - MAX_FRAMES));
    }
    let mut call = format!("      calls ic0.{}", place.system_call);
    if let Some(library) = place.frames.entry_point() {
        call += &format!(" through {library}");
    }
    if place.canister != canister {
        call += &format!(", in the canister `{}`", place.canister);
    }
    lines.insert(lines.len().min(1), call);
    lines.extend(place.pin.iter().flat_map(pin));
    lines
}

fn pin(Pinned { cause, module_offset, frames }: &Pinned) -> Vec<String> {
    let mut lines = vec![format!("   = note: level `full` cannot follow the time past {cause}")];
    if let (Some(offset), Some(frame)) = (module_offset, frames.stack.first()) {
        let library = frames.entry_point().map(|name| format!(", through {name}"));
        let library = library.unwrap_or_default();
        lines.push(format!("           in {frame}{library} (module offset {offset:#x})"));
    }
    lines
}

fn joined(lines: &[String]) -> String {
    lines.iter().map(|line| escaped(line) + "\n").collect()
}
