//! Chains whose head goes back, and queries on old blocks and on other branches.

use replica_cache::Outcome::{Hit, Miss};
use replica_cache::{Cache, Cause, Options, Outcome, Policy, Scope, Selection};

use crate::chain::{Block, token};
use crate::world::{MINUTE, settings};

/// Blocks 100 to 104, each of which gives the key d another value.
fn chain(genesis: Block) -> Vec<Block> {
    let next = |block: &Block| Some(block.child(&[("token", "d", Some(block.height + 1))]));
    std::iter::successors(Some(genesis), next).take(5).collect()
}

fn hits<const N: usize>(cache: &Cache<String>, blocks: [&Block; N]) -> [bool; N] {
    blocks.map(|block| block.outcome(cache, "get d") == Hit)
}

#[test]
fn entries_and_watches_follow_a_head_that_goes_back() {
    for (has_log, sets_head) in [(true, true), (true, false), (false, true), (false, false)] {
        let mut genesis = Block::genesis();
        genesis.log.take_if(|_| !has_log);
        let (cache, blocks) = (settings().build(), chain(genesis));
        let mut watch = cache.watch(token("get d"));

        for head in [&blocks[4], &blocks[2]] {
            if sets_head {
                cache.set_head(head.height);
            }
            head.refresh(&cache);
            assert_eq!(*watch.try_recv().unwrap(), format!("v0 Some({})", head.height));
            assert!(head.outcome(&cache, "get d") == Hit || !(has_log || sets_head));
        }
    }
}

#[test]
fn a_late_query_or_worker_on_a_left_branch_does_not_hold_the_head_up() {
    let (cache, blocks) = (settings().build(), chain(Block::genesis()));
    let mut watch = cache.watch(token("get d"));
    cache.set_head(102);

    blocks[4].refresh(&cache);
    blocks[2].refresh(&cache);

    assert_eq!(*watch.try_recv().unwrap(), "v0 Some(102)");
    assert_eq!(hits(&cache, [&blocks[2]]), [true]);
}

#[test]
fn an_entry_outlives_a_reorg_that_left_its_keys_alone() {
    let (cache, blocks) = (settings().build(), chain(Block::genesis()));
    for script in ["get b", "get d", "get f"] {
        blocks[4].ask(&cache, token(script));
    }

    let head = blocks[2].put("f").put("h");

    let outcomes = ["get b", "get d", "get f"].map(|script| head.outcome(&cache, script));
    assert_eq!(outcomes, [Hit, Miss(Cause::Key), Miss(Cause::Key)]);
}

#[test]
fn a_stale_answer_never_comes_from_a_branch_that_was_left() {
    let (cache, genesis) = (settings().build(), Block::genesis());
    cache.set_policy(Scope::All, Policy::exact().stale_while_revalidate(MINUTE));
    let left = genesis.put("d");
    left.ask(&cache, token("get d"));
    let peek =
        |block: Block| cache.peek(token("get d"), &block, &Options::new()).map(|it| it.outcome());

    assert!(matches!(peek(left.put("d")), Some(Outcome::Stale { cause: Cause::Key, .. })));
    assert_eq!(peek(genesis.put("h").put("h")), None);
}

#[test]
fn by_default_a_key_keeps_the_heads_answer_alone() {
    let (cache, blocks) = (settings().build(), chain(Block::genesis()));
    cache.set_head(104);

    let (head, old) = (&blocks[4], &blocks[1]);
    assert_eq!(hits(&cache, [head, old, head, old]), [false, false, true, false]);
    assert_eq!(cache.stats().entries, 1);
}

#[test]
fn with_two_answers_an_old_block_keeps_its_own_while_the_head_moves() {
    let (cache, blocks) = (settings().answers_per_key(2).build(), chain(Block::genesis()));
    cache.set_head(104);
    let old = &blocks[0];
    assert_eq!(hits(&cache, [&blocks[1], old, old]), [false, false, true]);

    for head in &blocks[2..] {
        assert_eq!(hits(&cache, [head, old, head]), [false, true, true]);
    }
    assert_eq!(cache.stats().entries, 2);
}

#[test]
fn with_two_answers_two_tips_both_hit() {
    let (cache, genesis) = (settings().answers_per_key(2).build(), Block::genesis());
    let [left, right] = [1, 2].map(|value| genesis.child(&[("token", "d", Some(value))]));

    assert_eq!(hits(&cache, [&left, &right, &left, &right]), [false, false, true, true]);
}

#[test]
fn of_the_older_answers_the_least_recently_used_goes_first() {
    let (cache, blocks) = (settings().answers_per_key(3).build(), chain(Block::genesis()));
    cache.set_head(104);
    let [a, b, c, _, head] = &blocks[..] else { unreachable!() };

    hits(&cache, [head, a, b, a, c]);

    assert_eq!(hits(&cache, [head, a, c, b]), [true, true, true, false]);
}

#[test]
fn invalidating_removing_or_forcing_a_key_ends_all_of_its_answers() {
    let ends: [fn(&Cache<String>, &Block); 3] = [
        |cache, _| assert_eq!(cache.invalidate(Selection::Key(token("get d"))), 3),
        |cache, _| assert_eq!(cache.remove(Selection::Key(token("get d"))), 3),
        |cache, head| drop(head.ask_with(Some(cache), token("get d"), &Options::new().force())),
    ];
    for end in ends {
        let (cache, blocks) = (settings().answers_per_key(4).build(), chain(Block::genesis()));
        hits(&cache, [&blocks[0], &blocks[1], &blocks[2]]);

        end(&cache, &blocks[4]);

        assert_eq!(hits(&cache, [&blocks[2], &blocks[1], &blocks[0]]), [false; 3]);
    }
}
