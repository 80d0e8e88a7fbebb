//! Saving a cache to a file, and loading it for a warm start.
//!
//! The file is `MAGIC`, the format's version as a little-endian `u32`, blocks, and a blake3 hash of
//! all that. A block is a little-endian `u64` length and that many bytes. The first two name the
//! values' format and the tracking level. Then each entry has two: a [`Record`] and the value.

mod record;

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, Write};
use std::path::Path;
use std::sync::Arc;

use self::record::Record;
use crate::call::{Time, Tracking, Value};
use crate::entry::Entry;
use crate::lookup::Cache;
use crate::store::{Insertion, Slot};

const MAGIC: &[u8; 8] = b"RQCACHE\n";
const VERSION: u32 = 1;
const HEADER_BYTES: u64 = 12;
const CHECKSUM_BYTES: u64 = 32;
const MAX_NAME_BYTES: u64 = 1024;

/// A value that can be saved with its cache.
pub trait Persist: Value + Sized {
    /// Names the encoding, in at most 1,024 bytes. A file saved under another name is refused.
    const FORMAT: &'static str;

    /// Encodes the value.
    fn to_bytes(&self) -> Vec<u8>;

    /// Decodes what [`Persist::to_bytes`] gave.
    fn from_bytes(bytes: Vec<u8>) -> Option<Self>;
}

impl Persist for Vec<u8> {
    const FORMAT: &'static str = "bytes";

    fn to_bytes(&self) -> Vec<u8> {
        self.clone()
    }

    fn from_bytes(bytes: Vec<u8>) -> Option<Self> {
        Some(bytes)
    }
}

impl Persist for String {
    const FORMAT: &'static str = "text";

    fn to_bytes(&self) -> Vec<u8> {
        self.as_bytes().to_vec()
    }

    fn from_bytes(bytes: Vec<u8>) -> Option<Self> {
        Self::from_utf8(bytes).ok()
    }
}

/// Why a saved cache was not loaded. The cache is then as it was before.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum LoadError {
    /// The file could not be read.
    #[error("cannot read the saved cache: {0}")]
    Io(#[from] io::Error),
    /// The file is something else.
    #[error("not a saved cache")]
    Foreign,
    /// The file is from a later release.
    #[error("the saved cache has format version {0}, and this release reads version {VERSION}")]
    Version(u32),
    /// The checksum does not match, or the content does not decode.
    #[error("the saved cache is cut short or damaged")]
    Damaged,
    /// The file holds another type of value, or was saved at another tracking level.
    #[error("the cache was saved for {saved:?}, and this one is for {wanted:?}")]
    #[non_exhaustive]
    Mismatch {
        /// The format or level in the file.
        saved: String,
        /// That of this cache.
        wanted: &'static str,
    },
}

impl<V: Persist> Cache<V> {
    /// Writes the entries to `path`, which is replaced whole or not at all. Returns their number.
    /// The file holds callers' answers in the clear, so on Unix only its owner can read it.
    pub fn save(&self, path: impl AsRef<Path>) -> io::Result<usize> {
        let path = path.as_ref();
        let folder =
            path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let file = tempfile::NamedTempFile::new_in(folder)?;
        let mut out =
            Checksummed { out: BufWriter::new(file.as_file()), hasher: blake3::Hasher::new() };
        out.write(MAGIC)?;
        out.write(&VERSION.to_le_bytes())?;
        out.block(V::FORMAT.as_bytes())?;
        out.block(self.tracking().as_str().as_bytes())?;
        let mut saved = 0;
        for (entry, asked_at) in self.table.entries() {
            out.block(&Record::new(&entry, asked_at).encode()?)?;
            out.block(&entry.value.to_bytes())?;
            saved += 1;
        }
        out.finish()?;
        file.as_file().sync_all()?;
        file.persist(path)?;
        Ok(saved)
    }

    /// Adds the entries saved in `path`, as far as they fit, and returns their number. Like any
    /// entry, they serve only views that agree with their reads. They are never served stale.
    ///
    /// The checksum finds damage, not forgery: load only files that you trust.
    pub fn load(&self, path: impl AsRef<Path>) -> Result<usize, LoadError> {
        let mut body = verified_body(File::open(path)?)?;
        for wanted in [V::FORMAT, self.tracking().as_str()] {
            let saved = read_block(&mut body, MAX_NAME_BYTES)?.ok_or(LoadError::Damaged)?;
            if saved != wanted.as_bytes() {
                return Err(LoadError::Mismatch {
                    saved: String::from_utf8_lossy(&saved).into_owned(),
                    wanted,
                });
            }
        }
        let mut room = if self.tracking() == Tracking::Off { 0 } else { self.stats().capacity };
        let mut slots = Vec::new();
        while body.limit() > 0 {
            let blocks = (read_block(&mut body, room as u64)?, read_block(&mut body, room as u64)?);
            let (Some(record), Some(value)) = blocks else { continue };
            let (entry, asked_at) = decode(&record, value).ok_or(LoadError::Damaged)?;
            let within_limit = V::weight(&entry.value) <= self.settings.entry_limit;
            let slot = Slot::new(Arc::new(entry), asked_at);
            if within_limit && slot.bytes <= room {
                room -= slot.bytes;
                slots.push(slot);
            }
        }
        // Each shard was saved most recent first.
        let stored = slots.into_iter().rev().map(|slot| {
            let entry = slot.entry.load_full();
            let policy = || self.policies.load().of(entry.key.parts.as_key());
            let (hashes, audience) = (entry.key.hashes(&self.seed), entry.key.audience);
            self.table.expect_audience(hashes, audience);
            self.table.insert(hashes.of(audience), slot, &mut Vec::new(), policy)
        });
        Ok(stored.filter(|insertion| *insertion == Insertion::Stored).count())
    }
}

fn decode<V: Persist>(record: &[u8], value: Vec<u8>) -> Option<(Entry<V>, Time)> {
    Some(Record::decode(record)?.into_entry(V::from_bytes(value)?))
}

/// Checks header and checksum in one pass that allocates nothing, and returns the blocks.
fn verified_body(mut file: File) -> Result<io::Take<BufReader<File>>, LoadError> {
    let mut header = Vec::new();
    (&mut file).take(HEADER_BYTES).read_to_end(&mut header)?;
    let cut_or_foreign =
        if MAGIC.starts_with(&header) { LoadError::Damaged } else { LoadError::Foreign };
    let version = header.strip_prefix(MAGIC).ok_or(cut_or_foreign)?;
    let version = u32::from_le_bytes(version.try_into().map_err(|_| LoadError::Damaged)?);
    if version != VERSION {
        return Err(LoadError::Version(version));
    }
    let length = file
        .metadata()?
        .len()
        .checked_sub(HEADER_BYTES + CHECKSUM_BYTES)
        .ok_or(LoadError::Damaged)?;
    let actual =
        blake3::Hasher::new().update(&header).update_reader((&mut file).take(length))?.finalize();
    let mut expected = [0; CHECKSUM_BYTES as usize];
    file.read_exact(&mut expected)?;
    if actual != expected {
        return Err(LoadError::Damaged);
    }
    file.seek(io::SeekFrom::Start(HEADER_BYTES))?;
    Ok(BufReader::new(file).take(length))
}

/// The next block, or `None` after skipping one that is longer than `most`.
fn read_block(body: &mut io::Take<impl Read>, most: u64) -> Result<Option<Vec<u8>>, LoadError> {
    let mut length = [0; 8];
    body.read_exact(&mut length).map_err(|_| LoadError::Damaged)?;
    let length = u64::from_le_bytes(length);
    if length > body.limit() {
        return Err(LoadError::Damaged);
    }
    if length > most {
        io::copy(&mut body.take(length), &mut io::sink())?;
        return Ok(None);
    }
    let mut block = vec![0; length as usize];
    body.read_exact(&mut block)?;
    Ok(Some(block))
}

struct Checksummed<W> {
    out: W,
    hasher: blake3::Hasher,
}

impl<W: Write> Checksummed<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.hasher.update(bytes);
        self.out.write_all(bytes)
    }

    fn block(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.write(&(bytes.len() as u64).to_le_bytes())?;
        self.write(bytes)
    }

    fn finish(mut self) -> io::Result<()> {
        self.out.write_all(self.hasher.finalize().as_bytes())?;
        self.out.flush()
    }
}
