//! Prints Candid values on one line, as text that reads back as the same bytes.

use std::io::Cursor;

use binrw::BinRead;
use candid::binary_parser::Header;
use candid::pretty::candid::pp_ty;
use candid::types::value::IDLField;
use candid::types::{Field, Function, Label, Type, TypeInner as T};
use candid::{IDLArgs, IDLValue as V, TypeEnv};
use candid_parser::token::{Token, Tokenizer};
use itertools::Itertools;

/// A short table can stand for a huge type, and a recursive type cannot be written out at all.
const MAX_TYPE_PARTS: usize = 10_000;
const MAX_TYPE_DEPTH: usize = 40;

pub fn print(values: &IDLArgs) -> String {
    format!("({})", values.args.iter().map(value).format(", "))
}

/// For values that were decoded from `bytes` with no signature. Each gets the type that it has there,
/// unless the value says as much.
pub fn print_with_types(values: &IDLArgs, bytes: &[u8]) -> String {
    let header = Header::read_le_args(&mut Cursor::new(bytes), (None,));
    let Some((env, types)) = header.ok().and_then(|header| header.to_types().ok()) else {
        return print(values);
    };
    let mut expander = Expander { env, parts_left: MAX_TYPE_PARTS };
    let typed = values.args.iter().zip(&types).map(|(it, ty)| match expander.expand(ty, 0) {
        Some(ty) if !is_evident(it, &ty) => {
            format!("{} : {}", value(it), pp_ty(&ty).pretty(1 << 30))
        }
        _ => value(it),
    });
    format!("({})", typed.format(", "))
}

/// Whether the text of a value gives it this type.
fn is_evident(value: &V, ty: &Type) -> bool {
    match (value, ty.as_ref()) {
        (V::None, _) => false,
        (V::Opt(value), T::Opt(ty)) => is_evident(value, ty),
        (V::Vec(items), T::Vec(ty)) if !items.is_empty() => is_evident(&items[0], ty),
        (V::Record(values), T::Record(fields)) => {
            values.iter().zip(fields).all(|(it, field)| is_evident(&it.val, &field.ty))
        }
        (V::Variant(it), T::Variant(cases)) => {
            cases.len() == 1 && is_evident(&it.0.val, &cases[0].ty)
        }
        _ => value.value_ty() == *ty,
    }
}

/// As Candid's own `Debug`, but for the cases in which that cannot be read back.
fn value(it: &V) -> String {
    match it {
        V::Text(text) => quoted(text),
        // The parser rounds to 64 bits first, which changes a few short forms.
        V::Float32(short)
            if short.is_finite()
                && short.to_string().parse::<f64>().is_ok_and(|long| long as f32 != *short) =>
        {
            format!("{:e} : float32", f64::from(*short))
        }
        V::Float32(float) if float.is_nan() && float.is_sign_negative() => format!("-{it:?}"),
        V::Float64(float) if float.is_nan() && float.is_sign_negative() => format!("-{it:?}"),
        V::Func(id, method) => format!("func \"{id}\".{}", name(method)),
        V::Opt(inner) => match value(inner) {
            text if has_annotation(inner) => format!("opt ({text})"),
            text => format!("opt {text}"),
        },
        V::Vec(items) => {
            format!("vec {{{}}}", items.iter().map(|it| format!(" {};", value(it))).format(""))
        }
        V::Record(fields) => {
            let fields =
                fields.iter().zip(0..).map(|(it, position)| match it.id.get_id() == position {
                    true => format!(" {};", value(&it.val)),
                    false => format!(" {};", field(it)),
                });
            format!("record {{{}}}", fields.collect::<String>())
        }
        V::Variant(case) if case.0.val == V::Null => format!("variant {{ {} }}", label(&case.0.id)),
        V::Variant(case) => format!("variant {{ {} }}", field(&case.0)),
        _ => format!("{it:?}"),
    }
}

fn has_annotation(it: &V) -> bool {
    use V::{Float32, Float64, Int, Int8, Int16, Int32, Int64, Nat, Nat8, Nat16, Nat32, Nat64};
    matches!(it, Int(_) | Int8(_) | Int16(_) | Int32(_) | Int64(_) | Float32(_) | Float64(_))
        || matches!(it, Nat(_) | Nat8(_) | Nat16(_) | Nat32(_) | Nat64(_) | V::Null | V::Reserved)
}

fn field(it: &IDLField) -> String {
    format!("{} = {}", label(&it.id), value(&it.val))
}

fn label(id: &Label) -> String {
    if let Label::Named(text) = id { name(text) } else { id.to_string() }
}

fn name(text: &str) -> String {
    let is_word = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    let is_plain = is_word
        && matches!(Tokenizer::new(text).next(), Some(Ok((_, Token::Id(id), _))) if id == text);
    if is_plain { text.to_owned() } else { quoted(text) }
}

/// Rust writes NUL as `\0`, which Candid takes for the start of a byte in hexadecimal.
fn quoted(text: &str) -> String {
    let parts: Vec<_> = text.split('\0').map(|part| format!("{part:?}")).collect();
    let inner: Vec<_> = parts.iter().map(|part| &part[1..part.len() - 1]).collect();
    format!("\"{}\"", inner.join("\\u{0}"))
}

/// Replaces the references to a message's table of types.
struct Expander {
    env: TypeEnv,
    parts_left: usize,
}

impl Expander {
    fn expand(&mut self, ty: &Type, depth: usize) -> Option<Type> {
        self.parts_left = self.parts_left.checked_sub(1).filter(|_| depth < MAX_TYPE_DEPTH)?;
        let ty = self.env.trace_type(ty).ok()?;
        let mut inner = |ty: &Type| self.expand(ty, depth + 1);
        let mut field = |it: &Field| Some(Field { id: it.id.clone(), ty: inner(&it.ty)? });
        let expanded = match ty.as_ref() {
            T::Record(fields) => T::Record(fields.iter().map(&mut field).collect::<Option<_>>()?),
            T::Variant(cases) => T::Variant(cases.iter().map(&mut field).collect::<Option<_>>()?),
            T::Opt(ty) => T::Opt(inner(ty)?),
            T::Vec(ty) => T::Vec(inner(ty)?),
            T::Func(it) => T::Func(Function {
                modes: it.modes.clone(),
                args: it.args.iter().map(&mut inner).collect::<Option<_>>()?,
                rets: it.rets.iter().map(&mut inner).collect::<Option<_>>()?,
            }),
            T::Service(methods) => {
                let method = |(name, ty): &(String, Type)| Some((name.clone(), inner(ty)?));
                T::Service(methods.iter().map(method).collect::<Option<_>>()?)
            }
            T::Future => return None,
            primitive => primitive.clone(),
        };
        Some(expanded.into())
    }
}
