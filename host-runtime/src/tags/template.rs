//! A tag with placeholders, such as `balance:{arg.0.owner}`.

use std::cell::OnceCell;
use std::fmt::Write;

use candid::{DecoderConfig, IDLArgs, IDLValue, Principal};
use serde::Deserialize;

use crate::text::quoted;

/// A larger argument counts as one that does not decode.
const MAX_ARGUMENT_BYTES: usize = 32 << 10;
/// A longer tag counts as one that cannot be made.
const MAX_TAG_BYTES: usize = 1024;
const MAX_PLACEHOLDERS: usize = 8;
const MAX_NUMBER_BITS: u64 = 256;

/// In instructions: the most that making tags from this argument can take.
pub fn decoding_cost(argument: &[u8]) -> u64 {
    argument.len().min(MAX_ARGUMENT_BYTES) as u64 * 300
}

/// A Candid argument, which is decoded when a placeholder first needs it.
pub struct Argument<'a> {
    bytes: &'a [u8],
    /// The embedder gave it, so it has no limit on its size, and its types are as they seem.
    is_trusted: bool,
    decoded: OnceCell<Option<IDLArgs>>,
}

impl<'a> Argument<'a> {
    pub fn of_call(bytes: &'a [u8]) -> Self {
        Self { bytes, is_trusted: false, decoded: OnceCell::new() }
    }

    pub fn of_install(bytes: &'a [u8]) -> Self {
        Self { is_trusted: true, ..Self::of_call(bytes) }
    }

    /// To a canister, an `opt` that holds a wrong type is empty. We do not know the right type, so
    /// a caller's `opt` makes no tag.
    fn look_into<'v>(&self, value: &'v IDLValue) -> Option<&'v IDLValue> {
        match value {
            IDLValue::Opt(_) | IDLValue::None | IDLValue::Null if !self.is_trusted => None,
            IDLValue::Opt(inner) => self.look_into(inner),
            _ => Some(value),
        }
    }

    fn values(&self) -> Option<&[IDLValue]> {
        let decode = || {
            let mut config = DecoderConfig::new();
            config.set_decoding_quota(self.bytes.len() * 1_000 + 100_000);
            IDLArgs::from_bytes_with_config(self.bytes, &config).ok()
        };
        let decoded = self.decoded.get_or_init(|| {
            (self.is_trusted || self.bytes.len() <= MAX_ARGUMENT_BYTES).then(decode)?
        });
        Some(&decoded.as_ref()?.args)
    }
}

/// An argument's position, and the ids of record fields within it.
#[derive(Clone, Debug)]
struct Path {
    position: usize,
    fields: Vec<u32>,
}

impl Path {
    fn parse(text: &str) -> Option<Self> {
        let mut parts = text.split('.');
        let position = parts.next()?.parse().ok()?;
        let id = |field: &str| {
            let is_name =
                !field.is_empty() && field.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
            is_name.then(|| field.parse().unwrap_or_else(|_| candid::idl_hash(field)))
        };
        Some(Self { position, fields: parts.map(id).collect::<Option<_>>()? })
    }

    /// `None` for a field that is not there: it may be misspelt, and then nothing is safe.
    fn write(&self, argument: &Argument<'_>, out: &mut String) -> Option<()> {
        let mut value = argument.look_into(argument.values()?.get(self.position)?)?;
        for id in &self.fields {
            value = match value {
                IDLValue::Record(fields) => {
                    argument.look_into(&fields.iter().find(|it| it.id.get_id() == *id)?.val)?
                }
                IDLValue::None | IDLValue::Null => break,
                _ => return None,
            };
        }
        write_value(value, out).filter(|()| out.len() <= MAX_TAG_BYTES)
    }
}

fn write_value(value: &IDLValue, out: &mut String) -> Option<()> {
    let shown: &dyn std::fmt::Display = match value {
        IDLValue::None | IDLValue::Null => &"null",
        IDLValue::Bool(value) => value,
        IDLValue::Text(value) => value,
        IDLValue::Principal(value) => value,
        IDLValue::Nat(value) if value.0.bits() <= MAX_NUMBER_BITS => &value.0,
        IDLValue::Int(value) if value.0.bits() <= MAX_NUMBER_BITS => &value.0,
        IDLValue::Nat8(value) => value,
        IDLValue::Nat16(value) => value,
        IDLValue::Nat32(value) => value,
        IDLValue::Nat64(value) => value,
        IDLValue::Int8(value) => value,
        IDLValue::Int16(value) => value,
        IDLValue::Int32(value) => value,
        IDLValue::Int64(value) => value,
        IDLValue::Blob(bytes) => {
            return bytes.iter().try_for_each(|byte| write!(out, "{byte:02x}")).ok();
        }
        _ => return None,
    };
    write!(out, "{shown}").ok()
}

#[derive(Clone, Debug)]
enum Part {
    Text(String),
    Caller,
    Arg(Path),
    /// With its text, for errors. It becomes [`Part::Text`] at install.
    Init(Path, String),
}

#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Template(Vec<Part>);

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
            let part = match placeholder.split_once('.') {
                None if placeholder == "caller" => Some(Part::Caller),
                Some(("arg", path)) => Path::parse(path).map(Part::Arg),
                Some(("init", path)) => {
                    Path::parse(path).map(|path| Part::Init(path, placeholder.into()))
                }
                _ => None,
            };
            let hint = "use {caller}, {arg.0.field} or {init.0.field}";
            let part =
                part.ok_or_else(|| format!("unknown placeholder {}; {hint}", quoted(placeholder)))?;
            parts.extend([constant(before)?, part]);
        }
        parts.push(constant(rest)?);
        Ok(Self(parts))
    }
}

impl Template {
    pub fn names_caller(&self) -> bool {
        self.0.iter().any(|part| matches!(part, Part::Caller))
    }

    pub fn names_call(&self) -> bool {
        self.0.iter().any(|part| matches!(part, Part::Caller | Part::Arg(_)))
    }

    pub fn bind(&mut self, init: &Argument<'_>) -> Result<(), String> {
        for part in &mut self.0 {
            if let Part::Init(path, name) = part {
                let mut text = String::new();
                path.write(init, &mut text).ok_or_else(|| {
                    format!("the install's argument has no short, simple value at {{{name}}}")
                })?;
                *part = Part::Text(text);
            }
        }
        Ok(())
    }

    pub fn fill(&self, caller: Principal, argument: &Argument<'_>) -> Option<String> {
        let mut tag = String::new();
        for part in &self.0 {
            match part {
                Part::Text(text) => tag.push_str(text),
                Part::Caller => write!(tag, "{caller}").ok()?,
                Part::Arg(path) => path.write(argument, &mut tag)?,
                Part::Init(..) => return None,
            }
        }
        Some(tag)
    }
}
