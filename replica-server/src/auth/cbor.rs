//! Bounds a body's CBOR before a decoder allocates for it.

use ciborium_ll::{Decoder, Header};

/// An envelope needs seven levels.
const MAX_DEPTH: usize = 16;
/// The longest chain of delegations, each with the most targets, needs 20,200.
const MAX_ITEMS: usize = 32_768;

pub fn check_shape(mut rest: &[u8]) -> Result<(), String> {
    let malformed = || "the body is not CBOR, or is cut short".to_owned();
    // For each open container, how many items it still needs. `None` until a break.
    let mut open = [Some(1); MAX_DEPTH + 1];
    let mut depth = 0;
    for _ in 0..MAX_ITEMS {
        let header = Decoder::from(&mut rest).pull().map_err(|_| malformed())?;
        if let Some(needed) = &mut open[depth] {
            *needed -= 1;
        }
        let inner = match header {
            Header::Bytes(Some(length)) | Header::Text(Some(length)) => {
                rest = rest.get(length..).ok_or_else(malformed)?;
                Some(0)
            }
            Header::Break if open[depth].is_none() => {
                open[depth] = Some(0);
                Some(0)
            }
            Header::Break => return Err(malformed()),
            Header::Bytes(None) | Header::Text(None) => None,
            Header::Array(items) => items,
            Header::Map(pairs) => pairs.map(|pairs| pairs.saturating_mul(2)),
            Header::Tag(_) => Some(1),
            _ => Some(0),
        };
        if inner != Some(0) {
            depth += 1;
            let too_deep = || format!("the body's CBOR is nested more than {MAX_DEPTH} deep");
            *open.get_mut(depth).ok_or_else(too_deep)? = inner;
        }
        while open[depth] == Some(0) {
            let Some(outer) = depth.checked_sub(1) else { return Ok(()) };
            depth = outer;
        }
    }
    Err(format!("the body's CBOR has more than {MAX_ITEMS} items"))
}
