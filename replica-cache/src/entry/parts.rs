//! Comparing the parts of a key. They are short, so a call to `memcmp` costs more than the work.

/// Two words that differ for any two slices of the same length, up to 16 bytes.
#[inline(always)]
pub(super) fn as_words(bytes: &[u8]) -> [u64; 2] {
    match bytes.len() {
        8.. => ends(bytes).map(|end| u64::from_le_bytes(*end)),
        4.. => ends(bytes).map(|end| u32::from_le_bytes(*end).into()),
        0 => [0, 0],
        len => [u16::from_le_bytes([bytes[0], bytes[len / 2]]).into(), bytes[len - 1].into()],
    }
}

/// The first `N` bytes and the last `N`, which may overlap. There must be at least `N`.
#[inline(always)]
pub(super) fn ends<const N: usize>(bytes: &[u8]) -> [&[u8; N]; 2] {
    [&bytes.as_chunks().0[0], &bytes[bytes.len() - N..].as_chunks().0[0]]
}

/// The same as `a == b`.
#[inline(always)]
pub(super) fn same_bytes(a: &[u8], b: &[u8]) -> bool {
    #[inline(always)]
    fn same<T: PartialEq>([a, b]: [T; 2], [c, d]: [T; 2]) -> bool {
        (a == c) & (b == d)
    }
    a.len() == b.len()
        && match a.len() {
            ..=16 => same(as_words(a), as_words(b)),
            17..=32 => same(ends::<16>(a), ends(b)),
            33..=64 => same(ends::<32>(a), ends(b)),
            _ => a == b,
        }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_byte_is_compared_at_every_length() {
        for length in 0..100 {
            let bytes = vec![7; length];
            assert!(same_bytes(&bytes, &bytes.clone()));
            assert!(!same_bytes(&bytes, &vec![7; length + 1]));
            for index in 0..length {
                let mut other = bytes.clone();
                other[index] = 8;
                assert!(!same_bytes(&bytes, &other), "byte {index} of {length}");
            }
        }
    }
}
