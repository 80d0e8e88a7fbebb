//! The values that a tag can hold, and how it spells them.

use candid::types::{Type, TypeInner as T};
use candid::{IDLValue as V, TypeEnv};

/// A longer tag counts as one that cannot be made.
pub const MAX_TAG_BYTES: usize = 1024;
const MAX_NUMBER_BITS: u64 = 256;

/// The one spelling of a principal, text, integer, bool or blob. `None` if it is too long.
pub fn to_text(value: &V) -> Option<String> {
    let shown: &dyn ToString = match value {
        V::Bool(value) => value,
        V::Text(value) if value.len() <= MAX_TAG_BYTES => value,
        V::Principal(value) => value,
        V::Nat(value) if value.0.bits() <= MAX_NUMBER_BITS => &value.0,
        V::Int(value) if value.0.bits() <= MAX_NUMBER_BITS => &value.0,
        V::Nat8(value) => value,
        V::Nat16(value) => value,
        V::Nat32(value) => value,
        V::Nat64(value) => value,
        V::Int8(value) => value,
        V::Int16(value) => value,
        V::Int32(value) => value,
        V::Int64(value) => value,
        V::Blob(bytes) if bytes.len() <= MAX_TAG_BYTES / 2 => return Some(hex::encode(bytes)),
        _ => return None,
    };
    Some(shown.to_string())
}

/// The value of this type that `text` spells. A type that is a vector must be a blob.
pub fn from_text(text: &str, ty: &T) -> Option<V> {
    Some(match ty {
        T::Bool => V::Bool(text.parse().ok()?),
        T::Text => V::Text(text.to_owned()),
        T::Principal => V::Principal(text.parse().ok()?),
        T::Nat => V::Nat(text.parse().ok()?),
        T::Int => V::Int(text.parse().ok()?),
        T::Nat8 => V::Nat8(text.parse().ok()?),
        T::Nat16 => V::Nat16(text.parse().ok()?),
        T::Nat32 => V::Nat32(text.parse().ok()?),
        T::Nat64 => V::Nat64(text.parse().ok()?),
        T::Int8 => V::Int8(text.parse().ok()?),
        T::Int16 => V::Int16(text.parse().ok()?),
        T::Int32 => V::Int32(text.parse().ok()?),
        T::Int64 => V::Int64(text.parse().ok()?),
        T::Vec(_) => V::Blob(hex::decode(text).ok()?),
        _ => return None,
    })
}

pub fn is_integer(ty: &T) -> bool {
    matches!(ty, T::Nat | T::Nat8 | T::Nat16 | T::Nat32 | T::Nat64)
        || matches!(ty, T::Int | T::Int8 | T::Int16 | T::Int32 | T::Int64)
}

/// Whether a tag can hold values of this type, which must not be a type's name.
pub fn is_scalar(env: &TypeEnv, ty: &Type) -> bool {
    matches!(**ty, T::Bool | T::Text | T::Principal) || is_integer(ty) || ty.is_blob(env)
}
