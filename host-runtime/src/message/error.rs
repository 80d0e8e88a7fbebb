//! Why a call to the replica failed.

use candid::Principal;
use wasm_tracking::InvalidModule;

use super::Reject;

/// A failed call. Except for [`Error::Unsettled`], the replica's state is as it was before.
///
/// A canister that rejects a query or an update is no failure: that is a
/// [`Response`](crate::Response).
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An install or upgrade trapped or was refused, or a reject was decoded as a reply.
    #[error(transparent)]
    Rejected(#[from] Reject),
    /// The bytes are not a canister module, or it is past a limit.
    #[error("invalid module: {0}")]
    InvalidModule(String),
    /// A declaration of tags does not parse, or does not fit the module.
    #[error("invalid tags: {0}")]
    InvalidTags(String),
    /// A checkpoint is unreadable, foreign, cut or damaged, or comes after another step.
    #[error("cannot restore the checkpoint: {0}")]
    InvalidCheckpoint(String),
    /// A snapshot of a canister is incomplete or damaged, or does not fit its module.
    #[error("invalid snapshot: {0}")]
    InvalidSnapshot(String),
    /// There is no canister with this id.
    #[error("canister {0} not found")]
    NoSuchCanister(Principal),
    /// The id that an install asked for is in use or reserved.
    #[error("the canister id {0} is taken")]
    IdTaken(Principal),
    /// An update was still causing messages at the limit. What it did so far stands, and its
    /// remaining messages run in later rounds.
    #[error("{0}")]
    Unsettled(String),
    /// A time, a balance or a setting would leave its range.
    #[error("{0}")]
    OutOfRange(String),
    /// A value does not encode or decode.
    #[error("Candid: {0}")]
    Candid(String),
    /// The host ran out of something. A retry may pass, so this is never cached.
    #[error("host fault: {0}")]
    HostFault(String),
}

impl Error {
    pub(crate) fn host_fault(cause: impl std::fmt::Display) -> Self {
        Self::HostFault(format!("{cause:#}"))
    }

    pub(crate) fn invalid_module(cause: impl std::fmt::Display) -> Self {
        Self::InvalidModule(format!("{cause:#}"))
    }

    pub(crate) fn candid(cause: candid::Error) -> Self {
        Self::Candid(crate::text::clipped(&format!("{cause:#}"), 1024).into_owned())
    }
}

impl From<InvalidModule> for Error {
    fn from(cause: InvalidModule) -> Self {
        Self::InvalidModule(cause.0)
    }
}

/// Returns from a function with a formatted reject that has this error code.
macro_rules! refuse {
    ($code:ident, $($message:tt)+) => {
        return Err($crate::message::Reject::new($crate::message::ErrorCode::$code, format!($($message)+)).into())
    };
}

/// Returns from a function with this kind of [`Error`], and a formatted cause.
macro_rules! bail {
    ($kind:ident, $($cause:tt)+) => { return Err($crate::message::Error::$kind(format!($($cause)+))) };
}

pub(crate) use {bail, refuse};
