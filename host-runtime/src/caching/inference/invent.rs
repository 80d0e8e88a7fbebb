//! Makes up arguments of a method's declared types, out of values that calls have held.

use candid::types::value::{IDLField, VariantValue};
use candid::types::{Field, Type, TypeInner as T};
use candid::{IDLValue as V, TypeEnv};
use rand::Rng;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;

use super::inputs::Types;
use super::scalar::{Kind, Scalar};
use crate::ic::tags::scalar::{from_text, is_scalar};

/// Recursive types describe values of any size.
const MAX_PARTS: u32 = 200;

pub struct Inventor<'a> {
    env: &'a TypeEnv,
    types: &'a [Type],
    values: &'a [Scalar],
    random: &'a mut ChaCha8Rng,
    parts_left: u32,
}

impl<'a> Inventor<'a> {
    pub fn new((env, types): &'a Types, values: &'a [Scalar], random: &'a mut ChaCha8Rng) -> Self {
        Self { env, types, values, random, parts_left: MAX_PARTS }
    }

    pub fn arguments(mut self) -> Option<Vec<V>> {
        self.types.iter().map(|ty| self.value(ty)).collect()
    }

    /// The same arguments, with one part made up anew. That is how an `opt` gets filled or emptied,
    /// and how a variant gets another case.
    pub fn vary(mut self, arguments: &[V]) -> Option<Vec<V>> {
        let mut arguments = arguments.to_vec();
        let position = self.random.random_range(0..arguments.len().max(1));
        self.vary_within(arguments.get_mut(position)?, self.types.get(position)?)?;
        Some(arguments)
    }

    fn vary_within(&mut self, value: &mut V, ty: &Type) -> Option<()> {
        match (value, self.env.trace_type(ty).ok()?.as_ref()) {
            (V::Record(values), T::Record(fields)) => {
                let field = fields.choose(self.random)?;
                let value = values.iter_mut().find(|value| value.id == *field.id)?;
                self.vary_within(&mut value.val, &field.ty)?;
            }
            (value @ V::Opt(_), _) => *value = V::None,
            (value, T::Opt(inner)) => *value = V::Opt(self.value(inner)?.into()),
            (value, _) => *value = self.value(ty)?,
        }
        Some(())
    }

    fn value(&mut self, ty: &Type) -> Option<V> {
        self.parts_left = self.parts_left.checked_sub(1)?;
        let ty = self.env.trace_type(ty).ok()?;
        Some(match ty.as_ref() {
            _ if is_scalar(self.env, &ty) => return self.scalar(&ty),
            T::Null => V::Null,
            T::Reserved => V::Reserved,
            T::Float32 => V::Float32(self.random.random_range(0.0..100.0)),
            T::Float64 => V::Float64(self.random.random_range(0.0..100.0)),
            T::Opt(_) if self.random.random_ratio(2, 3) => V::None,
            T::Opt(inner) => self.value(inner).map_or(V::None, |value| V::Opt(value.into())),
            T::Vec(inner) => {
                let length = *[0, 1, 1, 2].choose(self.random)?;
                V::Vec((0..length).filter_map(|_| self.value(inner)).collect())
            }
            T::Record(fields) => {
                V::Record(fields.iter().map(|field| self.field(field)).collect::<Option<_>>()?)
            }
            T::Variant(cases) => {
                let case = cases.choose(self.random)?;
                V::Variant(VariantValue(self.field(case)?.into(), 0))
            }
            _ => return None,
        })
    }

    fn field(&mut self, field: &Field) -> Option<IDLField> {
        Some(IDLField { id: (*field.id).clone(), val: self.value(&field.ty)? })
    }

    fn scalar(&mut self, ty: &Type) -> Option<V> {
        let kind = Kind::of(ty)?;
        if kind == Kind::Bool {
            return Some(V::Bool(self.random.random()));
        }
        let fitting = |values: &[Scalar]| -> Vec<_> {
            let of_kind = values.iter().filter(|value| value.kind == kind);
            of_kind.map(|value| value.text.clone()).collect()
        };
        let mut choose = |values: &[Scalar]| from_text(fitting(values).choose(self.random)?, ty);
        choose(self.values).or_else(|| choose(&Scalar::usual()))
    }
}
