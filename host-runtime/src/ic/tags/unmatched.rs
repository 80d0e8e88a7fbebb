//! Finds the tags that a write invalidates and that no query provides. Most are slips, and leave wrong answers.

use std::collections::BTreeMap;

use super::check::nearest;
use super::file::File;
use super::template::{Part, Template};
use crate::text::quoted;

/// Stands for any placeholder.
const HOLE: char = '\0';
/// No more tags than this are compared with each other, unless they are spelt alike.
const MAX_COMPARED: usize = 500;

/// A warning for each.
pub fn unmatched(file: &File) -> impl Iterator<Item = String> {
    let provided = file.queries.values().flat_map(|rule| &rule.tags);
    let provided: BTreeMap<_, _> = provided.map(|tag| (shape(tag), tag.to_string())).collect();
    let invalidated = file
        .writes()
        .flat_map(|(writer, rule)| rule.tags.iter().map(move |tag| (writer.clone(), tag)));
    let others: Vec<_> = invalidated
        .filter(|(_, tag)| !provided.contains_key(&shape(tag)))
        .take(MAX_COMPARED)
        .collect();
    others.into_iter().filter_map(move |(writer, tag)| {
        let (own, text) = (shape(tag), tag.to_string());
        if provided.len() > MAX_COMPARED
            || provided.keys().any(|it| fills(it, &own) || fills(&own, it))
        {
            return None;
        }
        let near = nearest(&text, provided.values().map(String::as_str));
        let near = near.map(|it| format!("; did you mean {}?", quoted(it))).unwrap_or_default();
        Some(format!("{writer} invalidates {}, which no query provides{near}", quoted(&text)))
    })
}

fn shape(tag: &Template) -> String {
    let hole = HOLE.to_string();
    tag.0
        .iter()
        .map(|part| if let Part::Text(text) = part { text.as_str() } else { &hole })
        .collect()
}

/// Whether `text` is `shape` with a likely value in each hole. No such value has a `*` or a space at an end.
fn fills(shape: &str, text: &str) -> bool {
    let mut constants = shape.split(HOLE).peekable();
    let mut rest = constants.next().and_then(|start| text.strip_prefix(start));
    while let (Some(text), Some(constant)) = (rest, constants.next()) {
        let parts = match constants.peek() {
            Some(_) => text.split_once(constant),
            None => text.strip_suffix(constant).map(|value| (value, "")),
        };
        rest = parts
            .filter(|(value, _)| value.trim() == *value && !value.contains('*'))
            .map(|it| it.1);
    }
    rest == Some("")
}
