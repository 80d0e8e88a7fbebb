//! The context of a query's key: all that its answer can depend on beside caller, canister, method
//! and argument. With it, a key is enough to execute the query again.

/// A sub-call has no certificate. Each other context is a list of the embedder's tags.
pub const SUB_CALL: &[u8] = b"s";

/// Ends each tag, and is never part of UTF-8.
const TAG_END: u8 = 0xff;

pub fn add_tag(context: &mut Vec<u8>, name: &str) {
    context.extend(name.bytes().chain([TAG_END]));
}

pub fn tags(context: &[u8]) -> impl Iterator<Item = &[u8]> {
    context.split_inclusive(|byte| *byte == TAG_END).filter_map(|tag| tag.strip_suffix(&[TAG_END]))
}
