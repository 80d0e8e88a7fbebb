//! The types of a method's arguments, in a form that threads can share.
//!
//! Candid's own types hold `Rc`s, so a canister's state cannot keep them. They are built anew from
//! this form for each argument that is decoded.

use std::collections::BTreeMap;

use candid::types::{Field, FuncMode, Function, Label, Type, TypeInner as T};
use candid::{DecoderConfig, IDLArgs, TypeEnv};

/// This bounds the time that building the types takes.
const MAX_PARTS: usize = 512;

#[rustfmt::skip]
const PRIMITIVES: [T; 18] = [
    T::Null, T::Bool, T::Nat, T::Int, T::Nat8, T::Nat16, T::Nat32, T::Nat64, T::Int8, T::Int16,
    T::Int32, T::Int64, T::Float32, T::Float64, T::Text, T::Reserved, T::Empty, T::Principal,
];

#[derive(Debug)]
pub struct Signature {
    arguments: Vec<Shape>,
    /// The named types that the arguments use. A name is the position here.
    named: Vec<Shape>,
}

/// Fields have only their ids, since Candid's decoder panics on some names.
#[derive(Debug)]
enum Shape {
    Primitive(usize),
    Named(usize),
    Opt(Box<Shape>),
    Vec(Box<Shape>),
    Record(Vec<(u32, Shape)>),
    Variant(Vec<(u32, Shape)>),
    Func(Vec<FuncMode>, Vec<Shape>, Vec<Shape>),
    Service(Vec<(String, Shape)>),
}

struct Converter<'a> {
    env: &'a TypeEnv,
    positions: BTreeMap<&'a str, usize>,
    /// The definitions of the names in `positions`.
    definitions: Vec<&'a Type>,
    parts_left: usize,
}

impl Signature {
    /// `None` if the types have too many parts.
    pub fn new(env: &TypeEnv, types: &[Type]) -> Option<Self> {
        let (positions, definitions) = Default::default();
        let mut converter = Converter { env, positions, definitions, parts_left: MAX_PARTS };
        let (arguments, mut named) = (converter.shapes(types)?, Vec::new());
        while let Some(definition) = converter.definitions.get(named.len()) {
            named.push(converter.shape(definition)?);
        }
        Some(Self { arguments, named })
    }

    pub fn to_types(&self) -> (TypeEnv, Vec<Type>) {
        let named =
            self.named.iter().enumerate().map(|(name, it)| (name.to_string(), it.to_type()));
        (TypeEnv(named.collect()), to_types(&self.arguments))
    }
}

impl<'a> Converter<'a> {
    fn shapes(&mut self, types: &'a [Type]) -> Option<Vec<Shape>> {
        types.iter().map(|ty| self.shape(ty)).collect()
    }

    fn fields(&mut self, fields: &'a [Field]) -> Option<Vec<(u32, Shape)>> {
        fields.iter().map(|field| Some((field.id.get_id(), self.shape(&field.ty)?))).collect()
    }

    fn shape(&mut self, ty: &'a Type) -> Option<Shape> {
        self.parts_left = self.parts_left.checked_sub(1)?;
        Some(match ty.as_ref() {
            T::Var(name) => {
                let position = *self.positions.entry(name).or_insert(self.definitions.len());
                if position == self.definitions.len() {
                    self.definitions.push(self.env.find_type(name).ok()?);
                }
                Shape::Named(position)
            }
            T::Opt(inner) => Shape::Opt(self.shape(inner)?.into()),
            T::Vec(inner) => Shape::Vec(self.shape(inner)?.into()),
            T::Record(fields) => Shape::Record(self.fields(fields)?),
            T::Variant(cases) => Shape::Variant(self.fields(cases)?),
            T::Func(Function { modes, args, rets }) => {
                Shape::Func(modes.clone(), self.shapes(args)?, self.shapes(rets)?)
            }
            T::Service(methods) => Shape::Service(
                (methods.iter().map(|(name, ty)| Some((name.clone(), self.shape(ty)?))))
                    .collect::<Option<_>>()?,
            ),
            primitive => Shape::Primitive(PRIMITIVES.iter().position(|it| it == primitive)?),
        })
    }
}

fn to_types(shapes: &[Shape]) -> Vec<Type> {
    shapes.iter().map(Shape::to_type).collect()
}

impl Shape {
    fn to_type(&self) -> Type {
        let field = |(id, it): &(u32, Self)| Field { id: Label::Id(*id).into(), ty: it.to_type() };
        Type::from(match self {
            Self::Primitive(position) => PRIMITIVES[*position].clone(),
            Self::Named(name) => T::Var(name.to_string()),
            Self::Opt(inner) => T::Opt(inner.to_type()),
            Self::Vec(inner) => T::Vec(inner.to_type()),
            Self::Record(fields) => T::Record(fields.iter().map(field).collect()),
            Self::Variant(cases) => T::Variant(cases.iter().map(field).collect()),
            Self::Func(modes, args, rets) => T::Func(Function {
                modes: modes.clone(),
                args: to_types(args),
                rets: to_types(rets),
            }),
            Self::Service(methods) => {
                T::Service(methods.iter().map(|(name, it)| (name.clone(), it.to_type())).collect())
            }
        })
    }
}

/// Decodes at the given types, or else at those that the bytes state. It takes linear time.
pub fn decode(bytes: &[u8], types: Option<&(TypeEnv, Vec<Type>)>) -> Option<IDLArgs> {
    let config = decoder_for(bytes);
    match types {
        Some((env, types)) => {
            IDLArgs::from_bytes_with_types_with_config(bytes, env, types, &config)
        }
        None => IDLArgs::from_bytes_with_config(bytes, &config),
    }
    .ok()
}

pub(super) fn decoder_for(bytes: &[u8]) -> DecoderConfig {
    let mut config = DecoderConfig::new();
    config.set_decoding_quota(bytes.len() * 1_000 + 100_000).set_full_error_message(false);
    config
}
