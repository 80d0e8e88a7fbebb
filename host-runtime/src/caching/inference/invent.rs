//! Makes up values of Candid types.

use candid::types::value::{IDLField, VariantValue};
use candid::types::{Field, Type, TypeInner as T};
use candid::{IDLValue as V, TypeEnv};
use rand::Rng;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;

const MAX_DEPTH: u32 = 32;

/// The field that a value is for, and all the fields of its record.
pub type Within<'a> = Option<(&'a Field, &'a [Field])>;

pub struct Inventor<'a, F> {
    pub env: &'a TypeEnv,
    pub random: &'a mut ChaCha8Rng,
    /// Is asked first for each part. Scalars come only from here.
    pub choose: F,
    /// A few lines of types can describe a record of billions of fields.
    pub parts_left: u32,
}

impl<F: Fn(&mut ChaCha8Rng, &Type, Within<'_>) -> Option<V>> Inventor<'_, F> {
    pub fn arguments(mut self, types: &[Type]) -> Option<Vec<V>> {
        types.iter().map(|ty| self.value(ty, None, 0)).collect()
    }

    /// The same arguments, with one part made up anew. That is how an `opt` gets filled or emptied,
    /// and how a variant gets another case.
    pub fn vary(mut self, arguments: &[V], types: &[Type]) -> Option<Vec<V>> {
        let mut arguments = arguments.to_vec();
        let position = self.random.random_range(0..arguments.len().max(1));
        self.vary_within(arguments.get_mut(position)?, types.get(position)?)?;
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
            (value, T::Opt(inner)) => *value = V::Opt(self.value(inner, None, 0)?.into()),
            (value, _) => *value = self.value(ty, None, 0)?,
        }
        Some(())
    }

    fn value(&mut self, ty: &Type, within: Within<'_>, depth: u32) -> Option<V> {
        self.parts_left = self.parts_left.checked_sub(1).filter(|_| depth < MAX_DEPTH)?;
        if let Some(chosen) = (self.choose)(self.random, ty, within) {
            return Some(chosen);
        }
        Some(match self.env.trace_type(ty).ok()?.as_ref() {
            T::Null => V::Null,
            T::Reserved => V::Reserved,
            T::Float32 => V::Float32(self.random.random_range(0.0..100.0)),
            T::Float64 => V::Float64(self.random.random_range(0.0..100.0)),
            T::Opt(_) if self.random.random_ratio(2, 3) => V::None,
            T::Opt(ty) => self.value(ty, None, depth + 1).map_or(V::None, |it| V::Opt(it.into())),
            T::Vec(ty) => {
                let length = *[0, 1, 1, 2].choose(self.random)?;
                V::Vec((0..length).filter_map(|_| self.value(ty, None, depth + 1)).collect())
            }
            T::Record(all) => {
                V::Record(all.iter().map(|it| self.field(it, all, depth)).collect::<Option<_>>()?)
            }
            T::Variant(all) => {
                // A case may have no small value.
                let first = all.element_offset(all.choose(self.random)?)?;
                let mut in_turn = all[first..].iter().chain(&all[..first]);
                V::Variant(VariantValue(
                    in_turn.find_map(|it| self.field(it, &[], depth))?.into(),
                    0,
                ))
            }
            _ => return None,
        })
    }

    fn field(&mut self, field: &Field, all: &[Field], depth: u32) -> Option<IDLField> {
        let val = self.value(&field.ty, Some((field, all)), depth + 1)?;
        Some(IDLField { id: (*field.id).clone(), val })
    }
}
