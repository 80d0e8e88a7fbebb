//! Bounds on text that comes from canisters and callers.

use std::borrow::Cow;

use crate::limits::TEXT_BYTES;

/// At most `max` bytes of `text`, and a mark if there was more.
pub fn clipped(text: &str, max: usize) -> Cow<'_, str> {
    match text.len() <= max {
        true => text.into(),
        false => format!("{}…", &text[..text.floor_char_boundary(max)]).into(),
    }
}

/// A name as a message shows it: short, in quotes, with control characters escaped.
pub fn quoted(name: &str) -> String {
    format!("'{}'", clipped(name, 200).escape_debug())
}

/// What a canister printed, as text of a bounded length.
pub fn printed(bytes: &[u8]) -> String {
    clipped(&String::from_utf8_lossy(bytes), TEXT_BYTES).into_owned()
}
