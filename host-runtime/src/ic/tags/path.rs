//! A path to values in a Candid argument, such as `arg.0.to.subaccount ?? zeros(32)`.

use std::cell::OnceCell;

use candid::{IDLArgs, IDLValue as V};

use super::scalar::{self, MAX_TAG_BYTES};
use crate::ic::interface::{self, Signature};

/// A larger argument counts as one that does not decode.
const MAX_ARGUMENT_BYTES: usize = 32 << 10;

/// In instructions: the most that making tags from this argument can take.
pub fn decoding_cost(argument: &[u8]) -> u64 {
    argument.len().min(MAX_ARGUMENT_BYTES) as u64 * 300
}

/// The version of a file of tags.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Format {
    V1,
    V2,
}

/// A Candid argument, which is decoded when a placeholder first needs it.
pub struct Argument<'a> {
    bytes: &'a [u8],
    format: Format,
    signature: Option<&'a Signature>,
    /// The argument of an install has no limit on its size, and its types are as they seem.
    is_of_install: bool,
    decoded: OnceCell<Option<IDLArgs>>,
}

impl<'a> Argument<'a> {
    pub fn of_call(bytes: &'a [u8], format: Format, signature: Option<&'a Signature>) -> Self {
        Self { bytes, format, signature, is_of_install: false, decoded: OnceCell::new() }
    }

    pub fn of_install(bytes: &'a [u8], format: Format, signature: Option<&'a Signature>) -> Self {
        Self { is_of_install: true, ..Self::of_call(bytes, format, signature) }
    }

    /// A canister reads an `opt` that holds a wrong type as empty. So what a caller's `opt` holds is
    /// known only if its declared type is.
    fn shows_opts(&self) -> bool {
        self.is_of_install || self.signature.is_some()
    }

    fn values(&self) -> Option<&[V]> {
        let decode =
            || interface::decode(self.bytes, self.signature.map(Signature::to_types).as_ref());
        let decoded = self.decoded.get_or_init(|| {
            (self.is_of_install || self.bytes.len() <= MAX_ARGUMENT_BYTES).then(decode)?
        });
        Some(&decoded.as_ref()?.args)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Segment {
    /// The field of a record, or the case of a variant, with this id.
    Field(u32),
    /// Each element of a vector, written `*`.
    Each,
}

#[derive(Clone, Debug)]
pub struct Path {
    /// As it was written, with `arg` or `init` and without the default.
    pub text: String,
    pub position: usize,
    pub segments: Vec<Segment>,
    /// What stands in for an empty `opt`, and for another case of a variant.
    pub default: Option<String>,
}

impl Path {
    pub fn parse(placeholder: &str) -> Option<Self> {
        let (text, default) = match placeholder.split_once("??") {
            Some((text, default)) => (text.trim(), Some(parse_default(default.trim())?)),
            None => (placeholder, None),
        };
        let mut parts = text.split('.').skip(1);
        let position = parts.next()?.parse().ok()?;
        let segment = |part: &str| match part {
            "*" => Some(Segment::Each),
            _ if part.is_empty() || part.contains(|c| !is_in_name(c)) => None,
            _ => Some(Segment::Field(part.parse().unwrap_or_else(|_| candid::idl_hash(part)))),
        };
        let segments = parts.map(segment).collect::<Option<_>>()?;
        Some(Self { text: text.to_owned(), position, segments, default })
    }

    pub fn needs_format_2(&self) -> bool {
        self.default.is_some() || self.segments.contains(&Segment::Each)
    }

    /// The values at the path. `None` if one is missing, since then no tag is safe.
    pub fn read(&self, argument: &Argument<'_>) -> Option<Vec<String>> {
        let mut found = Vec::new();
        self.walk(argument, argument.values()?.get(self.position)?, &self.segments, &mut found)?;
        Some(found)
    }

    fn walk(
        &self,
        argument: &Argument<'_>,
        value: &V,
        segments: &[Segment],
        found: &mut Vec<String>,
    ) -> Option<()> {
        let text = match (value, segments) {
            (V::Opt(_) | V::None | V::Null, _) if !argument.shows_opts() => return None,
            (V::Opt(inner), _) => return self.walk(argument, inner, segments, found),
            (V::None | V::Null, _) => {
                self.default.clone().or(argument.is_of_install.then(|| "null".to_owned()))
            }
            (_, []) => scalar::to_text(value),
            (V::Record(fields), [Segment::Field(id), rest @ ..]) => {
                let field = fields.iter().find(|field| field.id.get_id() == *id)?;
                return self.walk(argument, &field.val, rest, found);
            }
            (V::Variant(case), [Segment::Field(id), rest @ ..])
                if argument.format == Format::V2 =>
            {
                if case.0.id.get_id() == *id {
                    return self.walk(argument, &case.0.val, rest, found);
                }
                // Without types, the case in the path may be misspelt.
                argument.signature.and(self.default.clone())
            }
            (V::Vec(elements), [Segment::Each, rest @ ..]) => {
                return elements.iter().try_for_each(|it| self.walk(argument, it, rest, found));
            }
            _ => None,
        };
        found.push(text?);
        Some(())
    }
}

/// Whether a path may have this character in the name of a field.
pub fn is_in_name(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_'
}

fn parse_default(text: &str) -> Option<String> {
    if let Some(count) = text.strip_prefix("zeros(") {
        let count = count.strip_suffix(')')?.trim().parse().ok();
        return count.filter(|count| *count <= MAX_TAG_BYTES / 2).map(|count| "00".repeat(count));
    }
    let unquoted = ['"', '\''].iter().find_map(|it| text.strip_prefix(*it)?.strip_suffix(*it));
    unquoted.or((!text.is_empty()).then_some(text)).map(str::to_owned)
}
