//! One line of a trace as JSON: which step it is, and its fields.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use host_runtime::clipped;
use itertools::Itertools;
use serde::de::{DeserializeOwned, Deserializer, MapAccess, Visitor};
use serde_json::Value;

use crate::error::suggestion;

type Names = &'static [&'static str];

pub const ARGUMENT: Names = &["arg", "arg_hex", "arg_file"];
pub const ANSWER: Names = &["expect", "expect_hex", "expect_reject"];
pub const AGES: Names = &["max_age", "stale_while_revalidate", "stale_on_error"];
const CODE: Names =
    &["wasm", "candid", "caller", "env", "wasm_memory_limit", "tags", "expect_reject"];
const KEY: Names = &["method", "caller", "tags"];

/// Each step, with the fields that it may have. `cycles` is last, since it is a field too.
const STEPS: &[(&str, &[Names])] = &[
    ("restore", &[&["recorded", "root_key_hex"]]),
    ("install", &[CODE, ARGUMENT, &["id", "cycles", "snapshot"]]),
    ("upgrade", &[CODE, ARGUMENT, &["discard_heap"]]),
    ("reinstall", &[CODE, ARGUMENT, &["snapshot"]]),
    ("delete", &[]),
    ("stop", &[]),
    ("start", &[]),
    (
        "update",
        &[
            &["method", "caller", "may_not_settle", "sliced", "request_id", "expiry"],
            ARGUMENT,
            ANSWER,
        ],
    ),
    ("query", &[KEY, ARGUMENT, ANSWER, AGES, &["mode", "expect_cache"]]),
    ("prefetch", &[KEY, ARGUMENT]),
    ("advance", &[&["sliced"]]),
    ("entropy", &[]),
    ("resume", &[]),
    ("policy", &[&["method", "no_cache"], AGES]),
    ("clear_policy", &[&["method"]]),
    ("bump", &[]),
    ("invalidate", &[KEY, ARGUMENT]),
    ("remove", &[KEY, ARGUMENT]),
    ("cycles", &[&["add"]]),
];

pub struct Fields {
    /// The field that says which step this is.
    pub step: &'static str,
    values: Vec<(String, Value)>,
}

impl Fields {
    pub fn parse(line: &str) -> Result<Self> {
        let values = parse_object(line)?;
        let names = || values.iter().map(|(name, _)| name.as_str());
        let step_names = || STEPS.iter().map(|(step, ..)| *step);
        let Some(&(step, fields)) =
            STEPS.iter().find(|(step, ..)| names().any(|name| name == *step))
        else {
            let is_field =
                |name: &&str| STEPS.iter().any(|(.., fields)| fields.concat().contains(name));
            let all = format!("a step is one of {}", listed(step_names()));
            let Some(name) = names().find(|name| !is_field(name)) else { bail!("no step; {all}") };
            let hint = suggestion(name, step_names()).unwrap_or(format!("; {all}"));
            bail!("unknown step `{}`{hint}", clipped(name, 100));
        };

        let known = || fields.iter().copied().flatten().copied();
        for (position, name) in names().enumerate() {
            ensure!(!names().take(position).contains(&name), "`{name}` is given twice");
            if name == step || known().contains(&name) {
                continue;
            }
            ensure!(!step_names().contains(&name), "`{step}` and `{name}` need a line each");
            let all = if fields.is_empty() { "no other".to_owned() } else { listed(known()) };
            let hint = suggestion(name, known()).unwrap_or(format!("; `{step}` takes {all}"));
            bail!("unknown field `{}`{hint}", clipped(name, 100));
        }
        Ok(Self { step, values })
    }

    fn value(&self, name: &str) -> Option<&Value> {
        self.values.iter().find(|(known, _)| known == name).map(|(_, value)| value)
    }

    pub fn has_any(&self, names: &[&str]) -> bool {
        names.iter().any(|name| self.value(name).is_some())
    }

    pub fn at_most_one_of(&self, names: &[&str]) -> Result<()> {
        let given: Vec<_> = names.iter().copied().filter(|name| self.has_any(&[name])).collect();
        ensure!(given.len() <= 1, "give only one of {}", listed(given.into_iter()));
        Ok(())
    }

    pub fn optional<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        self.value(name).map(T::deserialize).transpose().with_context(|| format!("`{name}`"))
    }

    pub fn required<T: DeserializeOwned>(&self, name: &str) -> Result<T> {
        self.optional(name)?.with_context(|| self.missing(name))
    }

    pub fn missing(&self, name: &str) -> String {
        format!("`{}` needs the field `{name}`", self.step)
    }

    /// A string, and what `parse` makes of it.
    pub fn parsed<T>(
        &self,
        name: &str,
        parse: impl FnOnce(&str) -> Result<T>,
    ) -> Result<Option<T>> {
        let text = self.optional::<String>(name)?;
        text.as_deref().map(parse).transpose().with_context(|| format!("`{name}`"))
    }

    pub fn hex(&self, name: &str) -> Result<Option<Vec<u8>>> {
        self.parsed(name, |digits| hex::decode(digits).context("not hexadecimal bytes"))
    }

    pub fn hash(&self, name: &str) -> Result<Option<[u8; 32]>> {
        self.parsed(name, |digits| {
            hex::FromHex::from_hex(digits).context("not 64 hexadecimal digits")
        })
    }

    pub fn duration(&self, name: &str) -> Result<Option<Duration>> {
        let advice = "not a duration such as 1ns, 500ms, 1s or 2h";
        self.parsed(name, |text| humantime::parse_duration(text).context(advice))
    }

    /// A JSON number ends at 64 bits here, so a string of digits counts too.
    pub fn integer<T: FromStr>(&self, name: &str) -> Result<Option<T>> {
        let parse = |value: &Value| {
            let digits = match (value.as_str(), value.as_f64()) {
                (Some(digits), _) => digits.to_owned(),
                // Scripts write 1e12 or 5.0. Larger numbers than these may have been rounded.
                (_, Some(number)) if number.abs() < 2_f64.powi(53) => number.to_string(),
                _ => value.to_string(),
            };
            digits.parse().map_err(|_| {
                anyhow!("`{name}`: {value} is not a whole number in range; past 64 bits, put its digits in a string")
            })
        };
        self.value(name).map(parse).transpose()
    }
}

fn listed<'a>(names: impl Iterator<Item = &'a str>) -> String {
    names.map(|name| format!("`{name}`")).join(", ")
}

/// Keeps a repeated field, which a map would hide.
fn parse_object(line: &str) -> Result<Vec<(String, Value)>> {
    struct Entries;

    impl<'de> Visitor<'de> for Entries {
        type Value = Vec<(String, Value)>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("an object")
        }

        fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
            std::iter::from_fn(|| map.next_entry().transpose()).collect()
        }
    }

    ensure!(
        line.trim_start().starts_with('{'),
        "a step is one JSON object and starts with `{{`; a comment starts with `#`"
    );
    let mut json = serde_json::Deserializer::from_str(line.trim_end());
    json.deserialize_map(Entries).and_then(|entries| json.end().map(|()| entries)).map_err(
        |error| {
            let cause = error.to_string().replace(" at line 1 column ", " at column ");
            anyhow!("a step is one JSON object on one line: {cause}")
        },
    )
}
