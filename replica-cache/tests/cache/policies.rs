//! Policies: no cache, a maximum age, and stale answers.

use std::time::Duration;

use replica_cache::Outcome::{Hit, Miss, Stale};
use replica_cache::{Cache, Cause, Cost, Key, Options, Policy, Scope, Selection, Tracking};

use crate::world::{Fault, Host, MINUTE, World, bobs, key, text};

const REVALIDATE: Policy = Policy::exact().stale_while_revalidate(MINUTE);
const ON_ERROR: Policy = Policy::exact().stale_on_error(MINUTE);

fn host_with(policy: Policy) -> Host {
    let host = Host::at(Tracking::Full);
    host.cache.set_policy(Scope::All, policy);
    host
}

/// A host whose entry for `method` was made ten seconds and one update ago.
fn outdated(policy: Policy, method: &str) -> Host {
    let mut host = host_with(policy);
    host.warm([key(method)]);
    host.world.pass(10);
    host.world.update("shop");
    host
}

#[test]
fn the_narrowest_scope_decides() {
    let host = host_with(Policy::no_cache());
    host.cache.set_policy(Scope::Receiver(b"shop"), Policy::exact());
    host.cache.set_policy(Scope::Method(b"shop", b"clock"), Policy::no_cache());
    let keys = [Key::new("alice", "bank", "value", ""), key("value"), key("clock")];
    host.warm(keys);

    assert_eq!(keys.map(|key| host.outcome(key)), [Miss(Cause::Bypass), Hit, Miss(Cause::Bypass)]);

    host.cache.clear_policy(Scope::Method(b"shop", b"clock"));
    assert_eq!(host.outcome(key("clock")), Miss(Cause::Cold));
    host.cache.clear_policy(Scope::Receiver(b"shop"));
    assert_eq!(host.outcome(key("clock")), Miss(Cause::Bypass));
}

#[test]
fn a_new_policy_applies_to_the_entries_that_are_there() {
    let mut host = Host::new();
    host.warm([key("value"), key("echo")]);
    host.world.pass(61);

    host.cache.set_policy(Scope::Method(b"shop", b"value"), Policy::no_cache());
    host.cache.set_policy(Scope::Method(b"shop", b"echo"), Policy::exact().max_age(MINUTE));

    assert_eq!(host.outcome(key("value")), Miss(Cause::Bypass));
    assert_eq!(host.outcome(key("echo")), Miss(Cause::Expired));
}

#[test]
fn a_call_can_override_no_cache_for_itself_alone() {
    let host = host_with(Policy::no_cache());
    let exact = Options::new().policy(Policy::exact());
    host.ask_with(key("value"), exact);

    assert_eq!(host.ask_with(key("value"), exact).outcome(), Hit);
    assert_eq!(host.outcome(key("value")), Miss(Cause::Bypass));
}

#[test]
fn a_call_can_lengthen_or_shorten_the_maximum_age() {
    let mut host = host_with(Policy::exact().max_age(MINUTE));
    let within = |age| Options::new().policy(Policy::exact().max_age(age));
    host.warm([key("value")]);

    host.world.pass(90);
    assert_eq!(host.ask_with(key("value"), within(2 * MINUTE)).outcome(), Hit);
    assert_eq!(host.outcome(key("value")), Miss(Cause::Expired));

    host.world.pass(1);
    assert_eq!(host.ask_with(key("value"), within(Duration::ZERO)).outcome(), Miss(Cause::Expired));
}

#[test]
fn an_entry_lives_to_its_maximum_age_and_hits_do_not_prolong_it() {
    let mut host = host_with(Policy::exact().max_age(MINUTE));
    host.warm([key("value")]);

    host.world.pass(60);
    assert_eq!(host.outcome(key("value")), Hit);
    host.world.time.0 += 1;
    assert_eq!(host.outcome(key("value")), Miss(Cause::Expired));
}

#[test]
fn a_maximum_age_never_keeps_a_dead_entry_alive() {
    let host = outdated(Policy::exact().max_age(Duration::MAX), "value");

    assert_eq!(host.outcome(key("value")), Miss(Cause::State));
}

#[test]
fn the_age_of_an_invalidated_entry_does_not_expire_its_replacement() {
    let mut host = host_with(Policy::exact().max_age(MINUTE));
    host.warm([key("value")]);
    host.world.pass(50);
    host.cache.invalidate(Selection::All);
    host.warm([key("value")]);

    host.world.pass(50);

    assert_eq!(host.outcome(key("value")), Hit);
}

#[test]
fn a_stale_answer_says_that_it_is_stale_how_old_and_why() {
    let host = outdated(REVALIDATE, "value");

    let answer = host.ask(key("value"));

    assert_eq!(text(&answer), "0");
    assert!(
        matches!(answer.outcome(), Stale { age, cause: Cause::State, .. } if age.as_secs() == 10)
    );
    assert!(!answer.outcome().is_hit());
}

#[test]
fn stale_answers_count_once_each_and_are_revalidated_once() {
    let host = outdated(REVALIDATE, "value");
    host.warm([key("value"); 3]);

    assert_eq!((host.refresh(), host.refresh()), (1, 0));

    let stats = host.cache.stats();
    assert_eq!((stats.stale, stats.hits, stats.misses, stats.refreshes), (3, 0, 1, 1));
    let answer = host.ask(key("value"));
    assert_eq!((answer.outcome(), text(&answer)), (Hit, "1"));
}

#[test]
fn a_peek_sees_a_stale_answer_and_queues_nothing() {
    let host = outdated(REVALIDATE, "value");

    let answer = host.cache.peek(key("value"), &host.world, &Options::new()).unwrap();

    assert!(matches!(answer.outcome(), Stale { .. }));
    assert_eq!((host.refresh(), host.cache.stats().stale), (0, 0));
}

#[test]
fn a_stale_answer_is_bounded_by_age() {
    let mut host = outdated(REVALIDATE, "value");

    host.world.pass(50);
    assert!(matches!(host.outcome(key("value")), Stale { .. }));
    host.world.time.0 += 1;
    assert_eq!(host.outcome(key("value")), Miss(Cause::State));
}

#[test]
fn a_stale_answer_goes_only_to_the_caller_that_it_was_made_for() {
    let host = outdated(REVALIDATE, "value");

    assert_eq!(text(&host.ask(bobs("value"))), "1");
}

#[test]
fn an_entry_that_all_callers_shared_is_never_served_stale() {
    let host = outdated(Policy::exact(), "value");

    assert_eq!(text(&host.ask_with(key("value"), Options::new().policy(REVALIDATE))), "1");
}

#[test]
fn a_stale_answer_never_outlives_an_upgrade_or_a_deletion() {
    let mut host = outdated(REVALIDATE.stale_on_error(MINUTE), "faults_if_odd");

    host.world.install("shop");
    assert_eq!(host.try_ask(key("faults_if_odd"), Options::new()).unwrap_err(), Fault);
    host.world.delete("shop");
    assert_eq!(host.try_ask(key("faults_if_odd"), Options::new()).unwrap_err(), Fault);
}

#[test]
fn a_stale_answer_never_outlives_an_upgrade_of_a_callee() {
    let mut host = host_with(REVALIDATE);
    let composite = Key::new("alice", "shop", "via_value", "bank");
    host.warm([composite]);

    host.world.install("bank");

    assert_eq!(host.outcome(composite), Miss(Cause::State));
}

#[test]
fn an_answer_from_a_later_view_is_not_served_as_stale() {
    let mut host = host_with(REVALIDATE);
    let earlier = host.world.clone();
    host.world.update("shop");
    host.warm([key("value")]);

    assert_eq!(text(&earlier.query(&host.cache, key("value"), &Options::new()).unwrap()), "0");
}

#[test]
fn a_call_that_cannot_afford_a_stale_answer_executes() {
    let (host, options) = (outdated(REVALIDATE, "value"), Options::new().budget(Cost::new(9, 0)));

    assert_eq!(host.ask_with(key("value"), options).outcome(), Miss(Cause::State));
}

#[test]
fn an_expired_or_invalidated_entry_may_be_served_stale_but_a_removed_one_may_not() {
    let mut host = host_with(REVALIDATE.max_age(Duration::ZERO));
    host.warm([key("value")]);

    host.world.pass(1);
    assert!(matches!(host.outcome(key("value")), Stale { cause: Cause::Expired, .. }));
    host.cache.invalidate(Selection::All);
    assert!(matches!(host.outcome(key("value")), Stale { cause: Cause::Invalidated, .. }));
    host.cache.remove(Selection::All);
    assert_eq!(host.outcome(key("value")), Miss(Cause::Cold));
}

#[test]
fn stale_on_error_executes_first_and_prefers_a_good_new_answer() {
    let host = outdated(ON_ERROR, "value");

    assert_eq!(text(&host.ask(key("value"))), "1");
}

#[test]
fn stale_on_error_covers_faults_and_rejects_until_the_answer_is_too_old() {
    for method in ["faults_if_odd", "rejects_if_odd"] {
        let mut host = outdated(ON_ERROR, method);

        let answer = host.ask(key(method));
        assert!(matches!((answer.outcome(), text(&answer)), (Stale { .. }, "0")));

        host.world.pass(51);
        assert!(!host.try_ask(key(method), Options::new()).is_ok_and(|answer| answer.is_ok()));
    }
}

#[test]
fn a_reject_in_the_background_does_not_displace_the_answer_to_fall_back_on() {
    let host = outdated(ON_ERROR, "rejects_if_odd");

    host.cache.prefetch(key("rejects_if_odd"));
    assert_eq!(host.refresh(), 1);

    assert_eq!(text(&host.ask(key("rejects_if_odd"))), "0");
}

#[test]
fn an_old_reject_is_not_served_stale() {
    let mut host = host_with(REVALIDATE);
    host.world.update("shop");
    host.warm([key("rejects_if_odd")]);

    host.world.update("shop");

    assert_eq!(text(&host.ask(key("rejects_if_odd"))), "2");
}

#[test]
fn an_entry_removed_during_a_failing_execution_is_not_fallen_back_on() {
    let host = outdated(ON_ERROR, "value");

    let result = host.cache.get_or_execute(key("value"), &host.world, |_| {
        host.cache.remove(Selection::Source(b"alice"));
        Err(Fault)
    });

    assert_eq!(result.unwrap_err(), Fault);
}

#[test]
fn a_plain_value_is_no_error_and_stands_in_for_a_fault() {
    let (cache, mut world) = (Cache::<u64>::new(1 << 20), World::new());
    cache.set_policy(Scope::All, ON_ERROR);
    cache.get_or_execute(key("value"), &world, |_| Ok::<_, Fault>(7)).unwrap();
    world.update("shop");

    let answer = cache.get_or_execute(key("value"), &world, |_| Err(Fault)).unwrap();

    assert_eq!(*answer, 7);
    let stats = cache.stats();
    assert_eq!(
        (stats.stale, stats.misses_for(Cause::Cold), stats.misses_for(Cause::State)),
        (1, 1, 0)
    );
}
