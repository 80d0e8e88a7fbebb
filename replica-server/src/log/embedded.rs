//! The default durable log: blocks in a redb table, and each checkpoint in a file beside it.

use std::fs::{self, File};
use std::io::ErrorKind::{InvalidData, UnexpectedEof};
use std::io::{BufReader, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use itertools::Itertools;
use parking_lot::{Condvar, Mutex, RwLock};
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};

use super::{Block, Checkpoint, Log, LogError, READ_WAIT, WriteCheckpoint, unavailable};
use crate::acknowledged;
use crate::clock;
use crate::folder::{Folder, open_private};
use crate::leftovers;

/// By height: a checksum, the time and the body.
const BLOCKS: TableDefinition<'_, u64, &[u8]> = TableDefinition::new("blocks 1");
pub const DATABASE: &str = "log.redb";
const EXTENSION: &str = ".checkpoint";
const HEIGHT_DIGITS: usize = 20;
const NAMING: &str = "A checkpoint must lie in the data folder itself, unpacked, under the name that it \
                      was stored with: its height in 20 digits, and `.checkpoint`";
const PAGE_CACHE_BYTES: usize = 8 << 20;

pub struct EmbeddedLog {
    folder: Arc<Folder>,
    /// `None` after a failure, since redb then has to be opened again.
    database: RwLock<Option<Database>>,
    end: Mutex<u64>,
    appended: Condvar,
}

fn checksum(height: u64, time: &[u8], body: &[u8]) -> [u8; 32] {
    blake3::Hasher::new().update(&height.to_le_bytes()).update(time).update(body).finalize().into()
}

fn last_height(table: &impl ReadableTable<u64, &'static [u8]>) -> Result<u64, redb::Error> {
    Ok(table.last()?.map_or(0, |(height, _)| height.value()))
}

fn open_database(path: &Path) -> Result<Database, redb::Error> {
    open_private(path)?;
    let database = Database::builder()
        .set_cache_size(PAGE_CACHE_BYTES)
        .set_check_integrity_on_open(true)
        .create(path)?;
    Ok(database)
}

/// The height that a checkpoint's name starts with, and the rest of the name.
fn split_name(name: &str) -> Option<(u64, &str)> {
    let (digits, rest) = name.split_at_checked(HEIGHT_DIGITS)?;
    Some((digits.parse().ok()?, rest))
}

fn height_of(name: &str) -> Option<u64> {
    split_name(name).filter(|(_, rest)| *rest == EXTENSION).map(|(height, _)| height)
}

/// For a folder with no checkpoint. A first start that failed leaves a database, and `acknowledged`
/// with nothing in it.
fn check_is_unused(folder: &Folder) -> Result<(), LogError> {
    let mut found = leftovers::find(folder.path());
    let is_empty = |path: &Path| path.metadata().is_ok_and(|it| it.len() == 0);
    found.retain(|path| {
        *path != folder.join(DATABASE)
            && !(*path == folder.join(acknowledged::FILE) && is_empty(path))
    });
    leftovers::listed(found).map_or(Ok(()), |found| {
        Err(LogError::Damaged(format!(
            "the data folder has no checkpoint to start from, but holds what may be a replica's \
             data: {found}. {NAMING}. To begin a new log instead, give an empty folder"
        )))
    })
}

impl EmbeddedLog {
    pub fn is_in(folder: &Folder) -> bool {
        let is_ours = |name: &String| name == DATABASE || name.ends_with(EXTENSION);
        folder.names().is_ok_and(|names| names.iter().any(is_ours))
    }

    pub fn open(folder: Arc<Folder>) -> Result<Self, LogError> {
        let names = folder.names().map_err(unavailable("list the checkpoints"))?;
        if names.iter().all(|name| height_of(name).is_none()) {
            check_is_unused(&folder)?;
        }
        let log = Self {
            folder,
            database: RwLock::default(),
            end: Mutex::default(),
            appended: Condvar::new(),
        };
        let last_block = log.with_database("open", |database| {
            match database.begin_read()?.open_table(BLOCKS) {
                Err(redb::TableError::TableDoesNotExist(_)) => Ok(0),
                table => last_height(&table?),
            }
        })?;
        let end = last_block.max(log.checkpoints()?.first().map_or(0, |newest| newest.height));
        log.check_renamed_checkpoints(&names, last_block)?;
        *log.end.lock() = end;
        Ok(log)
    }

    /// A copy beside a log that is in use does no harm. In a folder that is being restored, which has
    /// no blocks yet, or with a height beyond the log's, it may be the newest state that there is.
    fn check_renamed_checkpoints(&self, names: &[String], last_block: u64) -> Result<(), LogError> {
        let path = |name: &&String| self.folder.join(name);
        // A recording's checkpoint lies beside its trace, and is named after it.
        let is_recorded = |name: &str| {
            name.strip_suffix(EXTENSION).is_some_and(|trace| names.iter().any(|it| it == trace))
        };
        let is_renamed = |name: &&String| {
            height_of(name).is_none()
                && !is_recorded(name)
                && leftovers::looks_like_checkpoint(&path(name))
        };
        let renamed: Vec<_> = names.iter().filter(is_renamed).collect();
        let Some(found) = leftovers::listed(renamed.iter().map(path).collect()) else {
            return Ok(());
        };
        let is_ahead = |name: &&String| split_name(name).is_some_and(|it| it.0 > last_block);
        if last_block == 0 || renamed.iter().any(is_ahead) {
            return Err(LogError::Damaged(format!(
                "{found} may be newer than the state that the replica would start from. {NAMING}. \
                 To start without it, move it out of the folder"
            )));
        }
        tracing::warn!("{found} is not used. {NAMING}");
        Ok(())
    }

    fn with_database<T>(
        &self,
        verb: &str,
        work: impl FnOnce(&Database) -> Result<T, redb::Error>,
    ) -> Result<T, LogError> {
        let path = || self.folder.join(DATABASE);
        let attempt = || loop {
            if let Some(database) = &*self.database.read() {
                return work(database);
            }
            if let slot @ None = &mut *self.database.write() {
                *slot = Some(open_database(&path())?);
            }
        };
        attempt().map_err(|error| {
            self.database.write().take();
            let is_damage = match &error {
                redb::Error::Io(error) => matches!(error.kind(), InvalidData | UnexpectedEof),
                error => matches!(error, redb::Error::Corrupted(_)),
            };
            let path = path().display().to_string();
            match is_damage {
                true => LogError::Damaged(format!("{path} is damaged ({error}); restore a backup")),
                false => LogError::Unavailable(format!("cannot {verb} {path}: {error}")),
            }
        })
    }

    fn checkpoint_path(&self, height: u64) -> PathBuf {
        self.folder.join(&format!("{height:0HEIGHT_DIGITS$}{EXTENSION}"))
    }
}

impl Log for EmbeddedLog {
    fn append(&self, body: &[u8]) -> Result<u64, LogError> {
        let known_end = *self.end.lock();
        let height = self.with_database("write", |database| {
            let transaction = database.begin_write()?;
            let mut table = transaction.open_table(BLOCKS)?;
            // A commit that reported a failure may have taken a height all the same.
            let height = last_height(&table)?.max(known_end) + 1;
            let time = clock::now().to_le_bytes();
            table.insert(height, &*[&checksum(height, &time, body), &time[..], body].concat())?;
            drop(table);
            transaction.commit()?;
            Ok(height)
        })?;
        *self.end.lock() = height;
        self.appended.notify_one();
        Ok(height)
    }

    fn read(&self, height: u64) -> Result<Option<Block>, LogError> {
        let mut end = self.end.lock();
        self.appended.wait_while_for(&mut end, |end| *end < height, READ_WAIT);
        if *end < height {
            return Ok(None);
        }
        drop(end);
        let stored = self.with_database("read", |database| {
            match database.begin_read()?.open_table(BLOCKS) {
                Err(redb::TableError::TableDoesNotExist(_)) => Ok(None),
                table => Ok(table?.get(height)?.map(|value| value.value().to_vec())),
            }
        })?;
        let block = stored.as_deref().and_then(|stored| {
            let (sum, rest) = stored.split_first_chunk()?;
            let (time, body) = rest.split_first_chunk()?;
            let block = Block { height, time: u64::from_le_bytes(*time), body: body.to_vec() };
            (*sum == checksum(height, time, body)).then_some(block)
        });
        block.map(Some).ok_or_else(|| {
            let flaw = if stored.is_some() { "damaged" } else { "missing" };
            let path = self.folder.join(DATABASE).display().to_string();
            LogError::Damaged(format!("block {height} of {path} is {flaw}; restore a backup"))
        })
    }

    fn end(&self) -> Result<u64, LogError> {
        Ok(*self.end.lock())
    }

    fn checkpoints(&self) -> Result<Vec<Checkpoint>, LogError> {
        let names = self.folder.names().map_err(unavailable("list the checkpoints"))?;
        let heights = names.iter().filter_map(|name| height_of(name)).sorted().rev();
        let name = |height| self.checkpoint_path(height).display().to_string();
        Ok(heights.map(|height| Checkpoint { height, name: name(height) }).collect())
    }

    fn open(&self, checkpoint: &Checkpoint) -> Result<Box<dyn Read>, LogError> {
        let file = File::open(self.checkpoint_path(checkpoint.height));
        let file = file.map_err(unavailable(&format!("read {}", checkpoint.name)))?;
        Ok(Box::new(BufReader::new(file)))
    }

    fn store(&self, height: u64, write: WriteCheckpoint<'_>) -> Result<(), LogError> {
        let path = self.checkpoint_path(height);
        let doing = format!("write {}", path.display());
        self.folder.write_atomically(&path, write).map_err(unavailable(&doing))?;
        let mut end = self.end.lock();
        *end = height.max(*end);
        Ok(())
    }

    fn trim(&self, height: u64) -> Result<(), LogError> {
        for old in self.checkpoints()?.iter().filter(|checkpoint| checkpoint.height < height) {
            let removed = fs::remove_file(self.checkpoint_path(old.height));
            removed.map_err(unavailable(&format!("remove {}", old.name)))?;
        }
        self.with_database("trim", |database| {
            let transaction = database.begin_write()?;
            transaction.open_table(BLOCKS)?.retain_in(..=height, |_, _| false)?;
            Ok(transaction.commit()?)
        })
    }
}
