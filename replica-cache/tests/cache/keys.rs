//! Which calls count as the same.

use replica_cache::{Key, Selection, Tracking};

use crate::world::{Host, echo, reply, text};

/// Stores every key, with its index as the reply, and checks that each then finds its own.
fn assert_distinct(host: &Host, keys: &[Key<'_>]) {
    for should_hit in [false, true] {
        for (index, key) in keys.iter().enumerate() {
            let index = index.to_string();
            let answer = host.cache.get_or_execute(*key, &host.world, |reads| {
                if key.context().is_empty() {
                    reads.source();
                }
                reply(&index)
            });
            let answer = answer.unwrap();
            assert_eq!(
                (answer.outcome().is_hit(), text(&answer)),
                (should_hit, &*index),
                "{key:?}"
            );
        }
    }
}

#[test]
fn every_part_of_a_key_tells_entries_apart() {
    let keys = [
        Key::new("alice", "shop", "value", "a"),
        Key::new("bob", "shop", "value", "a"),
        Key::new("alice", "bank", "value", "a"),
        Key::new("alice", "shop", "price", "a"),
        Key::new("alice", "shop", "value", "b"),
        Key::new("alice", "shop", "value", "a").with_context(b"sub-call"),
    ];
    assert_distinct(&Host::new(), &keys);
}

#[test]
fn the_boundaries_between_parts_are_part_of_the_key() {
    for level in [Tracking::Environment, Tracking::Full] {
        let mut host = Host::at(level);
        for id in ["", "a", "b", "ab"] {
            host.world.install(id);
        }
        let mut keys = Vec::new();
        for first in 0..5 {
            for second in first..5 {
                let mut parts = [""; 5];
                (parts[first], parts[second]) =
                    if first == second { ("", "ab") } else { ("a", "b") };
                let [receiver, method, context, payload, source] = parts;
                keys.push(
                    Key::new(source, receiver, method, payload).with_context(context.as_bytes()),
                );
            }
        }
        // The same bytes in the same order, one key shared and one not.
        keys.push(Key::new("", "", "", "a").with_context(b"d"));
        keys.push(Key::new("a", "", "", "d"));
        assert_distinct(&host, &keys);
    }
}

#[test]
fn long_payloads_that_differ_in_one_byte_are_different_keys() {
    let payloads = [1_023, 1_024, 1_025, 100_000]
        .map(|length| [0, 1].map(|last| [vec![0; length - 1], vec![last]].concat()));
    let keys = payloads.iter().flatten().map(|payload| Key::new("alice", "shop", "get", payload));
    assert_distinct(&Host::new(), &keys.collect::<Vec<_>>());
}

#[test]
fn a_long_payload_is_not_mistaken_for_its_digest() {
    let long = vec![7; 5_000];
    let digest = blake3::hash(&long);
    let keys = [&long[..], digest.as_bytes()].map(|it| Key::new("alice", "shop", "get", it));
    assert_distinct(&Host::new(), &keys);
}

#[test]
fn a_long_payload_takes_no_room_and_can_be_removed_by_key() {
    let host = Host::new();
    let long = "x".repeat(2 << 20);
    host.cache.get_or_execute(echo(&long), &host.world, |_| reply("short")).unwrap();

    assert!(host.cache.stats().bytes < 1_000);
    assert_eq!(host.cache.remove(Selection::Key(echo(&long))), 1);
}
