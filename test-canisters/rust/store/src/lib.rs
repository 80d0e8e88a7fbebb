//! A key-value store on the heap, which can be made as large as a test needs.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io::Write;
use std::ops::Bound;

use bincode::config::standard;
use candid::CandidType;
use ic_cdk::stable::{BufferedStableReader, BufferedStableWriter};
use ic_cdk::{post_upgrade, pre_upgrade, query, update};
use serde_bytes::ByteBuf;

const MAX_PAGE_KEYS: u32 = 1_000;
const UPGRADE_BUFFER_BYTES: usize = 64 * 1024;

#[derive(CandidType)]
struct Page {
    keys: Vec<String>,
    /// The `after` of the following page, if there is one.
    next: Option<String>,
}

thread_local! {
    static ENTRIES: RefCell<BTreeMap<String, Vec<u8>>> = RefCell::default();
    /// How many entries `fill` has made.
    static FILLED: Cell<u64> = const { Cell::new(0) };
}

/// Streams the entries out: a second copy of a large store would not fit on the heap.
#[pre_upgrade]
fn pre_upgrade() {
    let mut writer = BufferedStableWriter::new(UPGRADE_BUFFER_BYTES);
    bincode::encode_into_std_write((FILLED.get(), ENTRIES.take()), &mut writer, standard())
        .expect("stable memory has room for the store");
    writer
        .flush()
        .expect("stable memory has room for the store");
}

#[post_upgrade]
fn post_upgrade() {
    let mut reader = BufferedStableReader::new(UPGRADE_BUFFER_BYTES);
    let (filled, entries) = bincode::decode_from_std_read(&mut reader, standard())
        .expect("stable memory holds a saved store");
    FILLED.set(filled);
    ENTRIES.set(entries);
}

#[query]
fn get(key: String) -> Option<ByteBuf> {
    ENTRIES.with_borrow(|entries| entries.get(&key).cloned().map(ByteBuf::from))
}

#[query]
fn len() -> u64 {
    ENTRIES.with_borrow(|entries| entries.len() as u64)
}

#[query]
fn list(after: Option<String>, limit: u32) -> Page {
    // An empty page has no last key to go on from.
    let limit = limit.clamp(1, MAX_PAGE_KEYS) as usize;
    let start = after.map_or(Bound::Unbounded, Bound::Excluded);
    ENTRIES.with_borrow(|entries| {
        let mut rest = entries.range((start, Bound::Unbounded)).map(|(key, _)| key);
        let keys: Vec<String> = rest.by_ref().take(limit).cloned().collect();
        let next = rest.next().and(keys.last()).cloned();
        Page { keys, next }
    })
}

#[update]
fn put(key: String, value: ByteBuf) {
    ENTRIES.with_borrow_mut(|entries| entries.insert(key, value.into_vec()));
}

#[update]
fn remove(key: String) -> bool {
    ENTRIES.with_borrow_mut(|entries| entries.remove(&key).is_some())
}

/// Adds `count` entries, and returns the size of the heap in bytes.
#[update]
fn fill(count: u32, value_size: u32) -> u64 {
    let first = FILLED.get();
    FILLED.set(first + u64::from(count));
    ENTRIES.with_borrow_mut(|entries| {
        for n in first..FILLED.get() {
            // Never zero: a host need not keep a page of zeros, which would flatter it.
            let byte = (n % 255) as u8 + 1;
            entries.insert(format!("key-{n:08}"), vec![byte; value_size as usize]);
        }
    });
    heap_bytes()
}

fn heap_bytes() -> u64 {
    #[cfg(target_arch = "wasm32")]
    let pages = std::arch::wasm32::memory_size(0) as u64;
    #[cfg(not(target_arch = "wasm32"))]
    let pages = 0;
    pages * ic_cdk::stable::WASM_PAGE_SIZE_IN_BYTES
}

interface::export!();
