//! The file in which a replica notes what it has told its clients, apart from the log that may lose it.
//!
//! The first line is the last height that it appended. Format 2 adds a line with the [`Progress`].
//! Each line has one length and is written in place, mostly with no sync. So after a power cut the
//! file may lag behind the log, but it never leads.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::LazyLock;

use parking_lot::Mutex;

use crate::error::Error;
use crate::folder::{Folder, open_private};

pub const FILE: &str = "acknowledged";
const FORMAT_VERSION: &str = "2";

/// Until the system starts again, it gives back all that was written, synced or not.
static BOOT: LazyLock<Option<String>> = LazyLock::new(|| {
    let id = fs::read("/proc/sys/kernel/random/boot_id").ok()?;
    Some(hex::encode(&blake3::hash(&id).as_bytes()[..8]))
});

fn boot() -> &'static str {
    BOOT.as_deref().unwrap_or("any")
}

/// The last state that clients could see.
#[derive(Clone, Copy, Default)]
pub struct Progress {
    pub height: u64,
    pub chain: [u8; 32],
    /// The chain at the last start of any replica.
    pub epoch: [u8; 32],
    /// Whether the next block had begun, so that the process died in it.
    pub is_in_next_block: bool,
}

/// Without a data folder it keeps nothing.
#[derive(Default)]
pub struct Acknowledged {
    file: Option<File>,
    pub path: PathBuf,
    appended: Mutex<u64>,
    /// As the last process left it.
    pub earlier: Progress,
}

impl Acknowledged {
    pub fn open(folder: &Folder) -> Result<Self, Error> {
        let (path, mut bytes) = (folder.join(FILE), Vec::new());
        let file = open_private(&path)
            .and_then(|file| (&file).take(1024).read_to_end(&mut bytes).map(|_| file))
            .map_err(|cause| Error::new(format!("cannot read {}: {cause}", path.display())))?;
        let text = String::from_utf8_lossy(&bytes);
        let mut words = text.split_whitespace();
        let appended = words.next().and_then(|digits| digits.parse().ok()).unwrap_or(0);
        let earlier = parse_progress(words).unwrap_or_default();
        Ok(Self { file: Some(file), path, appended: Mutex::new(appended), earlier })
    }

    /// The height that the log must have.
    pub fn end(&self) -> u64 {
        self.earlier.height.max(*self.appended.lock())
    }

    pub fn note_appended(&self, height: u64) {
        let mut appended = self.appended.lock();
        *appended = height.max(*appended);
        let _ = self.write(&format!("{appended:020}\n"));
    }

    /// Give `is_heavy` after a block that could have exhausted the memory. That note is synced, so that
    /// no power cut can make the block seem unfinished.
    pub fn note_progress(&self, progress: Progress, is_heavy: bool) -> io::Result<()> {
        let Some(file) = &self.file else { return Ok(()) };
        let Progress { height, chain, epoch, is_in_next_block } = progress;
        let [chain, epoch] = [chain, epoch].map(hex::encode);
        let boot = if is_in_next_block { boot() } else { "-" };
        let appended = self.appended.lock();
        let first = format!("{:020}\n", height.max(*appended));
        self.write(&format!("{first}{FORMAT_VERSION} {height:020} {chain} {epoch} {boot:16}\n"))?;
        drop(appended);
        if is_heavy || BOOT.is_none() && !is_in_next_block { file.sync_data() } else { Ok(()) }
    }

    fn write(&self, text: &str) -> io::Result<()> {
        self.file.iter().try_for_each(|file| file.write_all_at(text.as_bytes(), 0))
    }
}

fn parse_progress<'a>(mut words: impl Iterator<Item = &'a str>) -> Option<Progress> {
    words.next().filter(|version| *version == FORMAT_VERSION)?;
    let height = words.next()?.parse().ok()?;
    let mut hash = || hex::FromHex::from_hex(words.next()?).ok();
    let (chain, epoch) = (hash()?, hash()?);
    let is_in_next_block = words.next()? == boot();
    Some(Progress { height, chain, epoch, is_in_next_block })
}
