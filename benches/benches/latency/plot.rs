//! Latency on a logarithmic axis, against the hit ratio.

use std::time::Duration;

use crate::Point;

const LEFT: f64 = 70.0;
const RIGHT: f64 = 590.0;
const TOP: f64 = 50.0;
const BOTTOM: f64 = 340.0;
/// The ends of the axis, as powers of ten nanoseconds.
const DECADES: [u32; 2] = [1, 5];
const GRID: &str = r##"stroke="#ddd""##;

fn x(hit_ratio: f64) -> f64 {
    LEFT + (RIGHT - LEFT) * hit_ratio
}

fn y(latency: Duration) -> f64 {
    let [low, high] = DECADES.map(f64::from);
    BOTTOM - (BOTTOM - TOP) * ((latency.as_nanos() as f64).log10() - low) / (high - low)
}

fn text(x: f64, y: f64, anchor: &str, colour: &str, text: &str) -> String {
    format!(r#"<text x="{x:.0}" y="{y:.0}" text-anchor="{anchor}" fill="{colour}">{text}</text>"#)
}

fn level(latency: Duration, style: &str) -> String {
    format!(r#"<path d="M{LEFT} {:.1}H{RIGHT}" {style}/>"#, y(latency))
}

fn axes() -> Vec<String> {
    let middle = x(0.5);
    let mut parts = vec![
        text(middle, 28.0, "middle", "#111", "Latency of icrc1_balance_of (synthetic workload)"),
        text(middle, BOTTOM + 42.0, "middle", "#444", "Hit ratio"),
    ];
    for latency in (DECADES[0]..=DECADES[1]).map(|power| Duration::from_nanos(10_u64.pow(power))) {
        parts.push(level(latency, GRID));
        parts.push(text(LEFT - 8.0, y(latency) + 4.0, "end", "#444", &format!("{latency:?}")));
    }
    for percent in (0..=100).step_by(25) {
        let x = x(f64::from(percent) / 100.0);
        parts.push(format!(r#"<path d="M{x} {TOP}V{BOTTOM}" {GRID}/>"#));
        parts.push(text(x, BOTTOM + 20.0, "middle", "#444", &format!("{percent}%")));
    }
    parts
}

fn series(points: &[Point], name: &str, colour: &str, of: fn(&Point) -> Duration) -> Vec<String> {
    let places: Vec<_> = points.iter().map(|point| (x(point.hit_ratio), y(of(point)))).collect();
    let line: String = places.iter().map(|(x, y)| format!("{x:.1},{y:.1} ")).collect();
    let line = format!(r#"<polyline points="{line}" fill="none" stroke="{colour}"/>"#);
    let dot = |(x, y): &_| format!(r#"<circle cx="{x:.1}" cy="{y:.1}" r="3" fill="{colour}"/>"#);
    let label = places.last().map(|(_, y)| text(RIGHT + 8.0, y + 4.0, "start", colour, name));
    places.iter().map(dot).chain([line]).chain(label).collect()
}

pub fn svg(points: &[Point], uncached: Duration) -> String {
    let parts = [
        axes(),
        vec![
            level(uncached, r##"stroke="#666" stroke-dasharray="5 4""##),
            text(RIGHT + 8.0, y(uncached) + 4.0, "start", "#666", "median, no cache"),
        ],
        series(points, "mean", "#d55e00", |point| point.mean),
        series(points, "median", "#0072b2", |point| point.median),
    ];
    format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 720 400" width="720" font-family="sans-serif" font-size="13">
<rect width="720" height="400" fill="white"/>
{}
</svg>
"#,
        parts.concat().join("\n")
    )
}
