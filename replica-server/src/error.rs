//! Why a server did not start, or did not stop cleanly.

use crate::log::LogError;

/// A failure to start or stop. It displays as its cause, and what to do where that is known.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl Error {
    pub(crate) fn new(message: impl Into<String>) -> Self {
        Self(message.into())
    }
}

impl From<LogError> for Error {
    fn from(error: LogError) -> Self {
        Self(error.to_string())
    }
}
