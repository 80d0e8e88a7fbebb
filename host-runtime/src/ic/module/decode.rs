//! From a binary, gzipped or text module to the binary format.

use std::io::Read;

use flate2::read::GzDecoder;

use wasm_tracking::at_most;

use crate::limits::{MODULE_BYTES, TEXT_MODULE_BYTES};
use crate::message::{Error, bail};
use crate::text::clipped;

const WASM_MAGIC: &[u8] = b"\0asm";
const GZIP_MAGIC: &[u8] = b"\x1f\x8b";

pub fn to_binary(bytes: &[u8]) -> Result<Vec<u8>, Error> {
    at_most(MODULE_BYTES, "bytes", bytes.len())?;
    let bytes = if bytes.starts_with(GZIP_MAGIC) { unzip(bytes)? } else { bytes.to_vec() };
    if bytes.starts_with(WASM_MAGIC) { Ok(bytes) } else { assemble(&bytes) }
}

/// Whether the bytes of a valid module are in the text format, gzipped or not.
pub fn is_text(bytes: &[u8]) -> bool {
    let mut unzipped = [0; WASM_MAGIC.len()];
    let is_zipped = GzDecoder::new(bytes).read_exact(&mut unzipped).is_ok();
    !if is_zipped { &unzipped } else { bytes }.starts_with(WASM_MAGIC)
}

fn unzip(bytes: &[u8]) -> Result<Vec<u8>, Error> {
    let mut unzipped = Vec::new();
    GzDecoder::new(bytes)
        .take(MODULE_BYTES as u64 + 1)
        .read_to_end(&mut unzipped)
        .map_err(|error| Error::InvalidModule(format!("damaged gzip: {error}")))?;
    if unzipped.len() > MODULE_BYTES {
        bail!(InvalidModule, "it unzips to more than {MODULE_BYTES} bytes");
    }
    Ok(unzipped)
}

fn assemble(bytes: &[u8]) -> Result<Vec<u8>, Error> {
    let text = str::from_utf8(bytes).map(|text| text.trim_start_matches('\u{feff}'));
    let Some(text) = text.ok().filter(|text| text.trim_start().starts_with(['(', ';'])) else {
        bail!(InvalidModule, "it is not WebAssembly in binary, gzip or text form");
    };
    at_most(TEXT_MODULE_BYTES, "bytes of text", text.len())?;
    wat::parse_str(text).map_err(|error| Error::invalid_module(clipped(&error.to_string(), 1024)))
}
