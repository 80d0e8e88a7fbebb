//! Compares Candid values as they were written with values that have types.

use anyhow::{Result, bail};
use candid::IDLValue as V;
use candid::types::value::IDLField;

use crate::error::suggestion;

/// Whether `written`, whose numbers may have no type, stands for `decoded`.
pub fn all_same(written: &[V], decoded: &[V]) -> bool {
    written.len() == decoded.len() && written.iter().zip(decoded).all(|(a, b)| same(a, b))
}

fn same(written: &V, decoded: &V) -> bool {
    let same_field = |a: &IDLField, b: &IDLField| a.id == b.id && same(&a.val, &b.val);
    match (written, decoded) {
        (V::Number(digits), _) => is_number(digits, decoded),
        (V::Null | V::None, V::Null | V::None | V::Reserved) => true,
        (V::Float64(a), V::Float32(b)) => *a as f32 == *b || a.is_nan() && b.is_nan(),
        (V::Float32(a), V::Float32(b)) => a == b || a.is_nan() && b.is_nan(),
        (V::Float64(a), V::Float64(b)) => a == b || a.is_nan() && b.is_nan(),
        (V::Opt(a), V::Opt(b)) => same(a, b),
        (V::Vec(a), V::Vec(b)) => all_same(a, b),
        (V::Vec(a), V::Blob(b)) => {
            a.len() == b.len() && a.iter().zip(b).all(|(a, b)| same(a, &V::Nat8(*b)))
        }
        (V::Blob(a), V::Vec(b)) => a.iter().map(|a| V::Nat8(*a)).eq(b.iter().cloned()),
        (V::Record(a), V::Record(b)) => {
            a.len() == b.len() && a.iter().zip(b).all(|(a, b)| same_field(a, b))
        }
        (V::Variant(a), V::Variant(b)) => same_field(&a.0, &b.0),
        _ => written == decoded,
    }
}

fn is_number(digits: &str, decoded: &V) -> bool {
    let written = V::Number(digits.to_owned());
    let typed = written.annotate_type(true, &candid::TypeEnv::new(), &decoded.value_ty());
    *decoded != V::Reserved && typed.is_ok_and(|typed| typed == *decoded)
}

/// Refuses a record field that was written and that its type lacks.
pub fn check_fields(written: &V, typed: &V) -> Result<()> {
    match (written, typed) {
        (V::Opt(a), V::Opt(b)) => check_fields(a, b),
        (V::Vec(a), V::Vec(b)) => a.iter().zip(b).try_for_each(|(a, b)| check_fields(a, b)),
        (V::Variant(a), V::Variant(b)) => check_fields(&a.0.val, &b.0.val),
        (V::Record(written), V::Record(typed)) => written.iter().try_for_each(|field| {
            if let Ok(position) = typed.binary_search_by(|known| known.id.cmp(&field.id)) {
                return check_fields(&field.val, &typed[position].val);
            }
            let names: Vec<_> = typed.iter().map(|known| known.id.to_string()).collect();
            let hint = suggestion(&field.id.to_string(), names.iter().map(String::as_str));
            bail!("the record has no field `{}`{}", field.id, hint.unwrap_or_default())
        }),
        _ => Ok(()),
    }
}
