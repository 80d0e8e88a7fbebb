//! Saving and loading.

use std::fs;
use std::path::{Path, PathBuf};

use replica_cache::Outcome::{Hit, Miss};
use replica_cache::{
    Answer, Cache, CacheBuilder, Cause, Cost, Key, LoadError, Options, Policy, Reads, Scope,
    Selection, Tracking, WriteLog,
};
use tempfile::TempDir;

use crate::chain::{Block, token};
use crate::world::{Fault, MINUTE, OPENING, World, bobs, echo, key, settings};

/// What `filled` saved when version 1 of the format was made. Later releases must read it too.
const SAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/samples/v1.cache");

static LONG: [u8; 2_000] = [b'x'; 2_000];

fn full() -> CacheBuilder {
    settings().tracking(Tracking::Full)
}

/// Between them, these use every field of the format.
fn keys() -> [Key<'static>; 8] {
    [
        key("value"),
        key("whoami"),
        key("is_open"),
        key("is_rich"),
        key("declared"),
        Key::new("alice", "shop", "via_feed", "bank"),
        Key::new("alice", "shop", "value", &LONG),
        echo("two\r\nlines\n").with_context(b"sub-call"),
    ]
}

fn world() -> World {
    let mut world = World::new();
    world.pass(5);
    world.set_balance("shop", 5_000);
    world.bump("feed");
    world
}

fn ask(cache: &Cache<String>, world: &World, key: Key<'_>) -> Answer<String> {
    let sub_calls = full().build();
    let execute = |reads: &mut Reads| world.execute(&sub_calls, key, reads).map(Result::unwrap);
    cache.get_or_execute(key, world, execute).unwrap()
}

fn filled() -> Cache<String> {
    let cache = full().build();
    for key in keys() {
        ask(&cache, &world(), key);
    }
    cache
}

fn loaded(path: impl AsRef<Path>) -> Cache<String> {
    let cache = full().build();
    cache.load(path).unwrap();
    cache
}

fn scratch() -> (TempDir, PathBuf) {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("saved.cache");
    (folder, path)
}

/// The error for a file of these bytes, which must leave the cache cold.
fn refusal(bytes: &[u8]) -> LoadError {
    let (_folder, path) = scratch();
    fs::write(&path, bytes).unwrap();
    let cache: Cache<String> = full().build();
    let error = cache.load(&path).unwrap_err();
    assert_eq!(cache.stats().entries, 0);
    error
}

/// The sample after `change`, with a checksum that matches.
fn resealed(change: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut bytes = fs::read(SAMPLE).unwrap();
    bytes.truncate(bytes.len() - 32);
    change(&mut bytes);
    let checksum = blake3::hash(&bytes);
    [&bytes[..], checksum.as_bytes()].concat()
}

#[test]
fn a_saved_cache_and_the_sample_load_with_every_answer_as_it_was() {
    let (_folder, path) = scratch();
    let original = filled();
    assert_eq!(original.save(&path).unwrap(), keys().len());

    for cache in [loaded(&path), loaded(SAMPLE)] {
        for key in keys() {
            let [was, is] = [&original, &cache].map(|cache| ask(cache, &world(), key));
            assert_eq!(is.outcome(), Hit);
            assert_eq!((&*is, is.cost(), is.made_at()), (&*was, was.cost(), was.made_at()));
        }
    }
}

#[test]
fn a_cache_that_was_loaded_from_version_1_is_saved_whole_as_the_latest() {
    let (_folder, path) = scratch();
    filled().save(&path).unwrap();
    let expected = fs::read(&path).unwrap();

    loaded(SAMPLE).save(&path).unwrap();

    assert!(fs::read(path).unwrap() == expected);
    assert_eq!(expected[8..12], 3_u32.to_le_bytes());
}

#[test]
fn loaded_entries_serve_only_views_that_agree_with_their_reads() {
    let [value, _, is_open, is_rich, declared, composite, ..] = keys();
    let after = |change: fn(&mut World), key| {
        let mut world = world();
        change(&mut world);
        ask(&loaded(SAMPLE), &world, key).outcome()
    };

    assert_eq!(after(|world| world.update("shop"), value), Miss(Cause::State));
    assert_eq!(after(|world| world.pass(1), is_open), Hit);
    assert_eq!(after(|world| world.set_time(OPENING), is_open), Miss(Cause::Time));
    assert_eq!(after(|world| world.set_balance("shop", 1_000), is_rich), Hit);
    assert_eq!(after(|world| world.set_balance("shop", 999), is_rich), Miss(Cause::Balance));
    assert_eq!(after(|world| world.touch("shop"), declared), Hit);
    assert_eq!(after(|world| world.install("shop"), declared), Miss(Cause::State));
    assert_eq!(after(|world| world.update("bank"), composite), Miss(Cause::State));
    assert_eq!(after(|world| world.bump("feed"), composite), Miss(Cause::Tag));
    assert_eq!(after(|_| {}, bobs("value")), Hit);
    assert_eq!(after(|_| {}, bobs("whoami")), Miss(Cause::Cold));
    let poor = Options::new().budget(Cost::new(20, 0));
    assert!(loaded(SAMPLE).peek(composite, &world(), &poor).is_none());
}

#[test]
fn a_loaded_entry_is_never_served_stale() {
    let (cache, mut world) = (loaded(SAMPLE), world());
    cache.set_policy(Scope::All, Policy::exact().stale_while_revalidate(MINUTE));

    world.update("shop");

    assert_eq!(ask(&cache, &world, key("whoami")).outcome(), Miss(Cause::State));
}

#[test]
fn loading_displaces_no_live_entry_and_follows_the_policies() {
    let cache: Cache<String> = full().build();
    cache.get_or_execute(key("value"), &world(), |_| Ok::<_, Fault>("live".into())).unwrap();
    cache.set_policy(Scope::Method(b"shop", b"whoami"), Policy::no_cache());

    assert_eq!(cache.load(SAMPLE).unwrap(), keys().len() - 2);
    assert_eq!(*ask(&cache, &world(), key("value")), "live");
}

#[test]
fn a_smaller_cache_loads_the_most_recent_entries() {
    let last_two = full().build();
    keys()[6..].iter().for_each(|key| drop(ask(&last_two, &world(), *key)));
    let cache: Cache<String> = full().capacity(last_two.stats().bytes).build();

    let count = cache.load(SAMPLE).unwrap();

    let held = keys().map(|key| cache.peek(key, &world(), &Options::new()).is_some());
    assert_eq!(held, [false, false, false, false, false, false, true, true]);
    assert_eq!(count, 2);
}

#[test]
fn invalidated_entries_are_not_saved() {
    let (_folder, path) = scratch();
    let cache = filled();

    cache.invalidate(Selection::Key(key("whoami")));
    cache.save(&path).unwrap();

    assert_eq!(ask(&loaded(path), &world(), key("whoami")).outcome(), Miss(Cause::Cold));
}

#[test]
fn a_save_that_breaks_off_leaves_the_old_file_whole_and_no_other() {
    struct Unsaveable;
    impl replica_cache::Value for Unsaveable {
        fn weight(&self) -> usize {
            0
        }
    }
    impl replica_cache::Persist for Unsaveable {
        const FORMAT: &str = "none";
        fn to_bytes(&self) -> Vec<u8> {
            std::panic::resume_unwind(Box::new("a bug in the encoder"))
        }
        fn from_bytes(_: Vec<u8>) -> Option<Self> {
            None
        }
    }
    let (folder, path) = scratch();
    filled().save(&path).unwrap();

    let saving = std::panic::catch_unwind(|| {
        let cache = Cache::new(1 << 20);
        cache.get_or_execute(key("value"), &world(), |_| Ok::<_, Fault>(Unsaveable)).unwrap();
        cache.save(&path)
    });

    assert!(saving.is_err());
    assert_eq!(loaded(&path).stats().entries, keys().len());
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
}

#[cfg(unix)]
#[test]
fn only_its_owner_can_read_a_saved_cache() {
    use std::os::unix::fs::PermissionsExt;
    let (_folder, path) = scratch();

    filled().save(&path).unwrap();

    assert_eq!(fs::metadata(path).unwrap().permissions().mode() & 0o077, 0);
}

#[test]
fn a_file_cut_anywhere_is_refused() {
    let sample = fs::read(SAMPLE).unwrap();

    for length in 0..sample.len() {
        let message = refusal(&sample[..length]).to_string();
        assert_eq!(message, "the saved cache is cut short or damaged", "{length}");
    }
}

#[test]
fn a_flipped_bit_anywhere_is_refused() {
    let sample = fs::read(SAMPLE).unwrap();

    for index in 0..sample.len() {
        let mut damaged = sample.clone();
        damaged[index] ^= 1 << (index % 8);
        let error = refusal(&damaged);
        match index {
            0..8 => assert!(matches!(error, LoadError::Foreign)),
            8..12 => assert!(matches!(error, LoadError::Version(_))),
            _ => assert!(matches!(error, LoadError::Damaged), "{index}: {error}"),
        }
    }
}

#[test]
fn a_file_that_was_handled_as_text_is_refused() {
    let sample = fs::read(SAMPLE).unwrap();
    let lines: Vec<_> = sample.split(|byte| *byte == b'\n').collect();

    assert!(matches!(refusal(&lines.join(&b"\r\n"[..])), LoadError::Foreign));
    assert!(matches!(refusal(&[b"\xef\xbb\xbf", &sample[..]].concat()), LoadError::Foreign));
    assert!(matches!(refusal(&[&sample[..], b"\n"].concat()), LoadError::Damaged));
    assert!(matches!(refusal(String::from_utf8_lossy(&sample).as_bytes()), LoadError::Damaged));
}

#[test]
fn a_foreign_file_a_later_version_and_a_missing_file_are_each_named() {
    assert_eq!(refusal(b"\0asm\x01\0\0\0 and so on").to_string(), "not a saved cache");
    assert_eq!(
        refusal(&resealed(|bytes| bytes[8] = 4)).to_string(),
        "the saved cache has format version 4, and this release reads up to version 3"
    );
    let (_folder, path) = scratch();
    assert!(matches!(filled().load(path), Err(LoadError::Io(_))));
}

#[test]
fn a_file_of_another_level_or_type_of_value_is_refused() {
    assert_eq!(
        Cache::<String>::new(1 << 20).load(SAMPLE).unwrap_err().to_string(),
        "the cache was saved for \"full\", and this one is for \"environment\""
    );
    assert_eq!(
        full().build::<Vec<u8>>().load(SAMPLE).unwrap_err().to_string(),
        "the cache was saved for \"text\", and this one is for \"bytes\""
    );
}

/// An attempt to allocate any of these lengths would abort the test.
#[test]
fn a_false_length_under_a_good_checksum_allocates_nothing_huge() {
    let huge = (1_u64 << 60).to_le_bytes();
    assert!(matches!(refusal(&resealed(|bytes| bytes.extend(huge))), LoadError::Damaged));

    let (_folder, path) = scratch();
    // bincode's marker for an eight-byte number, at every place where a length might be.
    let number = [&[253][..], &huge].concat();
    for index in 12..fs::read(SAMPLE).unwrap().len() - 32 - number.len() {
        let bytes = resealed(|bytes| bytes[index..][..number.len()].copy_from_slice(&number));
        fs::write(&path, bytes).unwrap();
        let cache: Cache<String> = full().build();
        assert_eq!(cache.load(&path).unwrap_or(0), cache.stats().entries);
    }
}

#[test]
fn bytes_load_as_they_were_saved_if_they_are_within_the_entry_limit() {
    let (_folder, path) = scratch();
    let values = [vec![], vec![0, 255, 10, 13], vec![7; 101]];
    let keys = ["a", "b", "c"].map(echo);
    let saved = settings().build();
    for (key, value) in keys.into_iter().zip(&values) {
        saved.get_or_execute(key, &world(), |_| Ok::<_, Fault>(value.clone())).unwrap();
    }
    saved.save(&path).unwrap();

    let cache = settings().entry_limit(100).build::<Vec<u8>>();
    cache.load(&path).unwrap();

    let found = keys.map(|key| cache.peek(key, &world(), &Options::new()).map(|it| it.to_vec()));
    assert_eq!(found, [Some(values[0].clone()), Some(values[1].clone()), None]);
}

/// What `filled_chain` saved when version 2 of the format was made.
const CHAIN_SAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/samples/v2.cache");
/// Between them, these use every field that version 2 added.
const SCRIPTS: [&str; 3] = ["get d", "page f 9;call pool range a c", "name;epoch"];

/// Its entries were made on the first block, and last found to hold on the one that is returned.
fn filled_chain() -> (Cache<String>, Block) {
    let (cache, genesis) = (full().build(), Block::genesis());
    let next = genesis.put("a");
    for block in [&genesis, &next] {
        SCRIPTS.into_iter().for_each(|script| drop(block.ask(&cache, token(script))));
    }
    (cache, next)
}

#[test]
fn loaded_keys_are_checked_against_the_blocks_since_the_save() {
    let (_folder, path) = scratch();
    loaded(CHAIN_SAMPLE).save(&path).unwrap();

    [CHAIN_SAMPLE, path.to_str().unwrap()].into_iter().for_each(assert_holds_the_chain);
}

fn assert_holds_the_chain(file: &str) {
    let after = |change: fn(&Block) -> Block| {
        // After a restart, the log has only the blocks since then.
        let mut saved_on = filled_chain().1;
        saved_on.log = Some(WriteLog::new(8, 1 << 20).into());
        let (cache, block) = (loaded(file), change(&saved_on));
        SCRIPTS.map(|script| block.outcome(&cache, script))
    };

    assert_eq!(after(Block::clone), [Hit; 3]);
    assert_eq!(after(|it| it.put("b")), [Hit; 3]);
    assert_eq!(after(|it| it.put("d")), [Miss(Cause::Key), Hit, Hit]);
    assert_eq!(after(|it| it.put("zz")), [Hit, Miss(Cause::Key), Hit]);
    assert_eq!(after(|it| it.child(&[("pool", "a", Some(1))])), [Hit, Miss(Cause::Key), Hit]);
    assert_eq!(after(|it| it.upgrade("pool")), [Hit, Miss(Cause::State), Hit]);
    assert_eq!(after(|it| it.put("b").put("b").put("b")), [Hit, Hit, Miss(Cause::Height)]);
}

#[test]
fn a_record_of_version_2_under_the_header_of_version_1_is_refused() {
    let mut bytes = fs::read(CHAIN_SAMPLE).unwrap();
    bytes.truncate(bytes.len() - 32);
    bytes[8] = 1;
    bytes.extend(blake3::hash(&bytes).as_bytes().to_owned());

    assert!(matches!(refusal(&bytes), LoadError::Damaged));
}

#[test]
fn several_answers_for_one_key_are_saved() {
    let (_folder, path) = scratch();
    let (settings, genesis) = (settings().answers_per_key(2), Block::genesis());
    let (cache, blocks) = (settings.clone().build(), [genesis.put("d"), genesis]);
    blocks.iter().for_each(|block| drop(block.ask(&cache, token("get d"))));
    cache.save(&path).unwrap();

    let cache = settings.build();
    cache.load(&path).unwrap();

    assert_eq!(blocks.map(|block| block.outcome(&cache, "get d")), [Hit; 2]);
}

#[test]
fn a_result_is_saved_with_its_side_and_under_the_names_of_both() {
    let (_folder, path) = scratch();
    let values = [Ok(vec![]), Ok(vec![1]), Err(String::new()), Err("no such method".into())];
    let (keys, saved) = (["a", "b", "c", "d"].map(echo), settings().build());
    for (key, value) in keys.into_iter().zip(&values) {
        saved.get_or_execute(key, &world(), |_| Ok::<_, Fault>(value.clone())).unwrap();
    }
    saved.save(&path).unwrap();

    let cache = settings().build::<Result<Vec<u8>, String>>();
    cache.load(&path).unwrap();

    assert_eq!(
        keys.map(|key| Result::clone(&cache.peek(key, &world(), &Options::new()).unwrap())),
        values
    );
    assert_eq!(
        settings().build::<Result<u64, bool>>().load(&path).unwrap_err().to_string(),
        "the cache was saved for \"result<bytes, text>\", and this one is for \"result<u64, bool>\""
    );
}
