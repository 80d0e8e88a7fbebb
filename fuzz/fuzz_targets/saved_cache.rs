//! A saved cache with a right checksum loads within the capacity and saves again, or adds nothing.

#![no_main]

use host_runtime::{Response, Tracking};
use libfuzzer_sys::fuzz_target;
use replica_cache::{CacheBuilder, Persist, Selection};
use replica_fuzz::{file, with_checksum};

const CAPACITY: usize = 4096;

fn load<V: Persist>(bytes: &[u8], level: Tracking) {
    let (file, settings) = (file(bytes), CacheBuilder::new(CAPACITY).tracking(level));
    let cache = settings.clone().build::<V>();

    let loaded = cache.load(&file);

    let stats = cache.stats();
    assert!(stats.bytes <= CAPACITY && stats.entries <= loaded.unwrap_or(0), "{stats:?}");
    if stats.entries > 0 {
        assert_eq!(cache.save(&file).unwrap(), stats.entries);
        assert_eq!(settings.build::<V>().load(&file).unwrap(), stats.entries);
        assert_eq!(cache.remove(Selection::All), stats.entries);
        assert_eq!(cache.stats().bytes, 0);
    }
}

fuzz_target!(|input: &[u8]| {
    let bytes = with_checksum(input);
    // As the samples were saved.
    load::<String>(&bytes, Tracking::Full);
    load::<Response>(&bytes, Tracking::Environment);
});
