//! A tag with placeholders, such as `balance:{arg.0.owner}`.

use std::fmt;

use candid::Principal;
use serde::Deserialize;

use super::path::{Argument, Path};
use super::scalar::MAX_TAG_BYTES;
use crate::text::quoted;

const MAX_PLACEHOLDERS: usize = 8;
/// A path with `*` makes a tag for each element. A call that would have more tags is undeclared.
const MAX_TAGS_PER_CALL: usize = 256;

#[derive(Clone, Debug)]
pub enum Part {
    Text(String),
    Caller,
    Arg(Path),
    /// It becomes [`Part::Text`] at install.
    Init(Path),
}

#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Template(pub Vec<Part>);

impl TryFrom<String> for Template {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        if text.len() > MAX_TAG_BYTES || text.matches('{').count() > MAX_PLACEHOLDERS {
            return Err(format!(
                "a tag may have {MAX_TAG_BYTES} bytes and {MAX_PLACEHOLDERS} placeholders"
            ));
        }
        let unbalanced = || format!("the braces in {} do not match", quoted(&text));
        let constant = |text: &str| {
            (!text.contains('}')).then(|| Part::Text(text.into())).ok_or_else(unbalanced)
        };
        let mut parts = Vec::new();
        let mut rest = text.as_str();
        while let Some((before, after)) = rest.split_once('{') {
            let placeholder;
            (placeholder, rest) = after.split_once('}').ok_or_else(unbalanced)?;
            parts.extend([constant(before)?, Part::parse(placeholder.trim())?]);
        }
        parts.push(constant(rest)?);
        Ok(Self(parts))
    }
}

impl fmt::Display for Template {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|part| match part {
            Part::Text(text) => f.write_str(text),
            Part::Caller => f.write_str("{caller}"),
            Part::Arg(path) | Part::Init(path) => write!(f, "{{{}}}", path.text),
        })
    }
}

impl Part {
    fn parse(placeholder: &str) -> Result<Self, String> {
        let part = match placeholder.split_once('.') {
            None if placeholder == "caller" => Some(Self::Caller),
            Some(("arg", _)) => Path::parse(placeholder).map(Self::Arg),
            Some(("init", _)) => Path::parse(placeholder).map(Self::Init),
            _ => None,
        };
        part.ok_or_else(|| {
            format!(
                "unknown placeholder {}; use {{caller}}, {{arg.0.field}}, {{init.0.field}} or \
                 {{arg.0.field ?? default}}",
                quoted(placeholder)
            )
        })
    }
}

/// The tags of one call. `None` if one of them cannot be made.
pub fn fill(templates: &[Template], caller: Principal, arg: &Argument<'_>) -> Option<Vec<String>> {
    let mut all = Vec::new();
    for template in templates {
        let mut tags = vec![String::new()];
        for part in &template.0 {
            let values = match part {
                Part::Text(text) => std::slice::from_ref(text),
                Part::Caller => &[caller.to_text()][..],
                Part::Arg(path) => &path.read(arg)?[..],
                Part::Init(_) => return None,
            };
            match values {
                [value] => tags.iter_mut().for_each(|tag| tag.push_str(value)),
                _ if all.len() + tags.len() * values.len() > MAX_TAGS_PER_CALL => return None,
                _ => {
                    let longer =
                        tags.iter().flat_map(|tag| values.iter().map(|it| tag.clone() + it));
                    tags = longer.collect();
                }
            }
            let is_too_long = |tag: &String| tag.len() > MAX_TAG_BYTES;
            if matches!(part, Part::Arg(_)) && tags.iter().any(is_too_long) {
                return None;
            }
        }
        all.append(&mut tags);
    }
    Some(all)
}
