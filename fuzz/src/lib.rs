//! What the fuzz targets share.

mod host;

use arbitrary::Unstructured;
use tempfile::NamedTempFile;

pub use self::host::{BOARD, small_replica};

/// The parts of an input, which `---` on a line of its own divides. Those that it lacks are empty.
pub fn parts<const N: usize>(mut input: &[u8]) -> [&[u8]; N] {
    const DIVIDER: &[u8] = b"\n---\n";
    std::array::from_fn(|_| {
        let end = input.windows(DIVIDER.len()).position(|window| window == DIVIDER);
        let (part, rest) = input.split_at(end.unwrap_or(input.len()));
        input = rest.strip_prefix(DIVIDER).unwrap_or(rest);
        part
    })
}

/// The input with its last 32 bytes set to the blake3 hash of the others.
pub fn with_checksum(input: &[u8]) -> Vec<u8> {
    let content = &input[..input.len().saturating_sub(blake3::OUT_LEN)];
    [content, blake3::hash(content).as_bytes()].concat()
}

/// Replaces a few of the first `reach` bytes with others. That suits an input whose layout a fuzzer
/// could not keep up by itself.
pub fn edit(
    bytes: &mut Vec<u8>,
    reach: usize,
    dice: &mut Unstructured<'_>,
) -> arbitrary::Result<()> {
    let start = dice.int_in_range(0..=bytes.len().min(reach))?;
    let removed = *dice.choose(&[1, 1, 1, 0, 2, 3, 5, 9])?;
    let inserted = match dice.int_in_range(0..=5)? {
        // The largest numbers, in bincode and in CBOR.
        0 => [&[0xfd][..], &[0xff; 8]].concat(),
        1 => [&[0xfe][..], &[0xff; 16]].concat(),
        2 => [&[0x1b | dice.arbitrary::<u8>()? << 5][..], &[0xff; 8]].concat(),
        3 => dice.arbitrary::<&[u8]>()?.to_vec(),
        _ => dice.bytes(removed)?.to_vec(),
    };
    bytes.splice(start..bytes.len().min(start + removed), inserted);
    Ok(())
}

/// A temporary file that holds `bytes`.
pub fn file(bytes: &[u8]) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    file
}
