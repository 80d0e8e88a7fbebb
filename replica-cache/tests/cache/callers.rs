//! Sharing entries between callers.

use replica_cache::Outcome::{Hit, Miss};
use replica_cache::{Cause, Key, Policy, Scope, Tracking};

use crate::world::{Host, MINUTE, bobs, key, text};

#[test]
fn many_callers_of_public_queries_cost_one_execution_per_query_and_state() {
    let mut host = Host::at(Tracking::Full);

    for _ in 0..2 {
        for caller in 0..200 {
            let caller = caller.to_string();
            host.warm(["a", "b", "c"].map(|payload| Key::new(&caller, "shop", "echo", payload)));
        }
        host.world.update("shop");
    }

    assert_eq!((host.cache.stats().misses, host.cache.stats().entries), (6, 3));
}

#[test]
fn below_full_callers_share_nothing() {
    let host = Host::at(Tracking::Environment);
    host.warm([key("value")]);

    assert_eq!(host.outcome(bobs("value")), Miss(Cause::Cold));
}

#[test]
fn an_answer_that_read_its_caller_is_never_shown_to_another() {
    let host = Host::at(Tracking::Full);

    for outcome in [Miss(Cause::Cold), Hit] {
        for caller in ["", "alice", "bob"] {
            let answer = host.ask(Key::new(caller, "shop", "whoami", ""));
            assert_eq!((answer.outcome(), text(&answer)), (outcome, caller));
        }
    }
}

#[test]
fn sharing_is_decided_for_each_execution_and_not_each_method() {
    let host = Host::at(Tracking::Full);
    let carols_profile = |caller| Key::new(caller, "shop", "profile", "carol");
    host.warm([carols_profile("alice"), key("profile")]);

    assert_eq!(host.outcome(carols_profile("bob")), Hit);
    assert_eq!(host.outcome(bobs("profile")), Miss(Cause::Cold));
    assert_eq!(host.outcome(key("profile")), Hit);
}

#[test]
fn a_stale_policy_keeps_callers_apart() {
    let host = Host::at(Tracking::Full);
    host.cache.set_policy(Scope::All, Policy::exact().stale_on_error(MINUTE));
    host.warm([key("value")]);

    assert_eq!(host.outcome(bobs("value")), Miss(Cause::Cold));
    assert_eq!(host.outcome(key("value")), Hit);
}
