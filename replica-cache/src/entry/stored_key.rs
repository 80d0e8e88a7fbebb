//! A key as the bytes that an entry holds.
//!
//! The bytes are one byte of flags, four lengths, and then the source, receiver, method, context and
//! payload. The payload needs no length, since it comes last.

use super::address::{Address, Audience};
use super::hashes::{Hashes, Seed};
use crate::call::Key;

const SHARED: u8 = 1;
const DIGESTED: u8 = 2;
/// Each length takes a `usize`. Without this flag, each takes one byte.
const LONG: u8 = 4;

/// An entry's key. A shared entry has no source, and a long payload is replaced by its digest.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct StoredKey<'a> {
    pub parts: Key<'a>,
    pub audience: Audience,
    pub digested: bool,
}

impl<'a> StoredKey<'a> {
    pub fn to_bytes(self) -> Vec<u8> {
        let Key { source, receiver, method, context, payload } = self.parts;
        let lengths = [source, receiver, method, context].map(<[u8]>::len);
        let is_long = lengths.iter().any(|length| *length > u8::MAX.into());
        let flag = |is_set, flag| if is_set { flag } else { 0 };
        let mut bytes = Vec::with_capacity(5 + lengths.iter().sum::<usize>() + payload.len());
        let is_shared = self.audience == Audience::Anyone;
        bytes.push(flag(is_shared, SHARED) | flag(self.digested, DIGESTED) | flag(is_long, LONG));
        match is_long {
            true => bytes.extend(lengths.map(usize::to_ne_bytes).as_flattened()),
            false => bytes.extend(lengths.map(|length| length as u8)),
        }
        for part in [source, receiver, method, context, payload] {
            bytes.extend_from_slice(part);
        }
        bytes
    }

    /// Reads what [`StoredKey::to_bytes`] wrote. No bytes stand for a key whose parts are all empty.
    pub fn from_bytes(bytes: &'a [u8]) -> Self {
        let (flags, lengths, rest) = match *bytes {
            [flags, a, b, c, d, ref rest @ ..] if flags & LONG == 0 => {
                (flags, [a, b, c, d].map(usize::from), rest)
            }
            [flags, ref rest @ ..] => {
                let (lengths, rest) = rest.split_at(size_of::<[usize; 4]>());
                let length = |index| usize::from_ne_bytes(lengths.as_chunks().0[index]);
                (flags, std::array::from_fn(length), rest)
            }
            [] => (0, [0; 4], bytes),
        };
        let (source, rest) = rest.split_at(lengths[0]);
        let (receiver, rest) = rest.split_at(lengths[1]);
        let (method, rest) = rest.split_at(lengths[2]);
        let (context, payload) = rest.split_at(lengths[3]);
        Self {
            parts: Key { source, receiver, method, payload, context },
            audience: if flags & SHARED == 0 { Audience::Source } else { Audience::Anyone },
            digested: flags & DIGESTED != 0,
        }
    }

    /// The key under which an answer to `address` is stored for this audience.
    #[inline]
    pub fn of(address: &'a Address<'_>, audience: Audience) -> Self {
        let source = if audience == Audience::Source { address.key.source } else { &[] };
        let payload = address.digest.as_ref().map_or(address.key.payload, |digest| digest);
        let parts = Key { source, payload, ..address.key };
        Self { parts, audience, digested: address.digest.is_some() }
    }

    /// Whether an entry under this key may answer `address`.
    pub fn serves(&self, address: &Address<'_>) -> bool {
        *self == StoredKey::of(address, self.audience)
    }

    /// Whether `bytes` are the stored key of `address` for this audience. For the usual key, this takes
    /// the offsets from the caller's lengths, so the processor can load all of `bytes` at once.
    #[inline(always)]
    pub fn matches(bytes: &[u8], address: &Address<'_>, audience: Audience) -> bool {
        let Key { source, receiver, method, context, payload } = address.key;
        let (flags, source) =
            if audience == Audience::Anyone { (SHARED, &[][..]) } else { (0, source) };
        let lengths = [source.len(), receiver.len(), method.len(), context.len()];
        if address.digest.is_some() || lengths[0] | lengths[1] | lengths[2] | lengths[3] > 0xff {
            return Self::matches_unusual(bytes, *address, audience);
        }
        let packed = lengths[0] | lengths[1] << 8 | lengths[2] << 16 | lengths[3] << 24;
        let Some((&[stored_flags, ref stored_lengths @ ..], mut rest)) =
            bytes.split_first_chunk::<5>()
        else {
            return false;
        };
        let mut strip = |part: &[u8]| rest.split_off(..part.len()) == Some(part);
        stored_flags == flags
            && u32::from_le_bytes(*stored_lengths) == packed as u32
            && strip(source)
            && strip(receiver)
            && strip(method)
            && (context.is_empty() || strip(context))
            && rest == payload
    }

    #[cold]
    #[inline(never)]
    fn matches_unusual(bytes: &[u8], address: Address<'_>, audience: Audience) -> bool {
        StoredKey::from_bytes(bytes) == StoredKey::of(&address, audience)
    }

    pub fn hashes(&self, seed: &Seed) -> Hashes {
        seed.hashes(self.parts, self.digested)
    }
}

/// A caller's key, in one allocation.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct OwnedKey(pub Box<[u8]>);

impl OwnedKey {
    pub fn new(parts: Key<'_>) -> Self {
        Self(StoredKey { parts, audience: Audience::Source, digested: false }.to_bytes().into())
    }

    pub fn as_key(&self) -> Key<'_> {
        StoredKey::from_bytes(&self.0).parts
    }
}
