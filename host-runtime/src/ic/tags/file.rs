//! Parses the TOML file in which an author declares tags.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Deserialize;

use super::path::Format;
use super::template::{Part, Template};
use super::tried::Tried;
use crate::ic::interface::Signature;
use crate::message::Writer;
use crate::text::clipped;

pub const MAX_TAGS_PER_METHOD: usize = 64;

#[derive(Clone, Debug)]
pub struct File {
    pub format: Format,
    /// The hash of the code that each rule's `tried` speaks of, in hex.
    pub code: Option<String>,
    pub queries: BTreeMap<String, Rule>,
    pub updates: BTreeMap<String, Rule>,
    pub timer: Option<Rule>,
    pub heartbeat: Option<Rule>,
}

/// The tags that a query provides, or that a write invalidates.
#[derive(Clone, Debug)]
pub struct Rule {
    pub tags: Vec<Template>,
    /// The module need not export the method.
    pub is_optional: bool,
    /// The declared types of the arguments. It is set at install, in format 2.
    pub signature: Option<Arc<Signature>>,
    /// Set if the rule was inferred.
    pub tried: Option<Arc<Tried>>,
}

/// Read first, since a later format has fields that this one does not know.
#[derive(Deserialize)]
struct Header {
    version: Option<u32>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Tables {
    #[serde(rename = "version")]
    _version: Option<u32>,
    code: Option<String>,
    #[serde(default)]
    queries: BTreeMap<String, QueryTable>,
    #[serde(default)]
    updates: BTreeMap<String, UpdateTable>,
    timer: Option<UpdateTable>,
    heartbeat: Option<UpdateTable>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct QueryTable {
    provides: Vec<Template>,
    #[serde(default)]
    optional: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct UpdateTable {
    invalidates: Vec<Template>,
    tried: Option<Tried>,
    #[serde(default)]
    optional: bool,
}

impl Rule {
    pub fn parts(&self) -> impl Iterator<Item = &Part> {
        self.tags.iter().flat_map(|template| &template.0)
    }

    fn needs_format_2(&self) -> bool {
        let is_new =
            |part: &Part| matches!(part, Part::Arg(it) | Part::Init(it) if it.needs_format_2());
        self.is_optional || self.parts().any(is_new)
    }
}

impl File {
    pub fn parse(text: &str) -> Result<Self, String> {
        let header: Header = toml::from_str(text).map_err(|error| locate(text, &error))?;
        let format = match header.version {
            None | Some(1) => Format::V1,
            // Version 3 adds only `code` and `tried`.
            Some(2 | 3) => Format::V2,
            Some(version) => {
                return Err(format!(
                    "it has version {version}, and this release reads versions 1 to 3"
                ));
            }
        };
        let tables: Tables = toml::from_str(text).map_err(|error| locate(text, &error))?;
        let rule = |tags, is_optional| Rule { tags, is_optional, signature: None, tried: None };
        let query = |table: QueryTable| rule(table.provides, table.optional);
        let update = |table: UpdateTable| Rule {
            tried: table.tried.map(Arc::new),
            ..rule(table.invalidates, table.optional)
        };
        let file = Self {
            format,
            code: tables.code,
            queries: tables.queries.into_iter().map(|(name, it)| (name, query(it))).collect(),
            updates: tables.updates.into_iter().map(|(name, it)| (name, update(it))).collect(),
            timer: tables.timer.map(update),
            heartbeat: tables.heartbeat.map(update),
        };
        let has_tried = file.writes().any(|(_, rule)| rule.tried.is_some());
        if (has_tried || file.code.is_some()) && (header.version != Some(3) || file.code.is_none())
        {
            return Err("`tried` needs `version = 3` and `code` at the top".to_owned());
        }
        file.check()?;
        Ok(file)
    }

    /// The rules of the updates, the timer and the heartbeat.
    pub fn writes(&self) -> impl Iterator<Item = (Writer, &Rule)> {
        let updates =
            self.updates.iter().map(|(name, rule)| (Writer::Method(name.as_str().into()), rule));
        let tasks = [(Writer::Timer, &self.timer), (Writer::Heartbeat, &self.heartbeat)];
        updates.chain(tasks.into_iter().filter_map(|(task, rule)| Some((task, rule.as_ref()?))))
    }

    fn check(&self) -> Result<(), String> {
        let tasks = || self.timer.iter().chain(&self.heartbeat);
        let rules = || self.queries.values().chain(self.updates.values()).chain(tasks());
        if rules().any(|rule| rule.tags.len() > MAX_TAGS_PER_METHOD) {
            return Err(format!("a method has more than {MAX_TAGS_PER_METHOD} tags"));
        }
        if tasks().flat_map(Rule::parts).any(|part| matches!(part, Part::Caller | Part::Arg(_))) {
            return Err("a timer or heartbeat has no {caller} and no {arg}".to_owned());
        }
        if self.format == Format::V1 && rules().any(Rule::needs_format_2) {
            return Err("`optional`, `??` and `*` need `version = 2` at the top".to_owned());
        }
        Ok(())
    }
}

fn locate(text: &str, error: &toml::de::Error) -> String {
    let before = text.as_bytes().iter().take(error.span().map_or(0, |span| span.start));
    let line = before.filter(|byte| **byte == b'\n').count() + 1;
    // Text from a web page has spaces that TOML takes for letters.
    let odd_space = (text.lines().nth(line - 1).into_iter().flat_map(str::chars))
        .find(|c| c.is_whitespace() && !c.is_ascii())
        .map(|c| format!("; the line has an unusual space, U+{:04X}", u32::from(c)));
    format!("line {line}: {}{}", clipped(error.message(), 1024), odd_space.unwrap_or_default())
}
