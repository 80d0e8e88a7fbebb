//! What drops an entry at each level, and what is counted.

use replica_cache::Outcome::{Hit, Miss};
use replica_cache::{Answer, Cache, Cause, Cycles, Key, Options, Reads, Tracking, Value};

use crate::world::{Fault, Host, UNLIMITED, World, echo, key, reply, text};

#[test]
fn a_repeated_query_gets_the_same_bytes_without_executing() {
    let host = Host::new();
    let first = host.ask(key("value"));

    let second = host.cache.get_or_execute(key("value"), &host.world, |_| Err(Fault)).unwrap();

    assert_eq!((first.outcome(), second.outcome()), (Miss(Cause::Cold), Hit));
    assert!(std::ptr::eq(text(&first), text(&second)));
}

#[test]
fn level_off_executes_every_query_and_holds_nothing() {
    let host = Host::at(Tracking::Off);
    host.warm([key("value"), key("value")]);

    let stats = host.cache.stats();
    assert_eq!((stats.hits, stats.misses, stats.entries), (0, 2, 0));
    assert!(!host.cache.prefetch(key("value")));
}

#[test]
fn an_update_drops_its_own_canisters_entries_at_every_level() {
    for level in [Tracking::Untracked, Tracking::Environment, Tracking::Full] {
        let mut host = Host::at(level);
        let banks = Key::new("alice", "bank", "value", "");
        host.warm([key("value"), banks]);

        host.world.update("shop");

        let answer = host.ask(key("value"));
        assert_eq!((answer.outcome(), text(&answer)), (Miss(Cause::State), "1"));
        assert_eq!(host.outcome(banks), Hit);
    }
}

#[test]
fn untracked_any_new_time_or_balance_drops_an_entry() {
    let mut host = Host::at(Tracking::Untracked);
    host.warm([key("value")]);
    assert_eq!(host.outcome(key("value")), Hit);

    host.world.pass(1);
    assert_eq!(host.outcome(key("value")), Miss(Cause::Time));
    host.world.set_balance("shop", 5);
    assert_eq!(host.outcome(key("value")), Miss(Cause::Balance));
}

#[test]
fn a_new_time_drops_only_the_queries_that_read_it() {
    let mut host = Host::new();
    host.warm([key("balance"), key("clock")]);

    host.world.pass(1);

    assert_eq!(host.outcome(key("balance")), Hit);
    assert_eq!(host.outcome(key("clock")), Miss(Cause::Time));
}

#[test]
fn a_charge_drops_only_the_queries_that_read_the_balance() {
    let mut host = Host::new();
    host.warm([key("balance"), key("clock")]);

    host.world.set_balance("shop", 5);

    assert_eq!(host.outcome(key("clock")), Hit);
    assert_eq!(host.outcome(key("balance")), Miss(Cause::Balance));
}

#[test]
fn an_answer_can_depend_on_another_canisters_state_and_balance() {
    let mut host = Host::new();
    let ask = |host: &Host| {
        let execute = |reads: &mut Reads| {
            let Cycles(balance) = reads.balance_of(b"bank").unwrap();
            reply(&balance.to_string())
        };
        host.cache.get_or_execute(key("audit"), &host.world, execute).unwrap().outcome()
    };
    ask(&host);
    assert_eq!(ask(&host), Hit);

    host.world.set_balance("bank", 5);
    assert_eq!(ask(&host), Miss(Cause::Balance));
    host.world.update("bank");
    assert_eq!(ask(&host), Miss(Cause::State));
}

#[test]
fn an_answer_that_found_a_canister_missing_is_not_stored() {
    let host = Host::new();
    let look_for_it = |reads: &mut Reads| reply(&format!("{:?}", reads.canister(b"nobody")));
    let to_nobody = Key::new("alice", "nobody", "value", "");

    host.cache.get_or_execute(key("find"), &host.world, look_for_it).unwrap();
    host.cache.get_or_execute(to_nobody, &host.world, |_| reply("no such canister")).unwrap();

    assert_eq!(host.cache.stats().entries, 0);
}

#[test]
fn a_deleted_canisters_entry_serves_neither_it_nor_its_successor() {
    let mut host = Host::new();
    host.warm([key("value")]);

    host.world.delete("shop");
    assert!(!host.holds(key("value")));
    host.world.install("shop");
    assert_eq!(host.outcome(key("value")), Miss(Cause::State));
}

#[test]
fn a_slow_execution_on_an_old_view_does_not_displace_a_newer_entry() {
    let host = Host::new();
    let mut later = host.world.clone();
    later.update("shop");
    let ask_later = || later.query(&host.cache, key("value"), &Options::new()).unwrap();

    let slow = host.while_executing(key("value"), || drop(ask_later()));

    assert_eq!(text(&slow), "slow");
    assert_eq!((ask_later().outcome(), text(&ask_later())), (Hit, "1"));
}

#[test]
fn a_reject_is_cached() {
    let host = Host::new();
    host.warm([key("misspelt")]);

    let answer = host.ask(key("misspelt"));

    assert_eq!((answer.outcome(), &*answer), (Hit, &Err("no such method".into())));
}

#[test]
fn a_failure_of_the_backend_can_be_retried() {
    let host = Host::new();

    let failed = host.cache.get_or_execute(key("value"), &host.world, |_| Err(Fault));

    assert_eq!(failed.unwrap_err(), Fault);
    assert_eq!(host.outcome(key("value")), Miss(Cause::Cold));
}

#[test]
fn a_value_can_refuse_to_be_stored() {
    struct Busy;
    impl Value for Busy {
        fn weight(&self) -> usize {
            0
        }
        fn is_storable(&self) -> bool {
            false
        }
    }
    let cache = Cache::<Result<u64, Busy>>::new(1 << 20);

    cache.get_or_execute(key("value"), &World::new(), |_| Ok::<_, Fault>(Err(Busy))).unwrap();

    assert_eq!(cache.stats().entries, 0);
}

#[test]
fn an_empty_reply_is_cached_and_reported_as_a_hit() {
    let host = Host::new();
    host.warm([echo("")]);

    let answer = host.ask(echo(""));

    assert_eq!((answer.outcome(), text(&answer)), (Hit, ""));
}

#[test]
fn a_hit_tells_when_its_execution_ran_and_what_it_cost() {
    let mut host = Host::new();
    host.world.pass(5);
    let made_at = host.world.time;
    host.warm([key("value")]);
    host.world.pass(5);

    let answer = host.ask(key("value"));

    assert_eq!((answer.outcome(), answer.made_at(), answer.cost().work), (Hit, made_at, 10));
}

#[test]
fn the_counters_tell_what_hits_survived_and_why_misses_missed() {
    let mut host = Host::new();
    let all = [key("value"), key("clock"), key("balance")];
    host.warm(all);
    host.world.pass(1);
    host.warm(all);
    host.world.set_balance("shop", 5);
    host.warm(all);
    host.world.update("shop");
    host.warm(all);

    let stats = host.cache.stats();
    assert_eq!((stats.hits, stats.hits_across_time, stats.hits_across_balance), (4, 3, 2));
    let causes: Vec<_> = stats.misses_by_cause().filter(|(_, count)| *count > 0).collect();
    assert_eq!(
        causes,
        [(Cause::Cold, 3), (Cause::State, 3), (Cause::Time, 1), (Cause::Balance, 1)]
    );
    assert_eq!((stats.misses, stats.entries, stats.hit_ratio()), (8, 3, 4.0 / 12.0));
}

#[test]
fn the_top_level_counters_have_every_cause_and_no_sub_call() {
    let mut host = Host::new();
    let all = [key("value"), key("clock"), key("balance")];
    host.warm(all);
    host.world.pass(1);
    host.world.set_balance("shop", 5);
    host.world.update("shop");
    host.warm(all);
    host.warm(all);
    for _ in 0..2 {
        let outer = |reads: &mut Reads| {
            let inner = |_: &mut Reads, _| Ok::<_, Fault>((reply("inner")?, 1));
            reads.sub_call(Some(&host.cache), key("inner"), &host.world, UNLIMITED, inner)?;
            reply("outer")
        };
        Answer::uncached(key("outer"), &host.world, outer).unwrap();
    }

    let (stats, top) = (host.cache.stats(), host.cache.stats().top_level());
    assert_eq!([stats.hits, stats.misses, top.hits, top.misses], [4, 7, 3, 6]);
    let causes = [Cause::State, Cause::Time, Cause::Balance];
    assert_eq!(causes.map(|cause| top.misses_for(cause)), [3, 0, 0]);
    assert_eq!(causes.map(|cause| top.misses_with(&[cause])), [3, 1, 1]);
    assert_eq!([top.misses_with(&causes), top.misses_with(&causes[1..])], [3, 2]);
}

#[test]
fn a_level_parses_from_its_name_and_a_wrong_name_lists_the_right_ones() {
    for level in Tracking::LEVELS {
        assert_eq!(level.to_string().parse::<Tracking>().unwrap(), *level);
    }
    assert_eq!(
        "env".parse::<Tracking>().unwrap_err().to_string(),
        "unknown tracking level \"env\"; use off, untracked, environment or full"
    );
}

#[test]
fn each_cause_has_its_name_for_logs_and_metrics() {
    let stats = Host::new().cache.stats();

    let names: Vec<_> = stats.misses_by_cause().map(|(cause, _)| cause.to_string()).collect();

    assert_eq!(
        names.join(" "),
        "bypass forced cold state tag time balance invalidated expired budget key height"
    );
}
