//! Decodes CBOR from strangers. Its shape is bounded before the decoder allocates for it.

use ciborium::de::Error;
use ciborium_ll::{Decoder, Header};
use serde::de::DeserializeOwned;

/// An envelope needs seven levels.
const ENVELOPE_DEPTH: usize = 16;
/// The longest chain of delegations, each with the most targets, needs 20,200.
const MAX_ITEMS: usize = 32_768;

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, String> {
    check_shape(bytes, ENVELOPE_DEPTH)?;
    ciborium::from_reader(bytes).map_err(|error| match error {
        Error::Semantic(_, cause) => cause.chars().take(300).collect(),
        _ => "it is not CBOR".to_owned(),
    })
}

/// Checks that the bytes are one whole item, so that every length in it is true.
pub fn check_shape(mut rest: &[u8], max_depth: usize) -> Result<(), String> {
    let malformed = || "it is not CBOR, or is cut short".to_owned();
    // For each open container, how many items it still needs. `None` until a break.
    let mut open = vec![Some(1); max_depth + 1];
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
            let too_deep = || format!("its CBOR is nested more than {max_depth} deep");
            *open.get_mut(depth).ok_or_else(too_deep)? = inner;
        }
        while open[depth] == Some(0) {
            match depth.checked_sub(1) {
                Some(outer) => depth = outer,
                None if rest.is_empty() => return Ok(()),
                None => return Err("it has trailing data".to_owned()),
            }
        }
    }
    Err(format!("its CBOR has more than {MAX_ITEMS} items"))
}
