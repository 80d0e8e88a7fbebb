//! The context of a query's key. It holds all that the answer can depend on beside the caller, the
//! canister, the method and the argument. So a key is enough to execute its query again.
//!
//! The context of a query from outside is a list of the embedder's tags. The context of a sub-call
//! says which canister, if any, has a certificate.

/// A sub-call in which no canister has a certificate.
const SUB_CALL: &[u8] = b"s";
/// Starts the context of any other sub-call. The id of the canister with a certificate follows.
const CERTIFIED: u8 = 0xfe;
/// Ends each tag. Neither this byte nor the one above occurs in UTF-8.
const TAG_END: u8 = 0xff;

pub fn add_tag(context: &mut Vec<u8>, name: &str) {
    context.extend(name.bytes().chain([TAG_END]));
}

pub fn tags(context: &[u8]) -> impl Iterator<Item = &[u8]> {
    let list = if is_sub_call(context) { &[] } else { context };
    list.split_inclusive(|byte| *byte == TAG_END).filter_map(|tag| tag.strip_suffix(&[TAG_END]))
}

pub fn of_sub_call(certified: Option<&[u8]>) -> Vec<u8> {
    certified.map_or(SUB_CALL.to_vec(), |id| [&[CERTIFIED], id].concat())
}

pub fn is_sub_call(context: &[u8]) -> bool {
    matches!(context, SUB_CALL | [CERTIFIED, ..])
}

/// The canister that has a certificate, which is the one that the query from outside was sent to.
pub fn certified<'a>(context: &'a [u8], receiver: &'a [u8]) -> Option<&'a [u8]> {
    match context {
        SUB_CALL => None,
        [CERTIFIED, id @ ..] => Some(id),
        _ => Some(receiver),
    }
}
