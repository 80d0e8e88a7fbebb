//! Sets of storage keys, as ranges in byte order. A set may grow beyond the keys that were added to
//! it, which only costs misses. It never loses one.

use std::ops::{Bound, RangeBounds};

use super::value::allocated;

/// A set with more ranges than this merges neighbouring ones.
const MAX_RANGES: usize = 1024;
/// A longer key stands for every key that starts with the same bytes.
const MAX_KEY_BYTES: usize = 256;

/// The keys from `start` up to but not including `end`. `None` is past every key.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct KeyRange {
    pub start: Box<[u8]>,
    pub end: Option<Box<[u8]>>,
}

impl KeyRange {
    pub fn new<'a>(range: impl RangeBounds<&'a [u8]>) -> Self {
        // The key that follows `key` in byte order is `key` and a zero.
        let next = |key: &[u8]| [key, &[0]].concat().into();
        let start = match range.start_bound() {
            Bound::Unbounded => Box::default(),
            Bound::Excluded(key) if key.len() < MAX_KEY_BYTES => next(key),
            Bound::Included(key) | Bound::Excluded(key) => {
                key[..key.len().min(MAX_KEY_BYTES)].into()
            }
        };
        let end = match range.end_bound() {
            Bound::Unbounded => None,
            Bound::Included(key) | Bound::Excluded(key) if key.len() > MAX_KEY_BYTES + 1 => {
                end_of_prefix(&key[..MAX_KEY_BYTES])
            }
            Bound::Included(key) => Some(next(key)),
            Bound::Excluded(key) => Some((*key).into()),
        };
        Self { start, end }
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        *self.start <= *key && self.ends_after(key)
    }

    fn ends_after(&self, key: &[u8]) -> bool {
        self.end.as_ref().is_none_or(|end| *key < **end)
    }
}

/// The first key after all those that start with `prefix`.
fn end_of_prefix(prefix: &[u8]) -> Option<Box<[u8]>> {
    let last = prefix.iter().rposition(|byte| *byte != u8::MAX)?;
    Some([&prefix[..last], &[prefix[last] + 1]].concat().into())
}

/// Collects the ranges of a [`KeySet`] in any order, in bounded memory.
#[derive(Debug, Default)]
pub(crate) struct KeySetBuilder(Vec<KeyRange>);

impl KeySetBuilder {
    pub fn build(mut self) -> KeySet {
        self.merge();
        KeySet(self.0.into())
    }

    fn merge(&mut self) {
        self.0.retain(|range| range.ends_after(&range.start));
        self.0.sort_unstable();
        self.0.dedup_by(|later, earlier| {
            let touches = earlier.end.as_ref().is_none_or(|end| later.start <= *end);
            if touches && earlier.end.as_ref().is_some_and(|end| later.ends_after(end)) {
                earlier.end = later.end.take();
            }
            touches
        });
        if self.0.len() > MAX_RANGES {
            let groups = self.0.chunks(self.0.len().div_ceil(MAX_RANGES));
            let spanning = |group: &[KeyRange]| KeyRange {
                start: group[0].start.clone(),
                end: group[group.len() - 1].end.clone(),
            };
            self.0 = groups.map(spanning).collect();
        }
    }
}

impl Extend<KeyRange> for KeySetBuilder {
    fn extend<I: IntoIterator<Item = KeyRange>>(&mut self, ranges: I) {
        for range in ranges {
            self.0.push(range);
            if self.0.len() > 4 * MAX_RANGES {
                self.merge();
            }
        }
    }
}

/// Ranges that are sorted, not empty, and do not touch.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct KeySet(Box<[KeyRange]>);

impl KeySet {
    pub fn of(ranges: impl IntoIterator<Item = KeyRange>) -> Self {
        let mut builder = KeySetBuilder::default();
        builder.extend(ranges);
        builder.build()
    }

    pub fn ranges(&self) -> &[KeyRange] {
        &self.0
    }

    /// Finds one of the sorted `keys` that is in this set. It searches the longer of the two lists.
    pub fn find_any<'k>(&self, keys: &'k [Box<[u8]>]) -> Option<&'k [u8]> {
        let found = if keys.len() < self.0.len() {
            keys.iter().find(|key| {
                let before = self.0.partition_point(|range| range.start <= **key);
                self.0[..before].last().is_some_and(|range| range.ends_after(key))
            })
        } else {
            self.0.iter().find_map(|range| {
                let first = keys.get(keys.partition_point(|key| *key < range.start));
                first.filter(|key| range.ends_after(key))
            })
        };
        found.map(|key| &**key)
    }

    pub fn heap_bytes(&self) -> usize {
        let bounds = self.0.iter().flat_map(|range| [Some(&range.start), range.end.as_ref()]);
        allocated(size_of_val(&*self.0))
            + bounds.flatten().map(|it| allocated(it.len())).sum::<usize>()
    }
}
