//! A call that got no reply, and the reason.

use candid::Principal;

use super::ErrorCode;
use crate::text::quoted;

/// A call that got no reply, and why. The message may hold any text that the canister chose.
#[derive(Clone, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[error("rejected with code {}: {message}", self.code().number())]
pub struct Reject {
    pub(crate) error: ErrorCode,
    message: Box<str>,
}

impl Reject {
    pub(crate) fn new(error: ErrorCode, message: impl Into<Box<str>>) -> Self {
        Self { error, message: message.into() }
    }

    pub(crate) fn no_such_canister(id: Principal) -> Self {
        Self::new(ErrorCode::CANISTER_NOT_FOUND, format!("Canister {id} not found"))
    }

    pub(crate) fn no_such_method(id: Principal, kind: &str, method: &str) -> Self {
        let message = format!("Canister {id} has no {kind} method {}", quoted(method));
        Self::new(ErrorCode::METHOD_NOT_FOUND, message)
    }

    pub(crate) fn no_response(id: Principal) -> Self {
        Self::new(ErrorCode::DID_NOT_REPLY, format!("Canister {id} did not reply to the call"))
    }

    pub(crate) fn unsupported(method: &str) -> Self {
        let message = format!("The management canister's method {} is unsupported", quoted(method));
        Self::new(ErrorCode::METHOD_NOT_FOUND, message)
    }

    /// As the IC shows a canister that its callee has failed: with the error code before the message.
    pub(crate) fn with_code_in_message(self) -> Self {
        Self::new(self.error, format!("{}: {}", self.error_code(), self.message))
    }

    /// The kind of reject.
    pub fn code(&self) -> RejectCode {
        RejectCode::ALL[usize::from(self.error.0 / 100 - 1)]
    }

    /// The IC's code for the exact cause, such as `IC0536` for a method that does not exist.
    pub fn error_code(&self) -> String {
        format!("IC{:04}", self.error.0)
    }

    /// The cause, in words.
    pub fn message(&self) -> &str {
        &self.message
    }
}

/// The reject codes of the IC interface specification.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RejectCode {
    /// The system refused, and would again.
    SysFatal = 1,
    /// The system refused, and a retry may pass.
    SysTransient = 2,
    /// There is no such canister.
    DestinationInvalid = 3,
    /// The canister rejected the call on purpose.
    CanisterReject = 4,
    /// The canister trapped, is stopped, or has no such method.
    CanisterError = 5,
    /// A bounded wait ran out, so the outcome is not known.
    SysUnknown = 6,
}

impl RejectCode {
    const ALL: [Self; 6] = [
        Self::SysFatal,
        Self::SysTransient,
        Self::DestinationInvalid,
        Self::CanisterReject,
        Self::CanisterError,
        Self::SysUnknown,
    ];

    /// The code as canisters and clients see it.
    pub fn number(self) -> u32 {
        self as u32
    }
}
