//! Text and numbers as people read them.

/// Control characters, and those that break or reorder a line.
fn steers_terminal(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn replace_steering(text: &str, replacement: impl Fn(char) -> String) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        if steers_terminal(c) { safe += &replacement(c) } else { safe.push(c) }
    }
    safe
}

/// Text from a canister or a trace, made safe for a terminal.
pub fn escaped(text: &str) -> String {
    replace_steering(text, |c| c.escape_default().to_string())
}

/// The same JSON value. `serde_json` escapes only ASCII's first 32 characters.
pub fn escaped_json(json: String) -> String {
    replace_steering(&json, |c| format!("\\u{:04x}", u32::from(c)))
}

/// `1,234,567`.
pub fn grouped(number: u64) -> String {
    indicatif::HumanCount(number).to_string()
}

/// `1 query`, `2 queries`.
pub fn counted(count: u64, one: &str, many: &str) -> String {
    format!("{} {}", grouped(count), if count == 1 { one } else { many })
}

/// A share from 0 to 1.
pub fn percent(share: f64) -> String {
    format!("{:.1}%", share * 100.0)
}

/// `850 ns`, `12.3 µs`.
pub fn duration(nanoseconds: u64) -> String {
    let time = nanoseconds as f64 / 1e9;
    match nanoseconds {
        0..1_000 => format!("{nanoseconds} ns"),
        1_000..1_000_000 => format!("{:.1} µs", time * 1e6),
        1_000_000..1_000_000_000 => format!("{:.1} ms", time * 1e3),
        _ => format!("{time:.2} s"),
    }
}

/// `a, b and c`, or `a, b, c, d, e, f and 5 more`.
pub fn listed(names: impl ExactSizeIterator<Item = String>) -> String {
    const MAX_NAMED: usize = 6;
    let named = if names.len() > MAX_NAMED + 1 { MAX_NAMED } else { names.len() };
    let more = (names.len() > named).then(|| format!("{} more", names.len() - named));
    let mut names: Vec<_> = names.take(named).chain(more).collect();
    let last = names.pop().unwrap_or_default();
    if names.is_empty() { last } else { format!("{} and {last}", names.join(", ")) }
}
