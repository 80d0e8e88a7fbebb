//! The keys that recent blocks wrote.

use std::collections::{BTreeMap, VecDeque};
use std::fmt;

use ahash::HashMap;

use super::key_set::KeySet;
use super::value::allocated;
use super::view::Version;
use crate::sync::{ReadMostlyLock, unpoisoned};

/// The memory that is counted for each block, and for each canister that a block wrote to.
const ITEM_BYTES: usize = 256;

/// A bounded log of the storage keys that recent blocks wrote. With it, an entry that
/// [recorded its keys](crate::Recorder) lives until one of them is written.
///
/// Add every block, return the log from [`View::write_log`](crate::View::write_log), and use the
/// hash of a view's block as each canister's [`Version`]. The log follows parent hashes, so blocks
/// may be on any branch of a chain.
pub struct WriteLog {
    blocks: ReadMostlyLock<Blocks>,
    max_blocks: usize,
    max_bytes: usize,
}

/// A block whose hash the log already has, with another parent or other writes.
#[derive(Debug, thiserror::Error)]
#[error("two different blocks have the hash {0:?}; a height cannot stand in for a block's hash")]
pub struct DuplicateHash(Version);

/// Blocks are numbered in the order in which they were added, so a parent's number is the lower.
#[derive(Default)]
struct Blocks {
    list: VecDeque<Block>,
    /// The number of the first block in the list.
    first: u64,
    numbers: HashMap<Version, u64>,
    bytes: usize,
}

/// The sorted keys of each canister.
type Writes = BTreeMap<Box<[u8]>, Vec<Box<[u8]>>>;

struct Block {
    hash: Version,
    /// The parent's hash and number. It is `None` if this block was never added, and the log knows it
    /// only as another block's parent.
    parent: Option<(Version, u64)>,
    writes: Writes,
    bytes: usize,
}

/// What the log knows about a set of keys, between two blocks.
pub(crate) enum Change {
    /// None of the keys was written. `is_newer` says that the second block was added later.
    None {
        is_newer: bool,
    },
    Key(Box<[u8]>),
    /// The log does not reach from one block to the other.
    Unknown,
}

impl WriteLog {
    /// A log of the latest `max_blocks` blocks, or of as many as fit in `max_bytes`. An entry that
    /// nobody has asked for in that many blocks misses.
    pub fn new(max_blocks: usize, max_bytes: usize) -> Self {
        Self { blocks: ReadMostlyLock::new(Blocks::default()), max_blocks, max_bytes }
    }

    /// Adds a block, before any view of it is queried and before its children. `writes` are the
    /// `(canister, key)` pairs of **every** key that it inserted, changed or deleted. Leave out a
    /// key that was written with the value that it had.
    ///
    /// Adding a block again does nothing. After a reorg, add the new blocks and leave the old ones.
    ///
    /// # Errors
    ///
    /// If the log has a different block with this hash. Versions then stand for two states, and
    /// cached answers can be wrong.
    pub fn add(
        &self,
        hash: [u8; 32],
        parent: [u8; 32],
        writes: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
    ) -> Result<(), DuplicateHash> {
        let (hash, parent, writes) = (Version(hash), Version(parent), sorted(writes));
        let mut blocks = unpoisoned(self.blocks.write());
        if let Some(known) = blocks.numbers.get(&hash).and_then(|number| blocks.get(*number)) {
            let is_same = known.parent.is_none_or(|it| it.0 == parent && known.writes == writes);
            return if is_same { Ok(()) } else { Err(DuplicateHash(hash)) };
        }
        if hash == parent {
            return if writes.is_empty() { Ok(()) } else { Err(DuplicateHash(hash)) };
        }
        let known_parent = blocks.numbers.get(&parent).copied();
        let number = known_parent.unwrap_or_else(|| blocks.push(parent, None, Writes::new()));
        blocks.push(hash, Some((parent, number)), writes);
        // The oldest block in the list only marks where the window starts.
        while blocks.list.len() > self.max_blocks.saturating_add(1) || blocks.bytes > self.max_bytes
        {
            blocks.drop_oldest();
        }
        Ok(())
    }

    pub(crate) fn change(&self, id: &[u8], keys: &KeySet, since: Version, now: Version) -> Change {
        let blocks = unpoisoned(self.blocks.read());
        let Some([since, now]) = blocks.numbers_of(since, now) else { return Change::Unknown };
        for step in blocks.path([since, now]) {
            let Some((_, block)) = step else { return Change::Unknown };
            if let Some(key) = block.writes.get(id).and_then(|written| keys.find_any(written)) {
                return Change::Key(key.into());
            }
        }
        Change::None { is_newer: now > since }
    }

    /// Whether `now` is known to be `earlier` or a descendant of it.
    pub(crate) fn descends_from(&self, earlier: Version, now: Version) -> bool {
        let blocks = unpoisoned(self.blocks.read());
        let only_second_steps_back = |ends| blocks.path(ends).all(|it| matches!(it, Some((1, _))));
        earlier == now || blocks.numbers_of(earlier, now).is_some_and(only_second_steps_back)
    }

    /// Up to `most` of the `(canister, key)` pairs that were written between two blocks.
    pub(crate) fn written(
        &self,
        since: Version,
        now: Version,
        most: usize,
    ) -> Vec<(Vec<u8>, Vec<u8>)> {
        let blocks = unpoisoned(self.blocks.read());
        let path = blocks.numbers_of(since, now).into_iter().flat_map(|ends| blocks.path(ends));
        let canisters = path.flatten().flat_map(|(_, block)| &block.writes);
        let pairs =
            canisters.flat_map(|(id, keys)| keys.iter().map(|key| (id.to_vec(), key.to_vec())));
        pairs.take(most).collect()
    }
}

fn sorted(pairs: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>) -> Writes {
    let mut writes = Writes::new();
    for (canister, key) in pairs {
        writes.entry(canister.as_ref().into()).or_default().push(key.as_ref().into());
    }
    for keys in writes.values_mut() {
        keys.sort_unstable();
        keys.dedup();
        keys.shrink_to_fit();
    }
    writes
}

impl Blocks {
    fn get(&self, number: u64) -> Option<&Block> {
        self.list.get(usize::try_from(number.checked_sub(self.first)?).ok()?)
    }

    fn numbers_of(&self, first: Version, second: Version) -> Option<[u64; 2]> {
        Some([*self.numbers.get(&first)?, *self.numbers.get(&second)?])
    }

    /// Steps back from two blocks to their common ancestor. It yields each block that it steps over,
    /// with the index of the end that it came from. It ends with `None` if it leaves the window.
    fn path(&self, ends: [u64; 2]) -> impl Iterator<Item = Option<(usize, &Block)>> {
        let mut ends = Some(ends);
        std::iter::from_fn(move || {
            let mut numbers = ends.take().filter(|[first, second]| first != second)?;
            let later = usize::from(numbers[1] > numbers[0]);
            Some(self.get(numbers[later]).and_then(|block| {
                numbers[later] = block.parent?.1;
                ends = Some(numbers);
                Some((later, block))
            }))
        })
    }

    fn push(&mut self, hash: Version, parent: Option<(Version, u64)>, writes: Writes) -> u64 {
        let keys = writes.values().flatten().map(|key| size_of_val(key) + allocated(key.len()));
        let canisters = writes.keys().map(|id| ITEM_BYTES + allocated(id.len()));
        let bytes = ITEM_BYTES + keys.chain(canisters).sum::<usize>();
        let number = self.first + self.list.len() as u64;
        self.bytes += bytes;
        self.numbers.insert(hash, number);
        self.list.push_back(Block { hash, parent, writes, bytes });
        number
    }

    fn drop_oldest(&mut self) {
        if let Some(block) = self.list.pop_front() {
            self.first += 1;
            self.bytes -= block.bytes;
            self.numbers.remove(&block.hash);
        }
    }
}

impl fmt::Debug for WriteLog {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let blocks = unpoisoned(self.blocks.read());
        let mut f = f.debug_struct("WriteLog");
        f.field("blocks", &blocks.list.len()).field("bytes", &blocks.bytes).finish()
    }
}
