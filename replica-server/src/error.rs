//! Why a server did not start, or did not stop cleanly.

/// A failure to start or stop. It displays as its cause, and what to do where that is known.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl Error {
    pub(crate) fn new(message: impl Into<String>) -> Self {
        Self(message.into())
    }
}
