//! Line charts in SVG, with a line for each level.

use crate::explain::tally::LEVELS;
use crate::explain::timeline::Span;
use crate::terminal::{counted, duration};

const LEFT: f64 = 62.0;
const RIGHT: f64 = 512.0;
const TOP: f64 = 10.0;
const BOTTOM: f64 = 180.0;

pub fn hit_ratio(spans: &[Span]) -> String {
    let marks = [0, 25, 50, 75, 100].map(|percent| format!("{percent}%"));
    chart("Hit ratio", &marks, spans, |span, level| span.hits[level] as f64 / span.queries as f64)
}

/// On a logarithmic scale, since a hit and a miss are orders of magnitude apart.
pub fn latency(spans: &[Span]) -> String {
    let power = |span: &Span, level: usize| {
        (span.nanoseconds[level] as f64 / span.queries as f64).max(1.0).log10()
    };
    let powers =
        || spans.iter().flat_map(|span| (0..LEVELS.len()).map(move |level| power(span, level)));
    let lowest = powers().fold(f64::MAX, f64::min).floor();
    let highest = powers().fold(lowest + 1.0, f64::max).ceil();
    let marks: Vec<_> = (lowest as u32..=highest as u32)
        .map(|power| duration(10_u64.saturating_pow(power)))
        .collect();
    chart("Mean latency", &marks, spans, |span, level| {
        (power(span, level) - lowest) / (highest - lowest)
    })
}

/// `marks` are evenly spaced from the bottom, and `height` is from 0 to 1.
fn chart(
    title: &str,
    marks: &[String],
    spans: &[Span],
    height: impl Fn(&Span, usize) -> f64,
) -> String {
    let queries: u64 = spans.iter().map(|span| span.queries).sum();
    let x = |query: f64| LEFT + (RIGHT - LEFT) * query / queries as f64;
    let y = |height: f64| BOTTOM - (BOTTOM - TOP) * height;

    let mut svg = String::new();
    for (position, mark) in marks.iter().enumerate() {
        let y = y(position as f64 / (marks.len() - 1) as f64);
        svg += &format!(
            "<path class=grid d=\"M{LEFT} {y:.1}H{RIGHT}\"/><text x=\"{}\" y=\"{:.1}\">{mark}</text>",
            LEFT - 6.0,
            y + 4.0
        );
    }
    svg += &format!(
        "<text x=\"{RIGHT}\" y=\"{}\">{}</text>",
        BOTTOM + 18.0,
        counted(queries, "query", "queries")
    );
    // The IC's line goes on top.
    for (level, name) in LEVELS.iter().enumerate().rev() {
        let (mut points, mut before) = (String::new(), 0);
        for span in spans {
            let middle = before as f64 + span.queries as f64 / 2.0;
            points += &format!("{:.1},{:.1} ", x(middle), y(height(span, level)));
            before += span.queries;
        }
        svg += &format!("<polyline class={name} points=\"{points}\"/>");
    }
    format!(
        "<figure><figcaption>{title} over the run</figcaption><svg viewBox=\"0 0 520 204\" role=img aria-label=\"{title} at each level\">{svg}</svg></figure>"
    )
}
