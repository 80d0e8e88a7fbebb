//! The data folder, which one process holds at a time.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use crate::error::Error;

pub struct Folder {
    path: PathBuf,
    /// The system unlocks it when the process ends, however that happens.
    _lock: File,
}

/// Opens a file to read and write, or makes one that only its owner can.
pub fn open_private(path: &Path) -> io::Result<File> {
    OpenOptions::new().read(true).write(true).create(true).truncate(false).mode(0o600).open(path)
}

/// As `tempfile` names them.
fn is_temporary(name: &str) -> bool {
    name.strip_prefix(".tmp").is_some_and(|random| random.len() == 6)
}

impl Folder {
    pub fn lock(path: &Path) -> Result<Self, Error> {
        let unusable = |cause| Error::new(format!("cannot use {}: {cause}", path.display()));
        DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(unusable)?;
        let lock = open_private(&path.join("lock")).map_err(unusable)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => {
                Error::new(format!("another replica is running on {}", path.display()))
            }
            TryLockError::Error(cause) => unusable(cause),
        })?;
        let folder = Self { path: path.to_owned(), _lock: lock };
        for left_over in folder.names().map_err(unusable)?.iter().filter(|name| is_temporary(name))
        {
            fs::remove_file(folder.join(left_over)).map_err(unusable)?;
        }
        // A new folder is durable once its parent is. That may not be ours to read.
        let _ = File::open(path.join("..")).and_then(|parent| parent.sync_all());
        Ok(folder)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn join(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    pub fn names(&self) -> io::Result<Vec<String>> {
        let name = |entry: fs::DirEntry| entry.file_name().to_string_lossy().into_owned();
        fs::read_dir(&self.path)?.map(|entry| entry.map(name)).collect()
    }

    /// Once this returns, the file is whole on disk. If it fails, what was at `path` stays.
    pub fn write_atomically(
        &self,
        path: &Path,
        write: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> io::Result<()> {
        let file = NamedTempFile::new_in(&self.path)?;
        let mut out = BufWriter::with_capacity(1 << 20, file.as_file());
        write(&mut out)?;
        out.into_inner()?.sync_all()?;
        file.persist(path)?;
        File::open(&self.path)?.sync_all()
    }
}
