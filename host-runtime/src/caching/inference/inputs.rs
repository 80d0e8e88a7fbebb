//! The caller and arguments of a call, as values that an experiment can read and replace.

use std::rc::Rc;

use candid::types::Type;
use candid::{IDLArgs, IDLValue as V, Principal, TypeEnv};

use super::scalar::{Kind, Scalar};
use crate::ic::interface;
use crate::ic::tags::{Segment, scalar};
use crate::message::Call;

/// No more of one call's values are looked at.
const MAX_LEAVES: usize = 256;

/// The declared types of a method's arguments.
pub type Types = (TypeEnv, Vec<Type>);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Root {
    Caller,
    Arg(usize),
    Init(usize),
}

/// Where a value is. It becomes a placeholder in a tag.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ValuePath {
    pub root: Root,
    pub segments: Vec<Segment>,
    pub passes_opt: bool,
    pub passes_variant: bool,
}

#[derive(Clone)]
pub struct Leaf {
    pub place: ValuePath,
    pub value: Scalar,
}

#[derive(Clone)]
pub struct Inputs {
    /// The caller, and then the arguments. Arguments that are not Candid are left out.
    values: Vec<V>,
    /// The arguments as they came, until one of them is replaced.
    bytes: Option<Rc<[u8]>>,
}

impl Inputs {
    pub fn decode(caller: Principal, bytes: &[u8], types: Option<&Types>) -> Self {
        let arguments = interface::decode(bytes, types).map(|it| it.args).unwrap_or_default();
        Self { bytes: Some(bytes.into()), ..Self::new(caller, arguments) }
    }

    pub fn new(caller: Principal, mut arguments: Vec<V>) -> Self {
        arguments.insert(0, V::Principal(caller));
        Self { values: arguments, bytes: None }
    }

    pub fn caller(&self) -> Principal {
        let V::Principal(caller) = self.values[0] else { unreachable!("`set` keeps the type") };
        caller
    }

    pub fn arguments(&self) -> &[V] {
        &self.values[1..]
    }

    /// Whether the arguments are anything but Candid's `()`.
    pub fn has_arguments(&self) -> bool {
        self.values.len() > 1 || self.bytes.as_ref().is_some_and(|bytes| bytes.len() > 6)
    }

    /// `None` if the arguments do not encode.
    pub fn to_call(
        &self,
        canister: Principal,
        method: &str,
        types: Option<&Types>,
    ) -> Option<Call<'static>> {
        let arguments = || IDLArgs::new(self.arguments());
        let bytes = match (&self.bytes, types) {
            (Some(bytes), _) => bytes.to_vec(),
            (None, Some((env, types))) => arguments().to_bytes_with_types(env, types).ok()?,
            (None, None) => arguments().to_bytes().ok()?,
        };
        Some(Call::new(canister, method.to_owned()).arg(bytes).caller(self.caller()))
    }

    /// The values that a tag could hold. The first is the caller.
    pub fn leaves(&self) -> Vec<Leaf> {
        let mut leaves = Vec::new();
        for (position, value) in self.values.iter().enumerate() {
            let root = position.checked_sub(1).map_or(Root::Caller, Root::Arg);
            let place =
                ValuePath { root, segments: Vec::new(), passes_opt: false, passes_variant: false };
            collect(value, place, &mut leaves);
        }
        leaves
    }

    /// The same without their places.
    pub fn scalars(&self) -> impl Iterator<Item = Scalar> + use<> {
        self.leaves().into_iter().map(|leaf| leaf.value)
    }

    /// A copy with the value at this place replaced. In a vector, that is the first element's.
    pub fn with(&self, place: &ValuePath, new: &Scalar) -> Option<Self> {
        let mut copy = self.clone();
        copy.set(place, new).map(|()| copy)
    }

    /// `None` if there is no such place, or its type cannot hold the value.
    pub fn set(&mut self, place: &ValuePath, new: &Scalar) -> Option<()> {
        let position = if let Root::Arg(position) = place.root { position + 1 } else { 0 };
        let slot = find(self.values.get_mut(position)?, &place.segments)?;
        Kind::of(&slot.value_ty()).filter(|_| !matches!(slot, V::Vec(_)))?;
        *slot = scalar::from_text(&new.text, &slot.value_ty())?;
        self.bytes.take_if(|_| position > 0);
        Some(())
    }
}

fn collect(value: &V, place: ValuePath, leaves: &mut Vec<Leaf>) {
    let inside = |segment| {
        let mut place = place.clone();
        place.segments.push(segment);
        place
    };
    match value {
        _ if leaves.len() == MAX_LEAVES => {}
        V::Opt(inner) => collect(inner, ValuePath { passes_opt: true, ..place }, leaves),
        V::Record(fields) => fields
            .iter()
            .for_each(|it| collect(&it.val, inside(Segment::Field(it.id.get_id())), leaves)),
        V::Variant(case) => {
            let place = inside(Segment::Field(case.0.id.get_id()));
            collect(&case.0.val, ValuePath { passes_variant: true, ..place }, leaves);
        }
        V::Vec(elements) => elements
            .iter()
            .take(MAX_LEAVES)
            .for_each(|it| collect(it, inside(Segment::Each), leaves)),
        _ => leaves.extend(Scalar::of(value).map(|value| Leaf { place, value })),
    }
}

fn find<'a>(value: &'a mut V, segments: &[Segment]) -> Option<&'a mut V> {
    match (value, segments) {
        (V::Opt(inner), _) => find(inner, segments),
        (value, []) => Some(value),
        (V::Record(fields), [Segment::Field(id), rest @ ..]) => {
            find(&mut fields.iter_mut().find(|it| it.id.get_id() == *id)?.val, rest)
        }
        (V::Variant(case), [Segment::Field(id), rest @ ..]) => {
            (case.0.id.get_id() == *id).then(|| find(&mut case.0.val, rest))?
        }
        (V::Vec(elements), [Segment::Each, rest @ ..]) => find(elements.first_mut()?, rest),
        _ => None,
    }
}

/// The values in a reply, or in any other Candid bytes.
pub fn scalars_in(bytes: &[u8]) -> Vec<Scalar> {
    Inputs::decode(Principal::anonymous(), bytes, None).scalars().skip(1).collect()
}
