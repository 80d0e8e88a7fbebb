//! The ordered log of blocks, and the checkpoints that let it be trimmed.
//!
//! Height 1 is the first checkpoint. Each later height is a block.

mod embedded;
mod memory;
#[cfg(feature = "nats")]
mod nats;
mod nats_settings;

use std::fmt::Display;
use std::io::{self, Read, Write};
use std::time::Duration;

pub use self::embedded::{DATABASE, EmbeddedLog};
pub use self::memory::MemoryLog;
pub use self::nats_settings::Nats;
use crate::error::Error;

pub const GENESIS: u64 = 1;
/// How long [`Log::read`] waits for a block.
const READ_WAIT: Duration = Duration::from_millis(100);

pub struct Block {
    pub height: u64,
    /// When the log took it, in nanoseconds since 1970. It may be before that of an earlier block.
    pub time: u64,
    pub body: Vec<u8>,
}

pub struct Checkpoint {
    pub height: u64,
    pub name: String,
}

pub type WriteCheckpoint<'a> = &'a dyn Fn(&mut dyn Write) -> io::Result<()>;

#[derive(Clone, Debug, thiserror::Error)]
pub enum LogError {
    /// A retry may pass.
    #[error("{0}")]
    Unavailable(String),
    #[error("block {0} is no longer in the log")]
    Trimmed(u64),
    #[error("{0}")]
    Damaged(String),
}

/// For `map_err`.
fn unavailable<E: Display>(doing: &str) -> impl FnOnce(E) -> LogError {
    move |cause| LogError::Unavailable(format!("cannot {doing}: {cause}"))
}

#[cfg(feature = "nats")]
pub fn on_nats(settings: &Nats) -> Result<Box<dyn Log>, LogError> {
    Ok(Box::new(nats::NatsLog::connect(settings)?))
}

#[cfg(not(feature = "nats"))]
pub fn on_nats(_: &Nats) -> Result<Box<dyn Log>, LogError> {
    Err(unavailable("use NATS")("this program was built without the feature `nats`"))
}

/// Every method may block.
pub trait Log: Send + Sync {
    /// Returns the block's height once it is durable. After an error it may be in the log or not.
    fn append(&self, body: &[u8]) -> Result<u64, LogError>;

    /// The block at `height`, if it is there or comes soon. One thread reads, in order.
    fn read(&self, height: u64) -> Result<Option<Block>, LogError>;

    /// The last height, or zero if the log has not begun.
    fn end(&self) -> Result<u64, LogError>;

    /// Newest first.
    fn checkpoints(&self) -> Result<Vec<Checkpoint>, LogError>;

    fn open(&self, checkpoint: &Checkpoint) -> Result<Box<dyn Read>, LogError>;

    /// Stores a checkpoint, whole or not at all. One at [`GENESIS`] begins the log, unless another
    /// replica has just done so.
    fn store(&self, height: u64, write: WriteCheckpoint<'_>) -> Result<(), LogError>;

    /// Drops the blocks up to a checkpoint's height, and the checkpoints before it.
    fn trim(&self, height: u64) -> Result<(), LogError>;

    /// Whether other replicas may follow it too.
    fn is_shared(&self) -> bool {
        false
    }
}

impl From<LogError> for Error {
    fn from(error: LogError) -> Self {
        Self::new(error.to_string())
    }
}
