//! The versions of a canister's declared tags, and the names that tags have in the cache.

use replica_cache::Version;

use super::Invalidates;
use crate::engine::memory::Pages;

/// Tags share this many slots, which take at most 16 MiB. Two tags in one slot cost misses.
const SLOTS: u32 = 1 << 20;
const HALF: usize = size_of::<Version>() / 2;

#[derive(Clone, Copy)]
pub struct TagSlot(u32);

impl TagSlot {
    /// Changes only when everything does.
    pub const UNNAMED: Self = Self(SLOTS);

    pub fn of(tag: &str) -> Self {
        let [a, b, c, d, ..] = *blake3::hash(tag.as_bytes()).as_bytes();
        Self(u32::from_le_bytes([a, b, c, d]) % SLOTS)
    }

    fn offset(self) -> u64 {
        u64::from(self.0) * HALF as u64
    }
}

/// A tag's version is half of the version of the last write that reached everything, and half of
/// that of the last write since then that named it.
#[derive(Clone)]
pub struct TagVersions {
    pub everything: Version,
    pub slots: Pages,
}

impl TagVersions {
    pub const BYTES: u64 = SLOTS as u64 * HALF as u64;

    pub fn new(version: Version) -> Self {
        Self { everything: version, slots: Pages::default() }
    }

    pub fn of(&self, slot: TagSlot) -> Version {
        let mut version = self.everything;
        self.slots.read(slot.offset(), &mut version.0[HALF..]);
        version
    }

    pub fn bump(&mut self, invalidates: &Invalidates, version: Version) {
        match invalidates {
            Invalidates::Everything => *self = Self::new(version),
            Invalidates::Tags(tags) => {
                for tag in tags.iter() {
                    self.slots.write(TagSlot::of(tag).offset(), &version.0[..HALF]);
                }
            }
        }
    }
}

pub enum TagName<'a> {
    Embedder(&'a [u8]),
    /// With the id of its canister.
    Declared(&'a [u8], TagSlot),
}

impl<'a> TagName<'a> {
    pub fn to_bytes(&self) -> Vec<u8> {
        match self {
            Self::Embedder(name) => [b"e", *name].concat(),
            Self::Declared(canister, slot) => {
                [b"d".as_slice(), &slot.0.to_le_bytes(), canister].concat()
            }
        }
    }

    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        match bytes {
            [b'e', name @ ..] => Some(Self::Embedder(name)),
            [b'd', rest @ ..] => {
                let (slot, canister) = rest.split_first_chunk()?;
                let slot = u32::from_le_bytes(*slot);
                (slot <= SLOTS).then_some(Self::Declared(canister, TagSlot(slot)))
            }
            _ => None,
        }
    }
}
