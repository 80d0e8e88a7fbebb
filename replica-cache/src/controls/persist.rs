//! Saving a cache to a file, and loading it for a warm start.
//!
//! The first two frames name the values' format and the tracking level. Then each entry has two
//! frames: a [record] and the value.

mod frames;
mod record;
mod value;

use std::fs::File;
use std::io::{self, BufWriter};
use std::path::Path;

use self::value::MAX_NAME_BYTES;
pub use self::value::Persist;
use crate::call::Tracking;
use crate::lookup::Cache;
use crate::store::{Insertion, Placement, charged_bytes};

const VERSION: u32 = 3;

/// Why a saved cache was not loaded. The cache is left unchanged.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum LoadError {
    /// The file could not be read.
    #[error("cannot read the saved cache: {0}")]
    Io(#[from] io::Error),
    /// The file is not a saved cache.
    #[error("not a saved cache")]
    Foreign,
    /// The file is from a later release.
    #[error(
        "the saved cache has format version {0}, and this release reads up to version {VERSION}"
    )]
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
        /// The format or level of this cache.
        wanted: &'static str,
    },
}

impl<V: Persist> Cache<V> {
    /// Writes the entries to `path` atomically, and returns their number. The answers in the file
    /// are not encrypted, so on Unix only its owner can read it.
    pub fn save(&self, path: impl AsRef<Path>) -> io::Result<usize> {
        let path = path.as_ref();
        let folder =
            path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let file = tempfile::NamedTempFile::new_in(folder)?;
        let entries: Vec<_> = self.table.entries().collect();
        let mut out = frames::Writer::create(BufWriter::new(file.as_file()))?;
        out.put(V::FORMAT.as_bytes())?;
        out.put(self.tracking().as_str().as_bytes())?;
        let saved = entries.len();
        for entry in entries {
            out.put(&record::encode(&entry)?)?;
            out.put(&entry.value.to_bytes())?;
        }
        out.finish()?;
        file.as_file().sync_all()?;
        file.persist(path)?;
        Ok(saved)
    }

    /// Adds as many of the entries in `path` as fit, and returns their number. A loaded entry
    /// answers only on views that agree with its reads. It is never served stale.
    ///
    /// The checksum detects damage but not forgery, so load only files that you trust.
    pub fn load(&self, path: impl AsRef<Path>) -> Result<usize, LoadError> {
        let mut file = frames::Reader::open(File::open(path)?)?;
        for wanted in [V::FORMAT, self.tracking().as_str()] {
            let saved = file.get(MAX_NAME_BYTES)?.ok_or(LoadError::Damaged)?;
            if saved != wanted.as_bytes() {
                return Err(LoadError::Mismatch {
                    saved: String::from_utf8_lossy(&saved).into_owned(),
                    wanted,
                });
            }
        }
        let mut room = if self.tracking() == Tracking::Off { 0 } else { self.stats().capacity };
        let mut entries = Vec::new();
        while file.has_more() {
            let (Some(record), Some(value)) = (file.get(room)?, file.get(room)?) else { continue };
            let decoded =
                V::from_bytes(value).and_then(|it| record::decode(&record, it, file.version));
            let entry = decoded.ok_or(LoadError::Damaged)?;
            let bytes = charged_bytes(&entry);
            if entry.weight() <= self.settings.entry_limit && bytes <= room {
                room -= bytes;
                entries.push(entry);
            }
        }
        let placement = Placement { places: self.table.places, head: u64::MAX };
        let writer = self.counters.local().reader();
        // Each shard was saved with its safest entry first, so insert in reverse.
        let stored = entries.into_iter().rev().map(|entry| {
            let key = entry.key();
            let (hashes, policy) = (key.hashes(&self.seed), || self.policy_of(key.parts));
            self.table.expect_audience(hashes, key.audience);
            self.table.insert(
                writer,
                hashes.of(key.audience),
                &entry,
                placement,
                &mut Vec::new(),
                policy,
            )
        });
        Ok(stored.filter(|insertion| *insertion == Insertion::Stored).count())
    }
}
