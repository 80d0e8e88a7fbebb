//! What a canister answers.

use candid::{CandidType, Principal};
use replica_cache::{Persist, Value};
use serde::Deserialize;

use crate::error::Error;
use crate::text::quoted;

/// A reply or a reject.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Response(pub(crate) Result<Box<[u8]>, Reject>);

impl Response {
    /// The reply's bytes, or the reject.
    #[inline]
    pub fn reply(&self) -> Result<&[u8], &Reject> {
        self.0.as_deref()
    }

    /// The reply's first Candid value.
    ///
    /// # Errors
    ///
    /// [`Error::Rejected`] for a reject, and [`Error::Candid`] for a reply of another type.
    pub fn decode<'a, T: CandidType + Deserialize<'a>>(&'a self) -> Result<T, Error> {
        let reply = self.reply().map_err(Reject::clone)?;
        // A few bytes of Candid can stand for billions of empty values.
        let mut config = candid::DecoderConfig::new();
        config.set_decoding_quota(reply.len() * 64 + 100_000).set_full_error_message(false);
        candid::decode_one_with_config(reply, &config).map_err(Error::candid)
    }
}

impl From<Reject> for Response {
    fn from(reject: Reject) -> Self {
        Self(Err(reject))
    }
}

impl Value for Response {
    fn weight(&self) -> usize {
        self.reply().map_or_else(|reject| reject.message.len(), <[u8]>::len)
    }

    /// A canister that rejects on purpose has answered.
    fn is_error(&self) -> bool {
        self.reply().is_err_and(|reject| reject.code != RejectCode::CanisterReject)
    }
}

/// A byte for the reject code, zero for a reply, and then the reply or the message.
impl Persist for Response {
    const FORMAT: &'static str = "canister response 1";

    fn to_bytes(&self) -> Vec<u8> {
        match self.reply() {
            Ok(reply) => [&[0], reply].concat(),
            Err(reject) => [&[reject.code as u8], reject.message.as_bytes()].concat(),
        }
    }

    fn from_bytes(bytes: Vec<u8>) -> Option<Self> {
        let (&number, rest) = bytes.split_first()?;
        if number == 0 {
            return Some(Self(Ok(rest.into())));
        }
        let code = RejectCode::ALL.into_iter().find(|code| *code as u8 == number)?;
        Some(Reject::new(code, str::from_utf8(rest).ok()?).into())
    }
}

/// A call that got no reply, and why. The message may hold any text that the canister chose.
#[derive(Clone, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[error("rejected with code {}: {message}", code.number())]
pub struct Reject {
    code: RejectCode,
    message: Box<str>,
}

impl Reject {
    pub(crate) fn new(code: RejectCode, message: impl Into<Box<str>>) -> Self {
        Self { code, message: message.into() }
    }

    pub(crate) fn canister_error(message: impl Into<Box<str>>) -> Self {
        Self::new(RejectCode::CanisterError, message)
    }

    pub(crate) fn no_such_canister(id: Principal) -> Self {
        Self::new(RejectCode::DestinationInvalid, format!("Canister {id} not found"))
    }

    pub(crate) fn no_such_method(id: Principal, kind: &str, method: &str) -> Self {
        Self::canister_error(format!("Canister {id} has no {kind} method {}", quoted(method)))
    }

    pub(crate) fn no_response(id: Principal) -> Self {
        Self::canister_error(format!("Canister {id} did not reply to the call"))
    }

    pub(crate) fn unsupported(method: &str) -> Self {
        let message = format!("The management canister's method {} is unsupported", quoted(method));
        Self::new(RejectCode::DestinationInvalid, message)
    }

    /// The kind of reject.
    pub fn code(&self) -> RejectCode {
        self.code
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
