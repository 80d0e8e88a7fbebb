//! A query or an update, as the embedder asks for it.

use std::borrow::Cow;

use candid::Principal;
use candid::utils::ArgumentEncoder;
use replica_cache::{Key, Options};

use super::{Error, ErrorCode, Reject, key_context};
use crate::limits;

/// Candid's `()`.
pub(crate) const NO_ARGUMENTS: &[u8] = b"DIDL\0\0";

/// A call to a canister's method. It may borrow its parts, and can be sent any number of times.
#[derive(Clone, Debug)]
#[must_use]
pub struct Call<'a> {
    pub(crate) canister: Principal,
    pub(crate) method: Cow<'a, str>,
    pub(crate) arg: Cow<'a, [u8]>,
    pub(crate) caller: Principal,
    pub(crate) options: Options,
    context: Vec<u8>,
}

impl<'a> Call<'a> {
    /// An anonymous call with the Candid argument `()`.
    pub fn new(canister: Principal, method: impl Into<Cow<'a, str>>) -> Self {
        Self {
            canister,
            method: method.into(),
            arg: NO_ARGUMENTS.into(),
            caller: Principal::anonymous(),
            options: Options::new(),
            context: Vec::new(),
        }
    }

    /// Sets the argument's bytes. A call with more than 2 MiB is rejected.
    pub fn arg(mut self, bytes: impl Into<Cow<'a, [u8]>>) -> Self {
        self.arg = bytes.into();
        self
    }

    /// Sets the argument to a tuple of Candid values.
    ///
    /// # Errors
    ///
    /// [`Error::Candid`] if a value does not encode.
    pub fn candid(self, args: impl ArgumentEncoder) -> Result<Self, Error> {
        Ok(self.arg(candid::encode_args(args).map_err(Error::candid)?))
    }

    /// Sets the caller. The replica takes your word for it.
    pub fn caller(mut self, caller: Principal) -> Self {
        self.caller = caller;
        self
    }

    /// Sets how a query uses the cache. A budget only refuses entries, and limits no execution.
    pub fn options(mut self, options: Options) -> Self {
        self.options = options;
        self
    }

    /// Makes a query's entry depend on a tag of yours, until
    /// [`Replica::bump_tag`](crate::Replica::bump_tag). The tags are part of the key.
    pub fn tag(mut self, name: &str) -> Self {
        key_context::add_tag(&mut self.context, name);
        self
    }

    /// The query's key in the cache, for [`Selection::Key`](crate::Selection::Key).
    #[inline]
    pub fn key(&self) -> Key<'_> {
        Key::new(self.caller.as_slice(), self.canister.as_slice(), &*self.method, &*self.arg)
            .with_context(&self.context)
    }
}

pub(crate) fn check_argument(arg: &[u8]) -> Result<(), Reject> {
    if arg.len() <= limits::ARGUMENT_BYTES {
        return Ok(());
    }
    let (size, limit) = (arg.len(), limits::ARGUMENT_BYTES);
    let message = format!("The argument has {size} bytes, and the limit is {limit}");
    Err(Reject::new(ErrorCode::SUBNET_OVERSUBSCRIBED, message))
}
