//! The cache's own audit.

use replica_cache::{Cache, Mismatch, Options, Outcome, Reads};

use crate::chain::{Block, token};
use crate::world::{Fault, settings};

fn audited(cache: &Cache<String>, block: &Block, script: &str) -> Option<Mismatch<String>> {
    let key = token(script);
    let answer = block.ask_with(Some(cache), key, &Options::new());
    let execute = |reads: &mut Reads| Ok::<_, Fault>(block.execute(Some(cache), key, reads));
    cache.audit(key, block, &answer, execute).unwrap()
}

#[test]
fn a_right_answer_passes_and_stays() {
    let (cache, genesis) = (settings().build(), Block::genesis());

    for block in [&genesis, &genesis.put("h")] {
        assert!(audited(&cache, block, "get d;call pool get d").is_none());
    }

    assert_eq!((cache.stats().hits, cache.stats().entries), (1, 2));
    assert_eq!(genesis.outcome(&cache, "get d;call pool get d"), Outcome::Hit);
}

#[test]
fn an_unrecorded_read_is_found_and_its_key_is_among_the_suspects() {
    let (cache, genesis, script) = (settings().build(), Block::genesis(), "get b;unrecorded d");
    assert!(audited(&cache, &genesis, script).is_none());
    let block = genesis.put("h").put("d");

    let mismatch = audited(&cache, &block, script).unwrap();

    assert_eq!(*mismatch.actual, "v0 Some(1);Some(9)");
    assert_eq!(mismatch.suspects, [("token".into(), "d".into()), ("token".into(), "h".into())]);
    assert!(audited(&cache, &block, script).is_none(), "the wrong entry is gone");
}

#[test]
fn a_wrong_sub_call_is_found_under_a_hit_and_under_a_miss_and_does_not_come_back() {
    let wrong = "relay token sloppy d";
    for is_hit in [true, false] {
        let (cache, genesis) = (settings().build::<String>(), Block::genesis());
        let ask = |block: &Block, name| {
            let execute = |reads: &mut Reads| {
                let key = replica_cache::Key::new("alice", "pool", wrong, "");
                Ok::<_, Fault>(block.execute(Some(&cache), key, reads))
            };
            let key = replica_cache::Key::new("alice", "pool", name, "");
            let answer = cache.get_or_execute(key, block, execute).unwrap();
            (
                answer.outcome().is_hit(),
                cache.audit(key, block, &answer, execute).unwrap().is_some(),
            )
        };
        assert_eq!(ask(&genesis, "first"), (false, false));
        let (block, name) = (genesis.put("d"), if is_hit { "first" } else { "second" });

        assert_eq!(ask(&block, name), (is_hit, true));
        assert_eq!(ask(&block, name), (false, false));
    }
}
