//! A principal, text, number or blob that a call held, and other ways to spell it.

use std::rc::Rc;

use candid::types::{Type, TypeInner as T};
use candid::{IDLValue as V, Principal, TypeEnv};
use itertools::Itertools;
use rand::Rng;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;

use super::invent::{Inventor, Within};
use crate::ic::tags::scalar;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    Principal,
    Text,
    Number,
    Blob,
    Bool,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Scalar {
    pub kind: Kind,
    /// As a tag spells it.
    pub text: Rc<str>,
}

impl Kind {
    /// A type that is a vector must be a blob.
    pub fn of(ty: &T) -> Option<Self> {
        match ty {
            T::Principal => Some(Self::Principal),
            T::Text => Some(Self::Text),
            T::Vec(_) => Some(Self::Blob),
            T::Bool => Some(Self::Bool),
            _ => scalar::is_integer(ty).then_some(Self::Number),
        }
    }

    /// Whether values of the other kind are worth trying here. Many canisters key by a principal's
    /// or a number's text.
    pub fn takes(self, other: Self) -> bool {
        self == other || self == Self::Text && matches!(other, Self::Principal | Self::Number)
    }
}

impl Scalar {
    pub fn new(kind: Kind, text: impl ToString) -> Self {
        Self { kind, text: text.to_string().into() }
    }

    pub fn of(value: &V) -> Option<Self> {
        let text = scalar::to_text(value)?;
        Some(Self { kind: Kind::of(&value.value_ty())?, text: text.into() })
    }

    pub fn principal(id: Principal) -> Self {
        Self::new(Kind::Principal, id)
    }

    /// Values that a canister might take for this one, or whose answers might include this one's: it
    /// may fold case, trim, cut, pad, match a part, or keep numbers in ranges or in fewer bits.
    pub fn lookalikes(&self) -> Vec<Self> {
        let text = &*self.text;
        let start = |bytes| text[..text.floor_char_boundary(bytes)].to_owned();
        let texts = match self.kind {
            Kind::Principal => Vec::new(),
            Kind::Bool => vec![(text != "true").to_string()],
            Kind::Text => {
                let cut = [0, 1, text.len().saturating_sub(1)].map(start);
                let before = [" ", "0", "0x", "/"].map(|mark| format!("{mark}{text}"));
                let after = [" ", "/", "a", &"a".repeat(300)].map(|mark| format!("{text}{mark}"));
                let plain = text.replace(|c: char| !c.is_alphanumeric(), "");
                let folded = [text.to_lowercase(), text.to_uppercase(), text.trim().into(), plain];
                [&folded[..], &cut, &before, &after, &parts_of(text)].concat()
            }
            // An account identifier of the ICP ledger may come with four bytes of checksum.
            Kind::Blob => vec![
                String::new(),
                start(text.len().saturating_sub(2)),
                text.get(8..).unwrap_or_default().to_owned(),
                format!("{text}00"),
                format!("00{text}"),
                "00".repeat(32),
            ],
            Kind::Number => text.parse::<i128>().map_or(Vec::new(), |number| {
                let steps = [-1, 1, 1 << 8, 1 << 16, 1_000_000, 1 << 32, 1 << 64];
                let near = steps.into_iter().filter_map(|step| number.checked_add(step));
                near.chain([0, number.saturating_neg()]).map(|it| it.to_string()).collect()
            }),
        };
        let others = texts.into_iter().map(|text| Self::new(self.kind, text));
        others.filter(|other| other != self).unique().collect()
    }

    /// Values that a canister's own code might name.
    pub fn usual() -> Vec<Self> {
        let ids = [Principal::anonymous(), Principal::management_canister()].map(Self::principal);
        let numbers = [0, 1, 10].map(|number| Self::new(Kind::Number, number));
        let texts = ["", "/"].map(|text| Self::new(Kind::Text, text));
        [&ids[..], &numbers, &texts, &[Self::new(Kind::Blob, "00".repeat(32))]].concat()
    }
}

/// What is before and after each of the last two marks. The asset canister answers `/a` and `/a/` with
/// `/a/index.html`, and a search finds a title by one of its words.
fn parts_of(text: &str) -> Vec<String> {
    let marks = text.rmatch_indices(|c: char| !c.is_alphanumeric()).take(2);
    let parts = marks.flat_map(|(start, mark)| {
        let end = start + mark.len();
        [&text[..start], &text[..end], &text[end..]]
    });
    parts.map(str::to_owned).collect()
}

/// Makes up arguments out of `values`, which calls have held.
pub fn inventor<'a>(
    env: &'a TypeEnv,
    values: &'a [Scalar],
    random: &'a mut ChaCha8Rng,
) -> Inventor<'a, impl Fn(&mut ChaCha8Rng, &Type, Within<'_>) -> Option<V>> {
    let choose = move |random: &mut ChaCha8Rng, ty: &Type, _: Within<'_>| {
        let ty = env.trace_type(ty).ok().filter(|ty| scalar::is_scalar(env, ty))?;
        let kind = Kind::of(&ty)?;
        if kind == Kind::Bool {
            return Some(V::Bool(random.random()));
        }
        [values, &Scalar::usual()].into_iter().find_map(|values| {
            let fitting: Vec<_> = values.iter().filter(|value| value.kind == kind).collect();
            scalar::from_text(&fitting.choose(random)?.text, &ty)
        })
    };
    Inventor { env, random, choose, parts_left: 200 }
}
