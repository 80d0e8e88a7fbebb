//! Forks, for previews.

use replica_cache::Outcome::{Hit, Miss};
use replica_cache::{Cause, Key, Options, Policy, Scope, Selection, Tracking};

use crate::world::{Host, MINUTE, bobs, key, settings, text};

fn fork(host: &Host) -> Host {
    Host { world: host.world.clone(), cache: host.cache.fork(settings()) }
}

#[test]
fn a_fork_shares_the_entries_that_still_hold_without_copying_them() {
    let host = Host::new();
    let banks = Key::new("alice", "bank", "value", "");
    host.warm([key("value"), banks]);
    let mut preview = fork(&host);

    preview.world.update("shop");

    assert_eq!((preview.outcome(banks), preview.cache.stats().entries), (Hit, 0));
    assert_eq!(text(&preview.ask(key("value"))), "1");
}

#[test]
fn nothing_done_to_a_fork_changes_the_original() {
    let host = Host::new();
    host.warm([key("value")]);
    let before = host.cache.stats();
    let mut preview = fork(&host);

    preview.warm([key("value"), key("clock")]);
    preview.world.update("shop");
    preview.ask_with(key("value"), Options::new().force());
    preview.cache.set_policy(Scope::All, Policy::no_cache());
    preview.cache.remove(Selection::All);
    preview.cache.resize(0);

    assert_eq!(host.cache.stats(), before);
    let answer = host.ask(key("value"));
    assert_eq!((answer.outcome(), text(&answer)), (Hit, "0"));
}

#[test]
fn what_is_removed_from_either_side_is_gone_from_the_fork() {
    let host = Host::new();
    host.warm([key("value"), key("clock")]);
    let preview = fork(&host);

    host.cache.remove(Selection::Key(key("value")));
    assert!(!preview.holds(key("value")));

    preview.cache.remove(Selection::Key(key("clock")));
    assert!(!preview.holds(key("clock")));
}

#[test]
fn a_fork_keeps_the_level_and_the_policies() {
    let host = Host::at(Tracking::Full);
    host.cache.set_policy(Scope::Method(b"shop", b"clock"), Policy::no_cache());
    host.warm([key("value")]);

    let preview = fork(&host);

    assert_eq!(preview.outcome(bobs("value")), Hit);
    assert_eq!(preview.outcome(key("clock")), Miss(Cause::Bypass));
}

#[test]
fn a_preview_is_not_hidden_by_the_originals_stale_answer() {
    let host = Host::new();
    host.cache.set_policy(Scope::All, Policy::exact().stale_while_revalidate(MINUTE));
    host.warm([key("value")]);
    let mut preview = fork(&host);

    preview.world.update("shop");

    assert_eq!(text(&preview.ask(key("value"))), "1");
}

#[test]
fn a_line_of_forks_looks_four_generations_back() {
    let mut host = Host::new();
    host.warm([key("value")]);

    let holds = [(); 5].map(|()| {
        host = fork(&host);
        host.holds(key("value"))
    });

    assert_eq!(holds, [true, true, true, true, false]);
}

#[test]
fn a_forks_own_maximum_age_applies_to_the_entries_that_it_inherits() {
    let host = Host::new();
    host.warm([key("value")]);
    let mut preview = fork(&host);
    preview.cache.set_policy(Scope::All, Policy::exact().max_age(MINUTE));

    preview.world.pass(61);

    assert_eq!(preview.outcome(key("value")), Miss(Cause::Expired));
}
