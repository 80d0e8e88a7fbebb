//! Seeded values for a signature. They are small, since most methods refuse large ones.

use candid::types::value::{IDLField, VariantValue};
use candid::types::{Field, Type, TypeInner as T};
use candid::{IDLArgs, IDLValue as V, Principal, TypeEnv};
use rand::Rng;

use super::Signature;

const MAX_DEPTH: u32 = 32;
/// A few lines of types can describe a record of billions of fields.
const MAX_VALUES: u32 = 10_000;

struct Generator<'a, R> {
    env: &'a TypeEnv,
    random: &'a mut R,
    principal: Principal,
    size: u8,
    values_left: u32,
}

impl Signature<'_> {
    /// Encoded values, or `None` if the types are unknown or have no small value. `size` bounds
    /// numbers and lengths; only at 0 are they zero.
    pub fn arbitrary(
        self,
        random: &mut impl Rng,
        principal: Principal,
        size: u8,
    ) -> Option<Vec<u8>> {
        let mut generator =
            Generator { env: self.env, random, principal, size, values_left: MAX_VALUES };
        let args = self.types?.iter().map(|ty| generator.value(ty, 0)).collect::<Option<_>>()?;
        self.encode_as(IDLArgs { args }, self.types?).ok()
    }
}

impl<R: Rng> Generator<'_, R> {
    fn value(&mut self, ty: &Type, depth: u32) -> Option<V> {
        self.values_left = self.values_left.checked_sub(1).filter(|_| depth < MAX_DEPTH)?;
        let number = self.random.random_range(self.size.min(1)..=self.size);
        let count = if depth < 4 { number.min(2) } else { 0 };
        Some(match self.env.trace_type(ty).ok()?.as_ref() {
            T::Null | T::Reserved => V::Null,
            T::Bool => V::Bool(number % 2 == 1),
            T::Nat | T::Nat8 | T::Nat16 | T::Nat32 | T::Nat64 => V::Number(number.to_string()),
            T::Int | T::Int8 | T::Int16 | T::Int32 | T::Int64 => V::Number(number.to_string()),
            T::Float32 | T::Float64 => V::Float64(number.into()),
            T::Text => V::Text((0..number).map(|_| self.random.random_range('a'..='z')).collect()),
            T::Principal => V::Principal(self.principal),
            T::Service(_) => V::Service(self.principal),
            T::Func(_) => V::Func(self.principal, "callback".to_owned()),
            T::Opt(_) if count < 2 => V::Null,
            T::Opt(inner) => {
                self.value(inner, depth + 1).map_or(V::Null, |value| V::Opt(value.into()))
            }
            // Most blobs in arguments are hashes or subaccounts.
            blob if count > 0 && blob.is_blob(self.env) => {
                V::Blob(self.random.random::<[u8; 32]>().into())
            }
            T::Vec(inner) => {
                V::Vec((0..count).filter_map(|_| self.value(inner, depth + 1)).collect())
            }
            T::Record(fields) => V::Record(
                fields.iter().map(|field| self.field(field, depth)).collect::<Option<_>>()?,
            ),
            T::Variant(cases) => {
                let mut in_turn = cases.iter().cycle().skip(number.into()).take(cases.len());
                V::Variant(VariantValue(
                    in_turn.find_map(|case| self.field(case, depth))?.into(),
                    0,
                ))
            }
            _ => return None,
        })
    }

    fn field(&mut self, field: &Field, depth: u32) -> Option<IDLField> {
        Some(IDLField { id: (*field.id).clone(), val: self.value(&field.ty, depth + 1)? })
    }
}
