//! Composite queries and budgets.

use std::panic::{AssertUnwindSafe, catch_unwind};

use futures_lite::future::block_on;
use replica_cache::Outcome::{Hit, Miss};
use replica_cache::{
    Answer, Cause, Cost, Key, Options, OverBudget, Policy, Reads, Scope, Tracking,
};

use crate::world::{Fault, Host, MINUTE, OPENING, Reply, UNLIMITED, World, key, reply, text};

fn via<'a>(method: &'a str, callees: &'a str) -> Key<'a> {
    Key::new("alice", "shop", method, callees)
}

#[test]
fn when_one_of_sixteen_shards_changes_one_callee_executes_again() {
    let mut host = Host::at(Tracking::Full);
    let shards: Vec<_> = (0..16).map(|index| format!("shard{index}")).collect();
    shards.iter().for_each(|shard| host.world.install(shard));
    let shards = shards.join(",");
    host.warm([via("via_value", &shards)]);
    let before = host.cache.stats();

    host.world.update("shard1");
    let answer = host.ask(via("via_value", &shards));

    assert!(text(&answer).starts_with("0,1,0,"));
    let after = host.cache.stats();
    assert_eq!((after.misses - before.misses, after.hits - before.hits), (2, 15));
}

#[test]
fn a_caller_depends_on_all_that_its_callee_read_even_if_that_was_a_hit() {
    type Change = fn(&mut World);
    let changes: [(&str, Change, Cause); 5] = [
        ("value", |world| world.update("bank"), Cause::State),
        ("value", |world| world.delete("bank"), Cause::State),
        ("is_open", |world| world.set_time(OPENING), Cause::Time),
        ("balance", |world| world.set_balance("bank", 1), Cause::Balance),
        ("feed", |world| world.bump("feed"), Cause::Tag),
    ];
    for (method, change, cause) in changes {
        let mut host = Host::at(Tracking::Full);
        let outer = format!("via_{method}");
        host.warm([via(&outer, "bank,bank"), via(&outer, "bank")]);

        host.world.pass(1);
        host.world.set_balance("shop", 7);
        assert_eq!(host.outcome(via(&outer, "bank")), Hit, "{method}");

        change(&mut host.world);
        assert_eq!(host.outcome(via(&outer, "bank")), Miss(cause), "{method}");
    }
}

#[test]
fn reads_and_costs_are_carried_up_through_every_level() {
    let mut host = Host::at(Tracking::Full);
    // The second level has no payload, so it calls the canister with the empty name.
    host.world.install("");
    let outer = via("via_via_value", "bank,bank");

    assert_eq!(host.ask(outer).cost(), Cost::new(50, 2));

    host.world.update("");
    assert_eq!(text(&host.ask(outer)), "1,1");
}

#[test]
fn a_callee_that_reads_its_caller_does_not_make_the_outer_answer_private() {
    let host = Host::at(Tracking::Full);
    host.warm([via("via_whoami", "bank")]);

    let answer = host.ask(Key::new("bob", "shop", "via_whoami", "bank"));

    assert_eq!((answer.outcome(), text(&answer)), (Hit, "shop"));
}

#[test]
fn an_entry_is_served_only_within_the_calls_budget_of_work_and_depth() {
    let host = Host::at(Tracking::Full);
    host.warm([via("via_value", "bank")]);
    let within = |work, depth| {
        let options = Options::new().budget(Cost::new(work, depth));
        host.ask_with(via("via_value", "bank"), options).outcome()
    };

    assert_eq!(within(20, 1), Hit);
    assert_eq!(within(19, 1), Miss(Cause::Budget));
    assert_eq!(within(20, 0), Miss(Cause::Budget));
}

#[test]
fn running_out_of_a_small_budget_leaves_the_entry_for_those_who_can_afford_it() {
    let host = Host::new();
    host.warm([key("value")]);
    let poor = Options::new().budget(Cost::new(9, 0));

    let trap = host.cache.get_or_execute_with(key("value"), &host.world, &poor, |reads| {
        reads.charge(9);
        reply("out of instructions")
    });

    assert_eq!(text(&trap.unwrap()), "out of instructions");
    let answer = host.ask(key("value"));
    assert_eq!((answer.outcome(), text(&answer)), (Hit, "0"));
}

#[test]
fn a_fault_that_a_canister_caught_keeps_every_level_above_it_out_of_the_cache() {
    let host = Host::new();

    assert_eq!(text(&host.ask(via("via_via_value", "bank"))), "fault");
    assert_eq!(host.cache.stats().entries, 0);
}

#[test]
fn a_sub_call_is_never_stale() {
    let mut host = Host::new();
    host.cache.set_policy(Scope::Receiver(b"bank"), Policy::exact().stale_while_revalidate(MINUTE));
    host.warm([via("via_value", "bank")]);

    host.world.update("bank");

    assert_eq!(text(&host.ask(via("via_value", "bank"))), "1");
}

/// Answers `outer` with what `call` gives, or with "caught".
fn catching(
    host: &Host,
    outer: Key<'_>,
    call: impl FnOnce(&mut Reads) -> Result<Answer<Reply>, Fault>,
) -> Answer<Reply> {
    let execute = |reads: &mut Reads| match catch_unwind(AssertUnwindSafe(|| call(reads))) {
        Ok(Ok(answer)) => Ok(Reply::clone(&answer)),
        _ => reply("caught"),
    };
    host.cache.get_or_execute(outer, &host.world, execute).unwrap()
}

#[test]
fn with_or_without_a_cache_or_a_runtime_a_sub_call_passes_on_its_reads_and_its_cost() {
    for (is_cached, is_async) in [(false, false), (false, true), (true, false), (true, true)] {
        let mut host = Host::new();
        let ask = |host: &Host| {
            let (call, world) = (Key::new("shop", "bank", "value", ""), &host.world);
            let cache = is_cached.then_some(&host.cache);
            let execute = |it: &mut Reads, _| Ok((world.execute(&host.cache, call, it)?, 25));
            let later = async |it: &mut Reads<'_>, budget| execute(it, budget);
            catching(host, key("outer"), |reads| match is_async {
                true => {
                    block_on(reads.recorder().sub_call_async(cache, call, world, UNLIMITED, later))
                }
                false => reads.recorder().sub_call(cache, call, world, UNLIMITED, execute),
            })
        };

        assert_eq!(ask(&host).cost(), Cost::new(25, 1));
        assert_eq!(ask(&host).outcome(), Hit);
        assert_eq!(host.cache.stats().entries, 1 + usize::from(is_cached));

        host.world.update("bank");
        assert_eq!(text(&ask(&host)), "1");
    }
}

#[test]
fn a_sub_call_that_may_have_run_out_leaves_nothing_in_the_cache() {
    type Ending = fn() -> Result<(Reply, u64), Fault>;
    let endings: [(Cost, Ending, &str); 5] = [
        (Cost::new(9, 1), || Err(OverBudget::Work.into()), "caught"),
        (Cost::new(9, 1), || Ok((Ok("too late".into()), 10)), "caught"),
        (Cost::new(9, 1), || Ok((Ok("out of gas".into()), 9)), "out of gas"),
        (Cost::new(9, 1), || std::panic::resume_unwind(Box::new("out of gas")), "caught"),
        (Cost::new(9, 0), || Ok((Ok("too deep".into()), 1)), "caught"),
    ];
    for (left, ending, expected) in endings {
        let (host, call) = (Host::new(), Key::new("shop", "bank", "value", ""));

        let answer = catching(&host, key("outer"), |reads| {
            reads.recorder().sub_call(Some(&host.cache), call, &host.world, left, |_, _| ending())
        });

        assert_eq!((text(&answer), host.cache.stats().entries), (expected, 0));
    }
}

#[test]
fn a_top_level_entry_that_reported_no_cost_does_not_answer_a_sub_call() {
    let (host, call) = (Host::new(), Key::new("shop", "bank", "value", ""));
    host.cache.get_or_execute(call, &host.world, |_| reply("free")).unwrap();

    let answer = catching(&host, key("outer"), |reads| {
        let (left, execute) = (Cost::new(9, 1), |_: &mut Reads, _| Err(Fault));
        reads.recorder().sub_call(Some(&host.cache), call, &host.world, left, execute)
    });

    assert_eq!(text(&answer), "caught");
}

#[test]
fn a_caller_that_is_passed_on_counts_as_read_if_the_callee_reads_it() {
    let host = Host::at(Tracking::Full);
    let ask = |caller, method| {
        let (outer, call) = ["shop", "bank"].map(|id| Key::new(caller, id, method, "")).into();
        let execute = |it: &mut Reads, _| Ok((host.world.execute(&host.cache, call, it)?, 10));
        catching(&host, outer, |reads| {
            reads.sub_call(Some(&host.cache), call, &host.world, UNLIMITED, execute)
        })
    };

    for caller in ["alice", "bob", "alice"] {
        assert_eq!(text(&ask(caller, "whoami")), caller);
    }
    assert_eq!(["alice", "bob"].map(|it| ask(it, "value").outcome()), [Miss(Cause::Cold), Hit]);
}
