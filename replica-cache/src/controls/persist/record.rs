//! An entry without its value, as the file has it. These types are the format: a change to them
//! needs a new version.
//!
//! Version 1 has a [`Record`]. In version 2, a [`ChainRecord`] follows it. Version 3 adds the read set
//! of each canister, if it has one.

use std::io;
use std::sync::Arc;

use bincode::config::{self, Config};
use bincode::{BorrowDecode, Encode};

use crate::call::{Cost, Cycles, Key, KeyRange, KeySet, Time, Version};
use crate::entry::{
    Audience, CanisterRead, Dependencies, Entry, ExtraReads, FullReads, Part, PartRead, ReadSet,
    Span, StoredKey,
};

/// The limit keeps a false list length from allocating more.
fn encoding() -> impl Config {
    config::standard().with_limit::<{ 64 << 20 }>()
}

#[derive(Encode, BorrowDecode)]
struct Record<'a> {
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

#[derive(Encode, BorrowDecode)]
struct ChainRecord<'a> {
    height: (u64, u64),
    /// One for the receiver, and then one for each of the record's canisters.
    keys: Vec<Option<KeysRecord<'a>>>,
}

#[derive(Encode, BorrowDecode)]
struct KeysRecord<'a> {
    checked: [u8; 32],
    ranges: Vec<(&'a [u8], Option<&'a [u8]>)>,
}

pub(super) fn encode<V>(entry: &Entry<V>) -> io::Result<Vec<u8>> {
    let reads = entry.reads.dependencies();
    let record = Record::new(entry, &reads);
    let keys = reads.all_canisters(record.receiver).map(|(_, it)| KeysRecord::new(it)).collect();
    let Span(lowest, highest) = reads.height();
    let chain = ChainRecord { height: (lowest, highest), keys };
    let read_sets = reads
        .all_canisters(record.receiver)
        .map(|(_, it)| it.read_set()?.bytes.get().map(|it| &**it));
    let read_sets: Vec<_> = read_sets.collect();
    bincode::encode_to_vec((record, chain, read_sets), encoding()).map_err(io::Error::other)
}

pub(super) fn decode<V>(mut bytes: &[u8], value: V, version: u32) -> Option<Entry<V>> {
    fn next<'a, T: BorrowDecode<'a, ()>>(rest: &mut &'a [u8]) -> Option<T> {
        let (part, length) = bincode::borrow_decode_from_slice(rest, encoding()).ok()?;
        *rest = &rest[length..];
        Some(part)
    }
    let record: Record = next(&mut bytes)?;
    let count = 1 + record.canisters.len();
    let chain = match version {
        1 => ChainRecord { height: (0, u64::MAX), keys: (0..count).map(|_| None).collect() },
        _ => next(&mut bytes)?,
    };
    let read_sets: Vec<Option<&[u8]>> =
        if version < 3 { vec![None; count] } else { next(&mut bytes)? };
    let parts = chain.keys.iter().zip(&read_sets).map(|(keys, read_set)| match read_set {
        // The view that loads it has not agreed to it yet, so it counts as checked on no state.
        Some(bytes) => {
            let read_set = ReadSet { bytes: Box::<[u8]>::from(*bytes).into(), room: bytes.len() };
            Some(PartRead::new(Part::ReadSet(read_set), Version(blake3::hash(bytes).into())))
        }
        None => keys.as_ref().map(KeysRecord::to_read),
    });
    (bytes.is_empty() && [chain.keys.len(), read_sets.len()] == [count; 2])
        .then(|| record.into_entry(chain.height, parts, value))
}

impl<'a> KeysRecord<'a> {
    fn new(read: &'a CanisterRead) -> Option<Self> {
        let ranges = read.keys()?.ranges().iter();
        let ranges = ranges.map(|range| (&*range.start, range.end.as_deref())).collect();
        Some(Self { checked: read.checked().0, ranges })
    }

    fn to_read(&self) -> Arc<PartRead> {
        let ranges = self.ranges.iter();
        let ranges =
            ranges.map(|(start, end)| KeyRange { start: (*start).into(), end: end.map(Box::from) });
        PartRead::new(Part::Keys(KeySet::of(ranges)), Version(self.checked))
    }
}

impl<'a> Record<'a> {
    fn new<V>(entry: &'a Entry<V>, reads: &'a Dependencies) -> Self {
        let StoredKey { parts: key, audience, digested } = entry.key();
        Self {
            source: (audience == Audience::Source).then_some(key.source()),
            receiver: key.receiver(),
            method: key.method(),
            context: key.context(),
            payload: key.payload(),
            digested,
            made_at: reads.made_at.0,
            asked_at: entry.slot.asked_at().0,
            time: (reads.time.0.0, reads.time.1.0),
            work: entry.reads.cost().work,
            depth: entry.reads.cost().depth,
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

    fn into_entry<V>(
        self,
        height: (u64, u64),
        mut parts: impl Iterator<Item = Option<Arc<PartRead>>>,
        value: V,
    ) -> Entry<V> {
        let receiver = self.receiver_read.to_read(parts.next().flatten());
        let key =
            Key::new(self.source.unwrap_or_default(), self.receiver, self.method, self.payload);
        let canisters = self.canisters.iter().zip(parts);
        let extra = ExtraReads::new(
            canisters.map(|((id, read), part)| (Box::from(*id), read.to_read(part))).collect(),
            self.tags.iter().map(|(name, seen)| (Box::from(*name), seen.map(Version))).collect(),
            Span(height.0, height.1),
            Vec::new(),
        );
        let key = StoredKey {
            parts: key.with_context(self.context),
            audience: self.source.map_or(Audience::Anyone, |_| Audience::Source),
            digested: self.digested,
        };
        let dependencies = Dependencies {
            made_at: Time(self.made_at),
            time: Span(Time(self.time.0), Time(self.time.1)),
            receiver,
            extra,
        };
        let reads =
            FullReads { dependencies, cost: Cost::new(self.work, self.depth), reusable: true };
        let entry = Entry::new(&key.to_bytes(), value, reads, None);
        entry.slot.note_asked_at(Time(self.asked_at));
        entry
    }
}

impl CanisterRecord {
    fn new(read: &CanisterRead) -> Self {
        Self {
            version: read.version.0,
            setup: read.setup.0,
            balance: read.seen_balance.0,
            balance_range: (read.balance.0.0, read.balance.1.0),
            trusts_tags: read.trusts_tags,
        }
    }

    fn to_read(&self, part: Option<Arc<PartRead>>) -> CanisterRead {
        CanisterRead {
            version: Version(self.version),
            setup: Version(self.setup),
            seen_balance: Cycles(self.balance),
            balance: Span(Cycles(self.balance_range.0), Cycles(self.balance_range.1)),
            trusts_tags: self.trusts_tags,
            part,
        }
    }
}
