//! How the embedder lets the server read and write Candid as text.

/// Translates between Candid's text and its bytes, for the JSON routes.
///
/// `service` is the canister's public `candid:service` metadata, if it has any. All arguments come from
/// strangers, so bound the time and memory that they can take.
pub trait CandidText: Send + Sync + 'static {
    /// The bytes of a method's arguments.
    ///
    /// # Errors
    ///
    /// The cause, which the client is told.
    fn encode(&self, service: Option<&str>, method: &str, text: &str) -> Result<Vec<u8>, String>;

    /// The text of a method's reply, if that is Candid.
    fn decode(&self, service: Option<&str>, method: &str, reply: &[u8]) -> Option<String>;
}
