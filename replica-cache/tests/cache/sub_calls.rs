//! Composite queries and budgets.

use replica_cache::Outcome::{Hit, Miss};
use replica_cache::{Answer, Cause, Cost, Key, Options, Policy, Reads, Tracking};

use crate::world::{Fault, Host, MINUTE, OPENING, Reply, World, key, reply, text};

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
        host.warm([Key::new("shop", "bank", method, ""), via(&outer, "bank")]);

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
        reads.do_not_store();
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
fn an_answer_built_on_a_stale_one_is_not_stored() {
    let mut host = Host::new();
    let inner = Key::new("shop", "bank", "value", "");
    host.warm([inner]);
    host.world.update("bank");
    let stale = Options::new().policy(Policy::exact().stale_while_revalidate(MINUTE));
    let execute = |reads: &mut Reads| {
        let answer = host.ask_with(inner, stale);
        reads.include(inner, &answer);
        reply(text(&answer))
    };

    let answer = host.cache.get_or_execute(key("outer"), &host.world, execute).unwrap();

    assert_eq!(text(&answer), "0");
    assert_eq!(host.cache.stats().entries, 1);
}

#[test]
fn a_sub_call_executed_with_no_cache_passes_on_its_reads_and_its_cost() {
    let mut host = Host::new();
    let ask = |host: &Host| {
        let execute = |reads: &mut Reads| {
            let (call, world) = (Key::new("shop", "bank", "value", ""), &host.world);
            let answer = Answer::uncached(call, world, |it| world.execute(&host.cache, call, it))?;
            reads.include(call, &answer);
            Ok::<_, Fault>(Reply::clone(&answer))
        };
        host.cache.get_or_execute(key("outer"), &host.world, execute).unwrap()
    };

    assert_eq!(ask(&host).cost(), Cost::new(10, 1));
    assert_eq!((ask(&host).outcome(), host.cache.stats().entries), (Hit, 1));

    host.world.update("bank");
    assert_eq!(text(&ask(&host)), "1");
}
