//! Trace files: the keys that were asked for, in order.

use std::collections::HashMap;
use std::hash::Hash;

const COMPRESSED: [(&[u8], &str); 3] =
    [(b"\x1f\x8b\x08", "gzip"), (b"\xfd7zXZ\0", "xz"), (b"\x28\xb5\x2f\xfd", "zstd")];

/// Reads text with one key on each line, or binary keys of 32 bits as in cache2k's traces.
pub fn read(path: &str) -> Result<Vec<u64>, String> {
    let bytes = std::fs::read(path).map_err(|error| error.to_string())?;
    if let Some((_, tool)) = COMPRESSED.iter().find(|(magic, _)| bytes.starts_with(magic)) {
        return Err(format!("it is compressed; unpack it with `{tool} -dk`"));
    }
    if bytes.starts_with(b"\xff\xfe") || bytes.starts_with(b"\xfe\xff") {
        return Err("it is UTF-16; save it as UTF-8".into());
    }
    let is_text = |byte: &u8| !byte.is_ascii_control() || byte.is_ascii_whitespace();
    let keys = match bytes.as_chunks::<4>() {
        _ if bytes.iter().all(is_text) => lines(&bytes)?,
        (keys, []) => numbered(keys),
        _ => return Err("it is neither text nor a whole number of 32-bit keys".into()),
    };
    if keys.is_empty() { Err("it has no keys".into()) } else { Ok(keys) }
}

fn lines(text: &[u8]) -> Result<Vec<u64>, String> {
    let text = text.strip_prefix(b"\xef\xbb\xbf").unwrap_or(text);
    let lines = text.split(|byte| b"\r\n".contains(byte)).map(|line| {
        // A spreadsheet can end each row with its separator.
        let line = line.trim_ascii();
        line.strip_suffix(b",").or(line.strip_suffix(b";")).unwrap_or(line)
    });
    // The traces of LIRS have lines with a star between their parts.
    let keys: Vec<_> = lines.filter(|line| !matches!(*line, b"" | b"*")).collect();
    // With a time or a size beside it, nearly every line would be a new key.
    match keys.iter().find(|line| line.iter().any(|byte| b" \t,;".contains(byte))) {
        Some(line) => Err(format!(
            "the line \"{}\" has several columns; keep only the key",
            line.escape_ascii()
        )),
        None => Ok(numbered(keys)),
    }
}

/// Numbers the keys from zero, in the order of their first requests.
fn numbered<K: Hash + Eq>(keys: impl IntoIterator<Item = K>) -> Vec<u64> {
    let mut numbers = HashMap::new();
    let number = |key| {
        let next = numbers.len() as u64;
        *numbers.entry(key).or_insert(next)
    };
    keys.into_iter().map(number).collect()
}
