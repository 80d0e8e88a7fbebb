//! A key as the bytes that an entry holds.
//!
//! The bytes are one byte of flags, four lengths, and then the source, receiver, method, context and
//! payload. The payload needs no length, since it comes last.

use super::address::{Address, Audience, Hashes};
use crate::call::Key;

const SHARED: u8 = 1;
const DIGESTED: u8 = 2;
/// Each length takes a `usize`. Without this flag, each takes one byte.
const LONG: u8 = 4;

/// An entry's key. A shared entry has no source, and a long payload is replaced by its digest.
#[derive(Clone, Copy, Debug)]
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
    #[inline(always)]
    pub fn from_bytes(bytes: &'a [u8]) -> Self {
        let (flags, lengths, rest) = match *bytes {
            [flags, a, b, c, d, ref rest @ ..] if flags & LONG == 0 => {
                (flags, [a.into(), b.into(), c.into(), d.into()], rest)
            }
            [flags, ref rest @ ..] => {
                std::hint::cold_path();
                let (lengths, rest) = rest.split_at(size_of::<[usize; 4]>());
                let length = |index| usize::from_ne_bytes(lengths.as_chunks().0[index]);
                (flags, [length(0), length(1), length(2), length(3)], rest)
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
    #[inline(always)]
    pub fn serves(&self, address: &Address<'_>) -> bool {
        let (stored, asked) = (&self.parts, &address.key);
        let payload = address.digest.as_ref().map_or(asked.payload, |digest| digest);
        self.digested == address.digest.is_some()
            && same(stored.payload, payload)
            && same(stored.method, asked.method)
            && same(stored.receiver, asked.receiver)
            && same(stored.context, asked.context)
            && (self.audience == Audience::Anyone || same(stored.source, asked.source))
    }

    pub fn hashes(&self, seed: &ahash::RandomState) -> Hashes {
        Hashes::new(seed, self.parts, self.digested)
    }
}

#[inline(always)]
fn same(a: &[u8], b: &[u8]) -> bool {
    a.len() == b.len() && (a.is_empty() || a == b)
}
