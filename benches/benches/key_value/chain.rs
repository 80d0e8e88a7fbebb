//! A chain with one contract, as far as the cache sees it.

use replica_cache::{CanisterState, Time, Version, View, WriteLog};

pub const CONTRACT: &[u8] = b"a token's address...";
const WINDOW: usize = 1_024;

pub struct Chain {
    log: WriteLog,
    /// The hashes from the first block to the head.
    hashes: Vec<[u8; 32]>,
    head: [u8; 32],
    blocks_made: u64,
}

impl Chain {
    pub fn new() -> Self {
        Self {
            log: WriteLog::new(WINDOW, 16 << 20),
            hashes: Vec::new(),
            head: [0; 32],
            blocks_made: 0,
        }
    }

    pub fn add(&mut self, written: impl IntoIterator<Item = impl AsRef<[u8]>>) {
        self.blocks_made += 1;
        let (hash, writes) =
            (Version::from(self.blocks_made).0, written.into_iter().map(|key| (CONTRACT, key)));
        self.log.add(hash, self.head, writes).expect("a new hash");
        self.hashes.push(std::mem::replace(&mut self.head, hash));
    }

    pub fn drop_head(&mut self) {
        self.head = self.hashes.pop().expect("a parent");
    }
}

impl View for Chain {
    #[inline]
    fn time(&self) -> Time {
        Time(self.blocks_made)
    }

    #[inline]
    fn canister(&self, id: &[u8]) -> Option<CanisterState> {
        (id == CONTRACT)
            .then(|| CanisterState::new(Version(self.head)).with_setup(Version([7; 32])))
    }

    fn height(&self) -> u64 {
        self.hashes.len() as u64
    }

    fn write_log(&self) -> Option<&WriteLog> {
        Some(&self.log)
    }
}

/// A storage key of 28 bytes. Keys sort by their number.
pub fn storage_key(number: usize) -> Vec<u8> {
    [&b"balance/"[..], &(number as u64).to_be_bytes(), &[0; 12]].concat()
}
