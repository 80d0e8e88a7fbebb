//! What a canister answers.

use candid::CandidType;
use replica_cache::{Persist, Value};
use serde::Deserialize;

use super::reply::Reply;
use super::{Error, ErrorCode, Reject, RejectCode};

/// A reply or a reject.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Response(pub(crate) Result<Reply, Reject>);

impl Response {
    /// The reply's bytes, or the reject.
    #[inline]
    pub fn reply(&self) -> Result<&[u8], &Reject> {
        self.0.as_deref()
    }

    /// The SHA-256 hash of the reply, which the signature on a response covers. A large reply is hashed
    /// only once, for all of its hits.
    pub fn reply_sha256(&self) -> Option<[u8; 32]> {
        self.0.as_ref().ok().map(Reply::sha256)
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
        self.reply().map_or_else(|reject| reject.message().len(), <[u8]>::len)
    }

    /// A canister that rejects on purpose has answered.
    fn is_error(&self) -> bool {
        self.reply().is_err_and(|reject| reject.code() != RejectCode::CanisterReject)
    }
}

/// Starts a stored reject that has its error code, in the next two bytes.
const WITH_ERROR_CODE: u8 = 7;

impl Response {
    /// All that a canister can see of it: the reject code or a zero, and then the message or reply.
    pub(crate) fn to_bytes_without_error_code(&self) -> Vec<u8> {
        match self.reply() {
            Ok(reply) => [&[0], reply].concat(),
            Err(reject) => [&[reject.code() as u8], reject.message().as_bytes()].concat(),
        }
    }
}

impl Persist for Response {
    const FORMAT: &'static str = "canister response 1";

    fn to_bytes(&self) -> Vec<u8> {
        let Err(reject) = self.reply() else { return self.to_bytes_without_error_code() };
        let [low, high] = reject.error.0.to_le_bytes();
        [&[WITH_ERROR_CODE, low, high], reject.message().as_bytes()].concat()
    }

    fn from_bytes(bytes: Vec<u8>) -> Option<Self> {
        let (error, message) = match *bytes {
            [0, ref reply @ ..] => return Some(Self(Ok(reply.into()))),
            [code @ 1..=6, ref message @ ..] => {
                (ErrorCode::BY_REJECT_CODE[usize::from(code - 1)], message)
            }
            [WITH_ERROR_CODE, low, high, ref message @ ..] => {
                (ErrorCode(u16::from_le_bytes([low, high])), message)
            }
            _ => return None,
        };
        let reject = Reject::new(error, str::from_utf8(message).ok()?);
        (100..700).contains(&error.0).then(|| reject.into())
    }
}
