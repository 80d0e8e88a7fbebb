//! Inputs that the embedder names, and answers that outlive updates on their word.

use replica_cache::Outcome::{Hit, Miss};
use replica_cache::{Cause, Key, Options, Reads, Tracking};

use crate::world::{Host, key, reply, text};

#[test]
fn bumping_a_tag_drops_its_readers_and_no_others() {
    let mut host = Host::new();
    host.world.bump("feed");
    host.warm([key("feed"), key("declared"), key("value")]);

    host.world.bump("feed");

    assert_eq!(host.outcome(key("feed")), Miss(Cause::Tag));
    assert_eq!(host.outcome(key("declared")), Hit);
    assert_eq!(host.outcome(key("value")), Hit);
}

#[test]
fn a_tag_that_was_absent_counts_as_read() {
    let mut host = Host::new();
    host.warm([key("feed")]);
    assert_eq!(host.outcome(key("feed")), Hit);

    host.world.bump("feed");

    assert_eq!(host.outcome(key("feed")), Miss(Cause::Tag));
}

#[test]
fn bumping_a_tag_drops_a_reader_that_is_still_in_flight() {
    let host = Host::new();
    let mut later = host.world.clone();
    let execute = |reads: &mut Reads| {
        reads.tag(b"feed");
        later.bump("feed");
        reply("old")
    };

    host.cache.get_or_execute(key("feed"), &host.world, execute).unwrap();

    let answer = later.query(&host.cache, key("feed"), &Options::new()).unwrap();
    assert_eq!(answer.outcome(), Miss(Cause::Tag));
}

#[test]
fn reading_a_tag_does_not_make_an_answer_outlive_an_update() {
    let mut host = Host::new();
    host.warm([key("feed")]);

    host.world.touch("shop");

    assert_eq!(host.outcome(key("feed")), Miss(Cause::State));
}

#[test]
fn an_answer_that_trusts_its_tags_outlives_an_update_and_says_so() {
    let mut host = Host::new();
    host.warm([key("declared")]);
    assert!(!host.ask(key("declared")).outlived_update());

    host.world.touch("shop");

    let answer = host.ask(key("declared"));
    assert_eq!((answer.outcome(), answer.outlived_update()), (Hit, true));
    assert_eq!(host.cache.stats().outlived_update, 1);
}

#[test]
fn an_answer_that_trusts_its_tags_dies_with_a_tag_or_an_upgrade() {
    let mut host = Host::new();
    host.warm([key("declared")]);

    host.world.update("shop");
    host.world.bump("value");
    assert_eq!(host.outcome(key("declared")), Miss(Cause::Tag));

    host.world.install("shop");
    assert_eq!(host.outcome(key("declared")), Miss(Cause::State));
}

#[test]
fn a_broken_promise_shows_when_a_flagged_hit_is_executed_again() {
    let mut host = Host::new();
    host.warm([key("declared")]);

    host.world.update("shop");

    let hit = host.ask(key("declared"));
    let truth = host.ask_with(key("declared"), Options::new().bypass());
    assert!(hit.outlived_update());
    assert_eq!((text(&hit), text(&truth)), ("0", "1"));
}

#[test]
fn a_callers_entry_outlives_an_update_of_its_callee_but_a_new_sub_call_does_not() {
    let mut host = Host::new();
    let composite = Key::new("alice", "bank", "via_declared", "shop");
    let ask = |host: &Host| {
        let answer = host.ask(composite);
        (answer.outcome(), text(&answer).to_owned(), answer.outlived_update())
    };
    host.warm([composite]);

    host.world.update("shop");
    assert_eq!(ask(&host), (Hit, "0".into(), true));

    host.world.touch("bank");
    assert_eq!(ask(&host), (Miss(Cause::State), "1".into(), false));
}

#[test]
fn untracked_no_answer_outlives_an_update() {
    let mut host = Host::at(Tracking::Untracked);
    host.warm([key("declared")]);

    host.world.touch("shop");

    assert_eq!(host.outcome(key("declared")), Miss(Cause::State));
}
