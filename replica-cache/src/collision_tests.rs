//! Hashes are seeded at random, so these tests plant an entry under another key's hash.

use std::convert::Infallible;

use crate::call::{Cause, Key, Options, Outcome, Policy, Tracking};
use crate::entry::{Address, Audience, Entry, FullReads, Reads};
use crate::lookup::CacheBuilder;
use crate::model_tests::FIRST;
use crate::store::Placement;

fn assert_collision_is_a_miss(level: Tracking, planted: Key<'_>, asked: Key<'_>) {
    let cache = CacheBuilder::new(1 << 20).tracking(level).build();
    let private = |value: u64| {
        move |reads: &mut Reads| {
            reads.source();
            Ok::<_, Infallible>(value)
        }
    };
    let Ok(answer) = cache.get_or_execute(planted, &FIRST, private(1));
    for audience in [Audience::Source, Audience::Anyone] {
        let hash = Address::new(&cache.seed, asked).hashes.of(audience);
        let dependencies = answer.entry().reads.dependencies().into_owned();
        let reads = FullReads { dependencies, cost: answer.cost(), reusable: true };
        let copy = Entry::new(answer.entry().tail(), *answer, reads, answer.entry().order);
        let placement = Placement { places: 1, head: 0 };
        cache.table.insert(
            cache.counters.local().reader(),
            hash,
            &copy,
            placement,
            &mut Vec::new(),
            Policy::exact,
        );
    }
    assert_eq!(cache.stats().entries, 3);

    assert!(cache.peek(asked, &FIRST, &Options::new()).is_none(), "{asked:?}");
    for outcome in [Outcome::Miss(Cause::Cold), Outcome::Hit] {
        let Ok(answer) = cache.get_or_execute(asked, &FIRST, private(2));
        assert_eq!((*answer, answer.outcome()), (2, outcome), "{asked:?}");
    }
}

#[test]
fn two_keys_with_one_hash_never_take_each_others_answer() {
    let compare_all = || {
        let long = [[0; 2_000], [1; 2_000]];
        let digest = blake3::hash(&long[0]);
        let keys = [
            Key::new("alice", "shop", "price", "tea"),
            Key::new("carol", "shop", "price", "tea"),
            Key::new("alice", "bank", "price", "tea"),
            Key::new("alice", "shop", "stock", "tea"),
            Key::new("alice", "shop", "price", "jam"),
            Key::new("alice", "shop", "pricet", "ea"),
            Key::new("alice", "shop", "price", "tea").with_context(b"a"),
            Key::new("alice", "shop", "price", "tea").with_context(b"b"),
            // A length of 256 does not fit the byte that a stored key usually has for it.
            Key::new(&long[0][..255], "shop", "price", "tea"),
            Key::new(&long[0][..256], "shop", "price", "tea"),
            Key::new("", "shop", "price", "tea"),
            Key::new("", &long[0][..256], "price", "tea"),
            Key::new("", &long[1][..256], "price", "tea"),
            Key::new("alice", "shop", "price", &long[0]),
            Key::new("alice", "shop", "price", &long[1]),
            Key::new("alice", "shop", "price", digest.as_bytes()),
        ];
        for level in [Tracking::Environment, Tracking::Full] {
            for planted in keys {
                for asked in keys.into_iter().filter(|asked| *asked != planted) {
                    assert_collision_is_a_miss(level, planted, asked);
                }
            }
        }
    };
    crate::model_tests::once(compare_all);
}
