//! Bounds the work of giving values their types. A short value can stand for a very wide record.

use anyhow::{Context, Result};
use candid::types::value::IDLField;
use candid::types::{Field, Type, TypeInner as T};
use candid::{IDLValue as V, TypeEnv};

const MAX_PARTS: usize = 10_000_000;

struct Counter<'a> {
    env: &'a TypeEnv,
    parts_left: usize,
}

/// Values that do not fit their types pass, for Candid to refuse.
pub fn check(env: &TypeEnv, values: &[V], types: &[Type]) -> Result<()> {
    let mut counter = Counter { env, parts_left: MAX_PARTS };
    let counted = values.iter().zip(types).try_for_each(|(value, ty)| counter.value(value, ty));
    counted.context("with their types, the values have more than 10,000,000 parts")
}

impl<'a> Counter<'a> {
    fn count(&mut self, parts: usize) -> Option<()> {
        self.parts_left = self.parts_left.checked_sub(parts)?;
        Some(())
    }

    fn value(&mut self, value: &V, mut ty: &'a Type) -> Option<()> {
        while let T::Var(name) = ty.as_ref() {
            self.count(1)?;
            ty = self.env.find_type(name).ok()?;
        }
        self.count(1)?;
        match (value, ty.as_ref()) {
            (V::Opt(value), T::Opt(ty)) => self.value(value, ty),
            (V::Vec(values), T::Vec(ty)) => values.iter().try_for_each(|it| self.value(it, ty)),
            (V::Record(values), T::Record(fields)) => self.fields(values, fields),
            (V::Variant(case), T::Variant(cases)) => self.fields([&*case.0], cases),
            _ => Some(()),
        }
    }

    fn fields<'v>(
        &mut self,
        values: impl IntoIterator<Item = &'v IDLField>,
        fields: &'a [Field],
    ) -> Option<()> {
        self.count(fields.len())?;
        values.into_iter().try_for_each(|value| {
            let position = fields.binary_search_by(|field| (*field.id).cmp(&value.id));
            position.map_or(Some(()), |position| self.value(&value.val, &fields[position].ty))
        })
    }
}
