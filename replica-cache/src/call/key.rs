//! The key of a query.

/// Identifies a query. The *source* is the caller, the *receiver* is the canister that it asks, and
/// the *payload* is the argument. Each part is borrowed bytes of any length.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key<'a> {
    pub(crate) source: &'a [u8],
    pub(crate) receiver: &'a [u8],
    pub(crate) method: &'a [u8],
    pub(crate) payload: &'a [u8],
    pub(crate) context: &'a [u8],
}

impl<'a> Key<'a> {
    /// The key of `source` calling `method` of `receiver` with `payload`.
    #[inline]
    pub fn new(
        source: &'a (impl AsRef<[u8]> + ?Sized),
        receiver: &'a (impl AsRef<[u8]> + ?Sized),
        method: &'a (impl AsRef<[u8]> + ?Sized),
        payload: &'a (impl AsRef<[u8]> + ?Sized),
    ) -> Self {
        Self {
            source: source.as_ref(),
            receiver: receiver.as_ref(),
            method: method.as_ref(),
            payload: payload.as_ref(),
            context: &[],
        }
    }

    /// Adds any other fact about the call that can change its answer, such as a flag of the request.
    #[inline]
    #[must_use]
    pub fn with_context(mut self, context: &'a [u8]) -> Self {
        self.context = context;
        self
    }

    /// The caller. An execution must use [`Reads::source`](crate::Reads::source), which records it.
    pub fn source(&self) -> &'a [u8] {
        self.source
    }

    /// The canister that is asked.
    pub fn receiver(&self) -> &'a [u8] {
        self.receiver
    }

    /// The method's name.
    pub fn method(&self) -> &'a [u8] {
        self.method
    }

    /// The argument.
    pub fn payload(&self) -> &'a [u8] {
        self.payload
    }

    /// What [`Key::with_context`] added.
    pub fn context(&self) -> &'a [u8] {
        self.context
    }
}
