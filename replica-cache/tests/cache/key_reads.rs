//! Storage keys and ranges as reads.

use std::ops::Bound::{Excluded, Unbounded};
use std::thread;

use replica_cache::Outcome::{Hit, Miss};
use replica_cache::{
    Cache, Cause, Key, Options, Outcome, Reads, Recorder, RefreshAhead, Selection, Tracking, View,
};

use crate::chain::{Block, token};
use crate::world::{Fault, MINUTE, UNLIMITED, settings};

/// The keys from a to i whose write ends the answer to `script`.
fn ended_by(script: &str) -> String {
    let ends = |key: &char| {
        let outcomes = [Some(9), None].map(|value| {
            let (cache, genesis, key) = (settings().build(), Block::genesis(), key.to_string());
            genesis.ask(&cache, token(script));
            let answer = genesis.child(&[("token", &key, value)]).ask(&cache, token(script));
            let named = (answer.outcome() != Hit).then_some((&b"token"[..], key.as_bytes()));
            assert_eq!(answer.changed_key(), named);
            answer.outcome()
        });
        assert_eq!(outcomes[0], outcomes[1], "a delete is a write");
        outcomes[0] == Miss(Cause::Key)
    };
    ('a'..='i').filter(ends).collect()
}

/// Asks with an execution that only records.
fn recording(cache: &Cache<String>, block: &Block, record: impl FnOnce(Recorder)) -> Outcome {
    let execute = |reads: &mut Reads| {
        record(reads.recorder());
        Ok::<_, Fault>("12345678".into())
    };
    cache.get_or_execute(token("custom"), block, execute).unwrap().outcome()
}

/// Whether an answer that recorded this outlives a write of each of `keys`.
fn outlives<const N: usize>(record: impl Fn(Recorder), keys: [&str; N]) -> [bool; N] {
    let (cache, genesis) = (settings().build(), Block::genesis());
    recording(&cache, &genesis, record);
    keys.map(|key| cache.peek(token("custom"), &genesis.put(key), &Options::new()).is_some())
}

#[test]
fn only_a_write_of_a_key_that_was_read_ends_an_answer() {
    assert_eq!(ended_by("get d"), "d");
    assert_eq!(ended_by("get c"), "c", "an absent key");
    assert_eq!(ended_by("get h;get a"), "ah");
    assert_eq!(ended_by("name"), "");
}

#[test]
fn an_insert_into_a_range_ends_an_answer() {
    assert_eq!(ended_by("range c g"), "cdef");
    assert_eq!(ended_by("range g c"), "");
}

#[test]
fn a_scan_is_read_as_far_as_it_went() {
    assert_eq!(ended_by("page c 2"), "cdef");
    assert_eq!(ended_by("page c 3"), "cdefgh");
    assert_eq!(ended_by("page c 4"), "cdefghi", "it found that there are no more rows");
    assert_eq!(ended_by("page c 0"), "");
    assert_eq!(ended_by("back g 2"), "defg");
    assert_eq!(ended_by("back g 4"), "abcdefg");
}

#[test]
fn a_key_is_not_its_prefix_nor_its_extension() {
    assert_eq!(
        outlives(|it| it.key(b"token", b"ab"), ["a", "ab", "ab\0", "abc", ""]),
        [true, false, true, true, true]
    );
    assert_eq!(outlives(|it| it.key(b"token", b""), ["", "\0"]), [false, true]);
    let after = |it: Recorder| it.range(b"token", (Excluded(&b"ab"[..]), Unbounded));
    assert_eq!(outlives(after, ["ab", "ab\0", "z"]), [true, false, false]);
}

#[test]
fn a_scan_that_is_still_open_counts_as_its_whole_range() {
    let leak = |recorder: Recorder| {
        let mut scan =
            recorder.scan(b"token", &b"b"[..]..&b"g"[..], [("b", 1), ("d", 2)].into_iter());
        scan.next();
        std::mem::forget(scan);
    };
    assert_eq!(outlives(leak, ["a", "b", "f", "g"]), [true, false, false, true]);
}

#[test]
fn a_scan_whose_rows_are_out_of_order_or_out_of_range_counts_as_every_key() {
    for rows in [[("d", 1), ("c", 2)], [("a", 1), ("d", 2)]] {
        let scan = |it: Recorder| {
            assert_eq!(it.scan(b"token", &b"b"[..].., rows.into_iter()).take(2).count(), 2)
        };
        assert_eq!(outlives(scan, ["", "z"]), [false, false]);
    }
}

#[test]
fn an_answer_depends_on_the_keys_and_the_code_of_each_contract_that_it_read() {
    for script in ["name;peek pool d", "name;call pool get d", "relay pool relay pool get d"] {
        let (cache, genesis) = (settings().build(), Block::genesis());
        let key = token(script);
        genesis.ask(&cache, key);
        let holds = |block: Block| cache.peek(key, &block, &Options::new()).is_some();

        assert!(!holds(genesis.upgrade("pool")) && !holds(genesis.upgrade("token")), "{script}");
        let answer = genesis.child(&[("pool", "d", None)]).ask(&cache, key);
        assert_eq!(answer.changed_key(), Some((&b"pool"[..], &b"d"[..])), "{script}");
    }
}

#[test]
fn a_caller_takes_over_the_keys_of_a_sub_call_that_hit_in_a_later_block() {
    let (cache, first) = (settings().build(), Block::genesis());
    first.ask(&cache, token("call pool get d"));
    let second = first.put("d");
    second.ask(&cache, token("get b;call pool get d"));
    assert_eq!(cache.stats().hits, 1);

    let third = second.child(&[("token", "d", None), ("pool", "b", None)]);
    assert_eq!(third.outcome(&cache, "get b;call pool get d"), Hit);
    let fourth = third.child(&[("pool", "d", None)]);
    assert_eq!(fourth.outcome(&cache, "get b;call pool get d"), Miss(Cause::Key));
}

#[test]
fn a_call_back_into_the_receiver_does_not_vouch_for_what_the_receiver_read_itself() {
    let (cache, genesis, script) =
        (settings().build(), Block::genesis(), "unrecorded d;call token get b");
    genesis.ask(&cache, token(script));

    assert_eq!(genesis.put("d").outcome(&cache, script), Miss(Cause::State));
}

#[test]
fn an_answer_with_a_sub_call_on_a_disagreeing_view_is_not_stored() {
    let (cache, genesis) = (settings().build(), Block::genesis());
    let (key, later) = (token("get d"), genesis.put("d"));
    let execute = |reads: &mut Reads, _| Ok::<_, Fault>((genesis.execute(None, key, reads), 1));

    recording(&cache, &later, |it| {
        it.sub_call(Some(&cache), key, &genesis, UNLIMITED, execute).unwrap();
    });

    assert_eq!(cache.stats().entries, 1);
}

#[test]
fn callers_share_an_answer_unless_it_read_the_caller() {
    let (cache, genesis) = (settings().tracking(Tracking::Full).build(), Block::genesis());
    let ask = |block: &Block, caller, script| {
        block.ask(&cache, Key::new(caller, "token", script, "")).outcome()
    };
    for script in ["get d", "own"] {
        ask(&genesis, "b", script);
    }

    let next = genesis.put("h");
    assert_eq!(
        [ask(&next, "f", "get d"), ask(&next, "f", "own"), ask(&next, "b", "own")],
        [Hit, Miss(Cause::Cold), Hit]
    );
}

#[test]
fn without_a_setup_or_a_log_an_answer_depends_on_the_whole_state_and_that_is_counted() {
    for spoil in [|it: &mut Block| it.has_setups = false, |it: &mut Block| it.log = None] {
        let (cache, mut genesis) = (settings().build(), Block::genesis());
        spoil(&mut genesis);
        genesis.ask(&cache, token("get d"));

        assert_eq!(genesis.outcome(&cache, "get d"), Hit);
        assert_eq!(genesis.put("h").outcome(&cache, "get d"), Miss(Cause::State));
        assert_eq!(cache.stats().whole_state_fallbacks, 2);
    }
}

#[test]
fn trusting_tags_without_a_setup_is_counted() {
    let (cache, mut block) = (settings().build::<String>(), Block::genesis());
    for has_setups in [true, false] {
        block.has_setups = has_setups;
        let execute = |reads: &mut Reads| {
            reads.trust_tags();
            Ok::<_, Fault>(String::new())
        };
        cache.get_or_execute_with(token(""), &block, &Options::new().force(), execute).unwrap();
        assert_eq!(cache.stats().whole_state_fallbacks, u64::from(!has_setups));
    }
}

#[test]
fn with_both_keys_and_trusted_tags_the_keys_still_count_and_the_answer_is_flagged() {
    let (cache, genesis) = (settings().build::<String>(), Block::genesis());
    let execute = |reads: &mut Reads| {
        reads.trust_tags();
        Ok::<_, Fault>(genesis.execute(None, token("get d"), reads))
    };
    cache.get_or_execute(token("get d"), &genesis, execute).unwrap();
    let after = |key| cache.peek(token("get d"), &genesis.put(key), &Options::new());

    assert!(after("h").unwrap().outlived_update() && after("d").is_none());
}

#[test]
fn the_level_untracked_ignores_keys() {
    let (cache, genesis) = (settings().tracking(Tracking::Untracked).build(), Block::genesis());
    genesis.ask(&cache, token("get d"));

    assert_eq!(genesis.put("h").outcome(&cache, "get d"), Miss(Cause::State));
}

#[test]
fn a_key_under_an_id_that_the_view_does_not_know_is_not_stored_and_the_id_is_named() {
    for (script, caches_sub_calls) in [("get d;bank a", true), ("relay pool bank a", false)] {
        let (cache, genesis, key) = (settings().build(), Block::genesis(), token(script));
        let sub_calls = caches_sub_calls.then_some(&cache);

        let execute = |reads: &mut Reads| Ok::<_, Fault>(genesis.execute(sub_calls, key, reads));
        cache.get_or_execute(key, &genesis, execute).unwrap();

        let stats = cache.stats();
        assert_eq!((stats.entries, stats.unknown_ids, stats.whole_state_fallbacks), (0, 1, 1));
        assert_eq!(stats.last_unknown_id.unwrap(), b"bank");
    }
}

#[test]
fn an_unknown_receiver_or_other_canister_is_counted_and_named_too() {
    let (cache, genesis) = (settings().build(), Block::genesis());
    for (receiver, other, unknown) in [("bank", "pool", "bank"), ("pool", "mint", "mint")] {
        let execute =
            |reads: &mut Reads| Ok::<_, Fault>(reads.canister(other.as_bytes()).is_some());

        cache.get_or_execute(Key::new("alice", receiver, "q", ""), &genesis, execute).unwrap();

        assert_eq!(cache.stats().last_unknown_id.unwrap(), unknown.as_bytes());
    }
    assert_eq!((cache.stats().entries, cache.stats().unknown_ids), (0, 2));
}

#[test]
fn the_height_is_read_exactly_or_as_a_range() {
    let (cache, mut block) = (settings().tracking(Tracking::Full).build(), Block::genesis());
    let mut outcomes = Vec::new();
    for _ in 100..=104 {
        outcomes.push(["name;height", "name;epoch"].map(|script| block.outcome(&cache, script)));
        block = block.child(&[]);
    }

    let moved = Miss(Cause::Height);
    assert_eq!(outcomes[1..], [[moved, Hit], [moved, Hit], [moved, Hit], [moved, moved]]);
}

#[test]
fn many_keys_merge_into_a_bounded_entry_that_still_sees_each_write() {
    let name = |index: u32| format!("{:06}", index * 7 % 100_000 * 2);
    let record =
        |it: Recorder| (0..100_000).for_each(|index| it.key(b"token", name(index).as_bytes()));
    let (cache, genesis) = (settings().build(), Block::genesis());
    recording(&cache, &genesis, record);
    let holds =
        |key: &str| cache.peek(token("custom"), &genesis.put(key), &Options::new()).is_some();

    assert!((10_000..110_000).contains(&cache.stats().bytes), "{:?}", cache.stats());
    assert!(holds("z") && holds(""));
    assert!((0..100_000).step_by(1_999).all(|index| !holds(&name(index))));
}

#[test]
fn a_long_key_stands_for_all_that_start_like_it() {
    for length in [255, 256, 257, 258, 100_000] {
        let key = "k".repeat(length);
        let is_exact = length <= 256;
        let found = outlives(|it| it.key(b"token", key.as_bytes()), [&key, "j", "l"]);
        assert_eq!(found, [false, true, true], "{length}");
        let sibling = format!("{}a", &key[..length - 1]);
        assert_eq!(
            outlives(|it| it.key(b"token", key.as_bytes()), [&sibling]),
            [is_exact],
            "{length}"
        );
    }
}

#[test]
fn keys_count_toward_the_entry_limit() {
    let (cache, genesis) = (settings().entry_limit(1_000).build(), Block::genesis());
    recording(&cache, &genesis, |it| (0..100_u8).for_each(|key| it.key(b"token", &[key])));
    assert_eq!((cache.stats().entries, cache.stats().too_large), (0, 1));

    recording(&cache, &genesis, |it| it.key(b"token", b"d"));
    assert_eq!(cache.stats().entries, 1);
}

#[test]
fn a_recorder_can_move_to_another_thread_and_the_view_can_be_a_trait_object() {
    let (cache, genesis) = (settings().build::<String>(), Block::genesis());
    let outcome = |view: &dyn View| {
        let execute = |reads: &mut Reads| {
            let recorder = reads.recorder();
            thread::spawn(move || recorder.key(b"token", b"d")).join().map(|()| String::new())
        };
        cache.get_or_execute(token(""), view, execute).unwrap().outcome()
    };

    let outcomes = [&genesis, &genesis.put("h"), &genesis.put("d")].map(|it| outcome(it));
    assert_eq!(outcomes, [Miss(Cause::Cold), Hit, Miss(Cause::Key)]);
}

#[test]
fn a_recorder_records_the_time_and_can_keep_an_answer_out() {
    let (cache, genesis) = (settings().build(), Block::genesis());
    recording(&cache, &genesis, |it| it.do_not_store());
    let clock = |it: Recorder| {
        it.code(b"token");
        it.time();
    };

    assert_eq!(recording(&cache, &genesis, clock), Miss(Cause::Cold));
    assert_eq!(recording(&cache, &genesis.child(&[]), clock), Miss(Cause::Time));
}

#[test]
fn a_fork_uses_an_inherited_entry_only_if_its_own_block_left_the_keys_alone() {
    let (cache, genesis) = (settings().build(), Block::genesis());
    genesis.ask(&cache, token("get d"));
    let fork = cache.fork(settings());

    assert_eq!(genesis.put("h").outcome(&fork, "get d"), Hit);
    assert_eq!(genesis.put("d").ask(&fork, token("get d")).changed_key().unwrap().1, b"d");
    assert_eq!(genesis.put("f").outcome(&cache, "get d"), Hit);
}

#[test]
fn watches_and_refresh_ahead_execute_only_after_a_write_of_their_keys() {
    let cache = settings().refresh_ahead(RefreshAhead::new(MINUTE)).build();
    let (genesis, mut watch) = (Block::genesis(), cache.watch(token("get d")));
    genesis.ask(&cache, token("get f"));
    assert_eq!(genesis.refresh(&cache), 1);
    watch.try_recv().unwrap();

    let next = genesis.put("h");
    assert_eq!(next.refresh(&cache), 0);
    let last = next.child(&[("token", "d", None), ("token", "f", None)]);
    assert_eq!(last.refresh(&cache), 2);
    assert_eq!(*watch.try_recv().unwrap(), "v0 None");
    assert_eq!(last.outcome(&cache, "get f"), Hit);
}

#[test]
fn removing_a_contract_removes_the_answers_that_read_its_keys() {
    let cache = settings().build();
    Block::genesis().ask(&cache, token("peek pool d"));
    assert_eq!(cache.remove(Selection::Receiver(b"pool")), 1);
}
