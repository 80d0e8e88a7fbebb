//! The hashes of a key.
//!
//! A hash only says where to look. Two keys with the same hash replace each other in the table, so a
//! collision costs a miss and never gives a wrong answer.
//!
//! Callers choose their keys, so they must not be able to choose collisions. The hash is NH, the
//! universal hash of UMAC: add a secret to each word, multiply the words in pairs, and sum the
//! products. Whichever two inputs are chosen without knowing the secrets, their 128-bit sums are equal
//! with a chance of about one in 2^64. A part of more than 64 bytes first goes through ahash.
//!
//! NH takes half the instructions of ahash here, and its sum can be built up one part at a time.

use std::hash::{BuildHasher, RandomState};

use crate::call::Key;

/// The random secrets of one cache and its forks.
#[derive(Clone)]
pub(crate) struct Seed {
    source: PartSeed,
    receiver: PartSeed,
    method: PartSeed,
    payload: PartSeed,
    /// A digest has its own secrets. Otherwise, sending it as a payload would displace its entry.
    digest: PartSeed,
    context: PartSeed,
    finish: [u64; 2],
}

#[derive(Clone)]
struct PartSeed {
    length: u64,
    words: [[u64; 2]; 4],
    long: ahash::RandomState,
}

impl Seed {
    pub fn random() -> Self {
        // The standard library's hasher is SipHash with a key from the operating system.
        let (random, mut count) = (RandomState::new(), 0_u64);
        let mut secret = || {
            count += 1;
            random.hash_one(count)
        };
        let [source, receiver, method, payload, digest, context] = [(); 6].map(|()| PartSeed {
            length: secret(),
            words: [(); 4].map(|()| [secret(), secret()]),
            long: ahash::RandomState::with_seeds(secret(), secret(), secret(), secret()),
        });
        Self { source, receiver, method, payload, digest, context, finish: [secret(), secret()] }
    }

    /// `digested` says that the key's payload is the digest of a longer one.
    #[inline(always)]
    pub(super) fn hashes(&self, key: Key<'_>, digested: bool) -> Hashes {
        let method = self.receiver.sum(key.receiver).wrapping_add(self.method.sum(key.method));
        let payload = if digested { &self.digest } else { &self.payload };
        let mut anyone = method.wrapping_add(payload.sum(key.payload));
        if !key.context.is_empty() {
            anyone = anyone.wrapping_add(self.context.sum(key.context));
        }
        let source = anyone.wrapping_add(self.source.sum(key.source));
        let method = (method >> 64) as u64;
        Hashes { method, anyone: self.finish(anyone), source: self.finish(source) }
    }

    /// Mixes a sum down to 64 bits, with the folded multiplication that ahash ends with.
    #[inline(always)]
    fn finish(&self, sum: u128) -> u64 {
        let product = nh([sum as u64, (sum >> 64) as u64], self.finish);
        product as u64 ^ (product >> 64) as u64
    }
}

#[inline(always)]
fn nh(words: [u64; 2], secrets: [u64; 2]) -> u128 {
    u128::from(words[0].wrapping_add(secrets[0])) * u128::from(words[1].wrapping_add(secrets[1]))
}

/// Two words that differ for any two slices of the same length, up to 16 bytes.
#[inline(always)]
fn as_words(bytes: &[u8]) -> [u64; 2] {
    match bytes.len() {
        8.. => ends(bytes).map(|end| u64::from_le_bytes(*end)),
        4.. => ends(bytes).map(|end| u32::from_le_bytes(*end).into()),
        0 => [0, 0],
        len => [u16::from_le_bytes([bytes[0], bytes[len / 2]]).into(), bytes[len - 1].into()],
    }
}

/// The first `N` bytes and the last `N`, which may overlap. There must be at least `N`.
#[inline(always)]
fn ends<const N: usize>(bytes: &[u8]) -> [&[u8; N]; 2] {
    [&bytes.as_chunks().0[0], &bytes[bytes.len() - N..].as_chunks().0[0]]
}

impl PartSeed {
    #[inline(always)]
    fn sum(&self, bytes: &[u8]) -> u128 {
        let pair = |bytes: &[u8], index: usize| nh(as_words(bytes), self.words[index]);
        let two_pairs = |[first, last]: [&[u8; 16]; 2], index| {
            pair(first, index).wrapping_add(pair(last, index + 1))
        };
        let content = match bytes.len() {
            ..=16 => pair(bytes, 0),
            17..=32 => two_pairs(ends(bytes), 0),
            33..=64 => {
                let [first, last] = ends::<32>(bytes);
                two_pairs(ends(first), 0).wrapping_add(two_pairs(ends(last), 2))
            }
            _ => nh([self.hash_long(bytes), 0], self.words[0]),
        };
        // Two parts of different lengths can have the same words, so the length has a term too.
        content.wrapping_add(bytes.len() as u128 * u128::from(self.length))
    }

    #[inline(never)]
    fn hash_long(&self, bytes: &[u8]) -> u64 {
        self.long.hash_one(bytes)
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Hashes {
    /// The hash of the receiver and the method.
    pub method: u64,
    /// The hash of the key without its source. An entry that all callers share is stored under it.
    pub anyone: u64,
    /// The hash of the whole key.
    pub source: u64,
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    fn hash(seed: &Seed, parts: [&[u8]; 5]) -> u64 {
        let [source, receiver, method, payload, context] = parts;
        seed.hashes(Key { source, receiver, method, payload, context }, false).source
    }

    #[test]
    fn every_byte_and_length_of_every_part_changes_the_hash() {
        let (seed, mut seen) = (Seed::random(), HashSet::new());
        for (part, length) in (0..5).flat_map(|part| (1..100).map(move |length| (part, length))) {
            // The last round changes no byte.
            for (changed, bit) in (0..length).flat_map(|at| [(at, 1), (at, 128)]).chain([(0, 0)]) {
                let (mut bytes, mut parts) = (vec![0; length], [&[][..]; 5]);
                bytes[changed] = bit;
                parts[part] = &bytes;
                assert!(seen.insert(hash(&seed, parts)), "part {part}: {bytes:?}");
            }
        }
    }

    #[test]
    fn keys_that_count_upward_spread_over_buckets_tags_and_shards() {
        let seed = Seed::random();
        for step in [0, 24, 48] {
            let key =
                |number: u64| hash(&seed, [b"al", b"shop", b"get", &number.to_le_bytes(), b""]);
            for byte in [0, 1, 6, 7] {
                let mut counts = [0; 256];
                (0..1 << 16)
                    .for_each(|it| counts[usize::from(key(it << step).to_le_bytes()[byte])] += 1);
                assert!(counts.iter().all(|count| (128..384).contains(count)), "{counts:?}");
            }
        }
    }

    #[test]
    fn each_cache_has_its_own_hashes() {
        assert_ne!(hash(&Seed::random(), [b"a"; 5]), hash(&Seed::random(), [b"a"; 5]));
    }
}
