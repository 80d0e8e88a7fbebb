//! The report as one page, which loads nothing and runs no script.

use super::{Figures, Report, SHARES, chart, text};
use crate::explain::tally::LEVELS;
use crate::terminal::{self, duration, grouped, percent};

/// How every page begins.
pub const PAGE_START: &str = "<!doctype html>\n<html lang=en>\n<meta charset=utf-8>\n\
    <meta http-equiv=Content-Security-Policy content=\"default-src 'none'; style-src 'unsafe-inline'\">\n";
const STYLE: &str = include_str!("page.css");

pub fn html(report: &Report) -> String {
    let input = escaped(&report.input);
    let origin = text::origin(report)
        .map(|origin| format!("<p class=aside>{}</p>", escaped(&origin)))
        .unwrap_or_default();
    let mut body =
        format!("<h1>{input}</h1>\n<p class=lead>{}</p>\n{origin}\n", text::conclusion(report));
    if !report.methods.is_empty() {
        let (hits, latency) =
            (chart::hit_ratio(&report.timeline), chart::latency(&report.timeline));
        body += &format!("<div class=charts>{hits}{latency}</div>\n{}", legend(LEVELS));
    }

    if !report.findings.is_empty() {
        body += "<h2>Findings</h2>\n";
    }
    for finding in &report.findings {
        let (kind, message, details) =
            (finding.kind, escaped(&finding.message), block(&text::details(finding)));
        body += &format!(
            "<section class=finding><h3><span>{kind}</span> {message}</h3>{details}</section>\n"
        );
    }
    if !report.methods.is_empty() {
        body += &methods(report);
    }
    if let Some(lines) = text::read_sets(report) {
        body += &format!("<h2>Read sets</h2>\n<section>{}</section>\n", block(&lines));
    }
    let reads = text::other_reads(report);
    if !reads.is_empty() {
        body += "<h2>Other reads</h2>\n";
    }
    for (heading, stack) in reads {
        body += &format!("<section><h3>{}</h3>{}</section>\n", escaped(&heading), block(&stack));
    }
    body.extend(
        text::notes(report)
            .iter()
            .map(|note| format!("<p class=aside>Note: {}</p>\n", escaped(note))),
    );

    format!(
        "{PAGE_START}<meta name=viewport content=\"width=device-width, initial-scale=1\">\n\
         <title>replica explain {input}</title>\n<style>\n{STYLE}</style>\n<main>\n{body}</main>\n</html>\n"
    )
}

fn methods(report: &Report) -> String {
    let label = report.label();
    let headings: String = SHARES.iter().map(|name| format!("<th>{name}")).collect();
    let mut rows = String::new();
    for method in &report.methods {
        let figures = &method.figures;
        let shares: String =
            figures.shares().iter().map(|share| format!("<td>{}", percent(*share))).collect();
        rows += &format!(
            "<tr><th scope=row>{}<td>{}{shares}<td>{}<td>{}<td class=causes>{}\n",
            escaped(&label(method)),
            grouped(figures.calls),
            grouped(figures.miss_instructions),
            duration(figures.miss_ns),
            causes(figures),
        );
    }
    format!(
        "<h2>Methods, by what a fix would save</h2>\n<div class=wide><table>\n\
         <tr><th><th><th colspan=7 class=group>hit ratio<th colspan=3 class=group>misses on the IC\n\
         <tr><th>method<th>calls{headings}<th>instructions<th>time<th class=causes>causes\n{rows}</table></div>\n{}",
        legend(report.total.misses.keys().copied()),
    )
}

/// A bar as wide as the calls, of which the misses are filled in.
fn causes(figures: &Figures) -> String {
    let part = |(cause, count): (&&str, &u64)| {
        format!(
            "<i class={cause} style=\"width:{}\"></i>",
            percent(*count as f64 / figures.calls as f64)
        )
    };
    let (parts, words): (String, _) = (figures.misses.iter().map(part).collect(), figures.causes());
    format!("<div class=bar role=img title=\"{words}\" aria-label=\"{words}\">{parts}</div>")
}

fn legend<'a>(names: impl IntoIterator<Item = &'a str>) -> String {
    let item = |name| {
        format!("<span><i class={name}></i>{}</span>", if name == "ic" { "IC" } else { name })
    };
    format!("<p class=legend>{}</p>\n", names.into_iter().map(item).collect::<String>())
}

fn block(lines: &str) -> String {
    format!("<pre>{}</pre>", lines.lines().map(escaped).collect::<Vec<_>>().join("\n"))
}

/// For an element's text. No attribute holds foreign text.
fn escaped(text: &str) -> String {
    terminal::escaped(text).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
