//! An entry without its value, as version 1 of the file has it. These types are the format: a
//! change to them needs a new version.

use std::io;

use bincode::config::{self, Config};
use bincode::{BorrowDecode, Encode};

use crate::call::{CanisterState, Cost, Cycles, Key, Time, Version};
use crate::entry::{
    Audience, CanisterRead, Dependencies, Entry, ExtraReads, OwnedKey, Span, StoredKey,
};

/// The limit keeps a false list length from allocating more.
fn encoding() -> impl Config {
    config::standard().with_limit::<{ 64 << 20 }>()
}

#[derive(Encode, BorrowDecode)]
pub(super) struct Record<'a> {
    source: Option<&'a [u8]>,
    receiver: &'a [u8],
    method: &'a [u8],
    context: &'a [u8],
    payload: &'a [u8],
    digested: bool,
    made_at: u64,
    asked_at: u64,
    time: (u64, u64),
    work: u64,
    depth: u32,
    receiver_read: CanisterRecord,
    canisters: Vec<(&'a [u8], CanisterRecord)>,
    tags: Vec<(&'a [u8], Option<[u8; 32]>)>,
}

#[derive(Encode, BorrowDecode)]
struct CanisterRecord {
    version: [u8; 32],
    setup: [u8; 32],
    balance: u128,
    balance_range: (u128, u128),
    trusts_tags: bool,
}

impl<'a> Record<'a> {
    pub fn new<V>(entry: &'a Entry<V>, asked_at: Time) -> Self {
        let (key, reads) = (entry.key.parts.as_key(), &entry.dependencies);
        Self {
            source: (entry.key.audience == Audience::Source).then_some(key.source()),
            receiver: key.receiver(),
            method: key.method(),
            context: key.context(),
            payload: key.payload(),
            digested: entry.key.digested,
            made_at: reads.made_at.0,
            asked_at: asked_at.0,
            time: (reads.time.0.0, reads.time.1.0),
            work: entry.cost.work,
            depth: entry.cost.depth,
            receiver_read: CanisterRecord::new(&reads.receiver),
            canisters: reads
                .canisters()
                .iter()
                .map(|(id, read)| (&**id, CanisterRecord::new(read)))
                .collect(),
            tags: reads
                .tags()
                .iter()
                .map(|(name, seen)| (&**name, seen.map(|version| version.0)))
                .collect(),
        }
    }

    pub fn encode(&self) -> io::Result<Vec<u8>> {
        bincode::encode_to_vec(self, encoding()).map_err(io::Error::other)
    }

    pub fn decode(bytes: &'a [u8]) -> Option<Self> {
        let (record, length) = bincode::borrow_decode_from_slice(bytes, encoding()).ok()?;
        (length == bytes.len()).then_some(record)
    }

    pub fn into_entry<V>(self, value: V) -> (Entry<V>, Time) {
        let key =
            Key::new(self.source.unwrap_or_default(), self.receiver, self.method, self.payload);
        let extra = ExtraReads {
            canisters: self
                .canisters
                .iter()
                .map(|(id, read)| (Box::from(*id), read.to_read()))
                .collect(),
            tags: self
                .tags
                .iter()
                .map(|(name, seen)| (Box::from(*name), seen.map(Version)))
                .collect(),
        };
        let entry = Entry {
            key: StoredKey {
                parts: OwnedKey::new(key.with_context(self.context)),
                audience: self.source.map_or(Audience::Anyone, |_| Audience::Source),
                digested: self.digested,
            },
            value,
            dependencies: Dependencies {
                made_at: Time(self.made_at),
                time: Span(Time(self.time.0), Time(self.time.1)),
                receiver: self.receiver_read.to_read(),
                extra: extra.boxed(),
            },
            cost: Cost::new(self.work, self.depth),
            order: None,
            reusable: true,
        };
        (entry, Time(self.asked_at))
    }
}

impl CanisterRecord {
    fn new(read: &CanisterRead) -> Self {
        Self {
            version: read.seen.version.0,
            setup: read.seen.setup.0,
            balance: read.seen.balance.0,
            balance_range: (read.balance.0.0, read.balance.1.0),
            trusts_tags: read.trusts_tags,
        }
    }

    fn to_read(&self) -> CanisterRead {
        CanisterRead {
            seen: CanisterState {
                version: Version(self.version),
                setup: Version(self.setup),
                balance: Cycles(self.balance),
            },
            balance: Span(Cycles(self.balance_range.0), Cycles(self.balance_range.1)),
            trusts_tags: self.trusts_tags,
        }
    }
}
