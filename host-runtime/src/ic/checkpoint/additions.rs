//! The parts of a canister that formats 2 and 3 added.
//!
//! A part that is empty has no record. So a state that an earlier release could have reached keeps
//! the hash that it had there.

use std::io;
use std::sync::Arc;

use bincode::{Decode, Encode};
use ic_management_canister_types::Change;
use replica_cache::Time;
use sha2::{Digest, Sha256};

use super::id::Id;
use super::read::{MAX_COUNTER, malformed, require};
use super::records::CodeRecord;
use crate::engine::memory::{PAGE_BYTES, PageIndex, Pages};
use crate::ic::canister_snapshot::SavedMemory;
use crate::ic::state::{
    Canister, CanisterSnapshot, Chunks, Code, History, Image, Part, Snapshots, StoredLog,
    Timestamps,
};
use crate::ic::step::management;
use crate::limits;
use crate::message::Error;

#[derive(Encode, Decode)]
pub enum Addition {
    /// The callee of each open call, by the serial number of its callback.
    Callees(Vec<(u64, Id)>),
    /// The changes are in Candid, as the IC's interface defines them.
    History { total: u64, recent: Vec<u8> },
    /// Each record has its time and its content. Their indices count up from `first_index`.
    Log { limit: u64, first_index: u64, records: Vec<(u64, Vec<u8>)> },
    /// The metadata is in Candid too. A snapshot comes before its chunks and pages.
    Snapshot { id: Vec<u8>, metadata: Vec<u8>, code: Option<CodeRecord> },
    /// Of a snapshot, or else of the canister.
    Chunk { snapshot: Option<Vec<u8>>, bytes: Arc<[u8]> },
    /// It has no bytes if the snapshot shares the page with its canister.
    SnapshotPage { snapshot: Vec<u8>, part: Part, index: u64, bytes: Option<Vec<u8>> },
    /// If that is another canister.
    Founder(Id),
    /// When it was created, installed and certified, in nanoseconds.
    Timestamps([Option<u64>; 3]),
}

fn parts(snapshot: &CanisterSnapshot) -> [(Part, &Pages); 3] {
    let SavedMemory { heap, stable, .. } = &snapshot.memory;
    [(Part::Module, &snapshot.uploaded_module), (Part::Heap, heap), (Part::Stable, stable)]
}

fn snapshot_mut<'a>(all: &'a mut Snapshots, id: &[u8]) -> Result<&'a mut CanisterSnapshot, Error> {
    Arc::make_mut(all).get_mut(id).ok_or_else(|| malformed("a record has no snapshot"))
}

/// The canister's own pages, which its snapshots may share.
fn counterpart(image: &Image, part: Part) -> Pages {
    match part {
        Part::Module => Pages::default(),
        Part::Heap => image.heap.clone(),
        Part::Stable => image.stable.pages.clone(),
    }
}

/// The chunk store of the canister, and that of each snapshot with its id.
fn chunk_stores(canister: &Canister) -> impl Iterator<Item = (Option<&Vec<u8>>, &Chunks)> {
    let of_snapshots = canister.snapshots.iter().map(|(id, it)| (Some(id), &it.chunks));
    [(None, &canister.chunks)].into_iter().chain(of_snapshots)
}

/// Stands for the records of [`Addition::write_bulk`] in the hash of a state.
pub fn bulk_hashes(canister: &Canister) -> Vec<[u8; 32]> {
    let stores = chunk_stores(canister).filter(|(id, chunks)| id.is_some() || !chunks.is_empty());
    let stores = stores
        .map(|(_, chunks)| blake3::hash(chunks.keys().copied().collect::<Vec<_>>().as_flattened()));
    let pages = canister.snapshots.values().flat_map(parts).map(|(_, pages)| pages.hash());
    stores.chain(pages).map(Into::into).collect()
}

impl Addition {
    /// All but the chunks and pages.
    pub fn all_of(canister: &Canister) -> Vec<Self> {
        let mut additions = Vec::new();
        let callees = canister.callbacks.iter().filter_map(|(n, it)| Some((*n, Id(it.callee?))));
        let callees: Vec<_> = callees.collect();
        if !callees.is_empty() {
            additions.push(Self::Callees(callees));
        }
        let History { total, recent } = &*canister.history;
        if *total > 0 {
            additions.push(Self::History { total: *total, recent: management::encode(recent) });
        }
        let (log, limit) = (&canister.log, canister.settings.log_memory_limit);
        if log.next_index > 0 || limit != limits::MIN_STORED_LOG_BYTES {
            let records: Vec<_> =
                log.records().map(|it| (it.timestamp_nanos, it.content.clone())).collect();
            let first_index = log.next_index - records.len() as u64;
            additions.push(Self::Log { limit, first_index, records });
        }
        if canister.founder != canister.id {
            additions.push(Self::Founder(Id(canister.founder)));
        }
        if canister.timestamps != Timestamps::default() {
            let Timestamps { created, installed, certified } = canister.timestamps;
            let times = [created, installed, certified];
            additions.push(Self::Timestamps(times.map(|time| Some(time?.0))));
        }
        additions.extend(canister.snapshots.iter().map(|(id, snapshot)| Self::Snapshot {
            id: id.clone(),
            metadata: management::encode(&snapshot.memory.metadata),
            code: snapshot.code.as_ref().map(CodeRecord::of),
        }));
        additions
    }

    /// Passes on the chunks and pages one at a time, since together they can be large.
    pub fn write_bulk(
        canister: &Canister,
        mut put: impl FnMut(Self) -> io::Result<()>,
    ) -> io::Result<()> {
        for (snapshot, chunks) in chunk_stores(canister) {
            for bytes in chunks.values().cloned() {
                put(Self::Chunk { snapshot: snapshot.cloned(), bytes })?;
            }
        }
        for (id, snapshot) in canister.snapshots.iter() {
            for (part, pages) in parts(snapshot) {
                let own = counterpart(&canister.image, part);
                pages.try_for_each(|index, page| {
                    let is_shared = own.get(index).is_some_and(|own| std::ptr::eq(own, page));
                    let (index, bytes) = (index.0 as u64, (!is_shared).then(|| page.to_vec()));
                    put(Self::SnapshotPage { snapshot: id.clone(), part, index, bytes })
                })?;
            }
        }
        Ok(())
    }

    pub fn restore(
        self,
        canister: &mut Canister,
        restore_code: impl Fn(CodeRecord) -> Result<Code, Error>,
    ) -> Result<(), Error> {
        match self {
            Self::Founder(founder) => canister.founder = founder.0,
            Self::Timestamps(times) => {
                let [created, installed, certified] = times.map(|nanos| nanos.map(Time));
                canister.timestamps = Timestamps { created, installed, certified };
            }
            Self::Callees(callees) => {
                for (serial, callee) in callees {
                    let callback = canister.callbacks.get_mut(&serial);
                    callback.ok_or_else(|| malformed("a callee has no call"))?.callee =
                        Some(callee.0);
                }
            }
            Self::History { total, recent } => {
                let recent: Vec<Change> = management::decode(&recent)?;
                let fits = total < MAX_COUNTER && recent.len() <= limits::RECENT_CHANGES;
                require(fits, "a history")?;
                canister.history = Arc::new(History { total, recent: recent.into() });
            }
            Self::Log { limit, first_index, records } => {
                require(first_index < MAX_COUNTER, "a counter is too high")?;
                Arc::make_mut(&mut canister.settings).log_memory_limit = limit;
                canister.settings.check()?;
                let mut log = StoredLog::default();
                log.next_index = first_index;
                records.into_iter().for_each(|(time, content)| log.push(time, content, limit));
                canister.log = Arc::new(log);
            }
            Self::Snapshot { id, metadata, code } => {
                require(canister.snapshots.len() < limits::SNAPSHOTS, "too many snapshots")?;
                let memory = SavedMemory::blank(management::decode(&metadata)?);
                let memory = memory.map_err(Error::InvalidSnapshot)?;
                let code = code.map(restore_code).transpose()?;
                let snapshot = CanisterSnapshot::new(memory, code, Arc::default());
                Arc::make_mut(&mut canister.snapshots).insert(id, snapshot);
            }
            Self::Chunk { snapshot, bytes } => {
                let chunks = match snapshot {
                    Some(id) => &mut snapshot_mut(&mut canister.snapshots, &id)?.chunks,
                    None => &mut canister.chunks,
                };
                let fits = chunks.len() < limits::CHUNKS && bytes.len() <= limits::CHUNK_BYTES;
                require(fits, "a chunk")?;
                Arc::make_mut(chunks).insert(Sha256::digest(&bytes).into(), bytes);
            }
            Self::SnapshotPage { snapshot, part, index, bytes } => {
                let (pages, size) = snapshot_mut(&mut canister.snapshots, &snapshot)?.part(part);
                let is_whole = bytes.as_ref().is_none_or(|bytes| bytes.len() == PAGE_BYTES);
                let fits = is_whole && index < size.div_ceil(PAGE_BYTES as u64);
                require(fits, "a page lies outside its snapshot")?;
                match bytes {
                    Some(bytes) => _ = pages.write(index * PAGE_BYTES as u64, &bytes),
                    None => {
                        let (index, own) =
                            (PageIndex(index as usize), counterpart(&canister.image, part));
                        require(
                            own.get(index).is_some(),
                            "a snapshot shares a page that is missing",
                        )?;
                        pages.share(index, &own);
                    }
                }
            }
        }
        Ok(())
    }
}
