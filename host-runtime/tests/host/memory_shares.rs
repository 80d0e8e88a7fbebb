//! No canister can take all of the memory.

use host_runtime::{Call, DeclaredTags, Install, Module, Principal, Protocol, Replica};
use ic_management_canister_types::{CanisterIdRecord, CreateCanisterArgs};

use crate::checkpoints::{checkpoint, restored};
use crate::chunks::upload;
use crate::fixture::*;
use crate::memory_limits::hoarder;

const MIB: u64 = 1 << 20;
const LIMIT: u64 = 32 * MIB;

fn limited() -> Replica {
    Replica::builder().memory_limit(LIMIT).build()
}

/// How often `take` succeeds.
fn until_refused(mut take: impl FnMut() -> bool) -> usize {
    (0..10_000).find(|_| !take()).expect("it is never refused")
}

fn stash(canister: Canister<'_>) -> bool {
    canister.update_number("stash", 1).reply().is_ok()
}

#[test]
fn greedy_canisters_each_leave_room_for_a_smaller_one() {
    let replica = limited();
    let canisters = [(); 3].map(|()| Canister::new(&replica, &hoarder()));

    let mebibytes = canisters.map(|canister| until_refused(|| stash(canister)));

    assert_eq!(mebibytes, [23, 6, 2]);
}

#[test]
fn a_canister_is_told_of_its_share_and_had_none_under_the_second_protocol() {
    let replica = limited();
    let greedy = Canister::new(&replica, &hoarder());

    assert_mentions(reject(&greedy.update_number("stash", 25)), "its share of the limit");
    assert_eq!(under(Protocol::V2, &replica, || until_refused(|| stash(greedy))), 31);
}

#[test]
fn a_limit_for_each_canister_can_grant_more_than_a_share() {
    let replica = Replica::builder().memory_limit(LIMIT).canister_memory_limit(LIMIT).build();
    let only = Canister::new(&replica, &hoarder());

    assert_eq!(until_refused(|| stash(only)), 31);
}

#[test]
fn snapshots_and_chunks_count_toward_a_share() {
    let replica = limited();
    let [greedy, modest] = [(); 2].map(|()| Canister::new(&replica, &hoarder()));
    greedy.update_number("stash", 5).reply().unwrap();

    let snapshot = || manage(&replica, "take_canister_snapshot", about(greedy)).reply().is_ok();
    assert_eq!(until_refused(snapshot), 3);
    let mut chunks = 0..;
    assert_eq!(until_refused(|| upload(greedy, &[chunks.next().unwrap()]).reply().is_ok()), 3);

    assert!(stash(modest));
}

#[test]
fn the_canisters_that_one_creates_have_its_share_also_after_a_restore() {
    let replica = Replica::builder().memory_limit(2 * LIMIT).build();
    let (factory, modest) =
        (Canister::named(&replica, "relay"), Canister::new(&replica, &hoarder()));
    let arg = encode((CreateCanisterArgs::default(),));
    let children = [(); 3].map(|()| {
        let created = factory.update("forward", (MANAGEMENT, "create_canister", &arg, 0_u128));
        let id = forwarded::<CanisterIdRecord>(&created).canister_id;
        replica.reinstall(id, &hoarder()).unwrap();
        id
    });
    let replica = &restored(Replica::builder().memory_limit(2 * LIMIT), &checkpoint(&replica));

    let mebibytes = children.map(|id| until_refused(|| stash(Canister { replica, id })));

    assert!(mebibytes[0] > 32 && mebibytes[1..] == [0, 0], "{mebibytes:?}");
    assert!(until_refused(|| stash(Canister { replica, ..modest })) >= 12);
}

#[test]
fn calls_that_wait_count_toward_their_senders_share() {
    let imports =
        format!(r#"{CALL_IMPORTS} (import "ic0" "call_data_append" (func $data (param i32 i32)))"#);
    let body = r#"(data (i32.const 200) "spin") (data (i32.const 100) "held")
        (func (export "canister_update spin") (loop (br 0)))
        (func (export "canister_update send") (drop (memory.grow (i32.const 16)))
            (call $call_new (i32.const 100) (i32.const 4) (i32.const 200) (i32.const 4)
                (i32.const -1) (i32.const 0) (i32.const -1) (i32.const 0))
            (call $data (i32.const 0) (i32.const 1048576)) (drop (call $call_perform)) (call $reply))"#;
    let replica = limited();
    Canister::new(&replica, &wat(&imports, body).id(Principal::from_slice(b"held")));
    let [greedy, modest] = [(); 2].map(|()| Canister::new(&replica, &wat(&imports, body)));
    let send = |sender: Canister<'_>| {
        replica.sliced().submit(&Call::new(sender.id, "send")).unwrap().1.unwrap().reply().is_ok()
    };

    assert_eq!(until_refused(|| send(greedy)), 23);
    assert!(send(modest));
}

#[test]
fn the_versions_of_tags_take_an_eighth_of_the_limit_and_cost_only_hits() {
    let body = r#"(func (export "canister_update touch") (call $reply))
        (func (export "canister_query fixed") (call $reply))"#;
    let tags =
        "version = 2\nqueries.fixed.provides = []\nupdates.touch.invalidates = ['item:{arg.0.*}']";
    let install = wat("", body).tags(DeclaredTags::from_toml(tags).unwrap());
    let replica = limited();
    let shelves = [(); 4].map(|()| Canister::new(&replica, &install));
    let (empty, mut most, mut hits) = (replica.snapshot().memory_bytes(), 0, 0);

    for batch in 0..200 {
        let shelf = shelves[batch as usize % 4];
        shelf.warm(["fixed"]);
        shelf.update("touch", (Vec::from_iter(batch * 50..batch * 50 + 50_u32),)).reply().unwrap();
        hits += u32::from(shelf.outcome("fixed").is_hit());
        most = most.max(replica.snapshot().memory_bytes() - empty);
    }

    assert!((LIMIT / 16..=LIMIT / 8).contains(&most), "{most}");
    assert!((120..200).contains(&hits), "{hits}");
}

#[test]
fn under_a_lower_limit_a_canister_keeps_what_it_holds() {
    let replica = limited();
    let canister = Canister::new(&replica, &hoarder());
    canister.update_number("stash", 8).reply().unwrap();

    amend(&replica, |rules| rules.memory_limit = 4 * MIB);

    assert!(!stash(canister));
    assert!(replica.snapshot().memory_bytes() > 8 * MIB);
    amend(&replica, |rules| rules.memory_limit = LIMIT);
    assert!(stash(canister));
}

#[test]
fn a_heap_that_could_fill_more_than_the_limit_runs_nothing() {
    let module = Module::new(r#"(module (memory 1024) (func (export "canister_query a")))"#);
    let install = Install::new(&module.unwrap());
    assert_mentions(
        limited().install(&install).unwrap_err(),
        "67108864 bytes of its heap are untouched",
    );

    let replica = Replica::new();
    let canister = Canister::new(&replica, &install);
    assert_fails(&canister.query("a"), "IC0506");
    amend(&replica, |rules| rules.memory_limit = LIMIT);
    assert_fails(&canister.query("a"), "IC0507");
    assert_fails(&canister.update("a", ()), "IC0507");
}

#[test]
fn a_canister_past_its_share_can_call_and_cannot_make_its_callee_trap() {
    let imports = format!(
        r#"{CALL_IMPORTS} (import "ic0" "msg_reject_code" (func $code (result i32)))
        (import "ic0" "call_data_append" (func $data (param i32 i32)))"#
    );
    let body = r#"(data (i32.const 100) "peer") (data (i32.const 200) "pad") (table funcref (elem $done))
        (global $calls (mut i64) (i64.const 0))
        (func $done (param i32) (call $answer (i64.extend_i32_u (call $code))))
        (func (export "canister_update fill") (drop (memory.grow (i32.const 128)))
            (memory.fill (i32.const 65536) (i32.const 1) (i32.const 0x800000)) (call $reply))
        (func (export "canister_update ask") (i64.store (i32.const 300) (call $arg))
            (call $call_new (i32.const 100) (i32.const 4) (i32.const 200) (i32.const 3)
                (i32.const 0) (i32.const 0) (i32.const 0) (i32.const 0))
            (call $data (i32.const 300) (i32.const 8)) (drop (call $call_perform)))
        (func (export "canister_update pad") (drop (memory.grow (i32.const 16)))
            (global.set $calls (i64.add (global.get $calls) (i64.const 1)))
            (call $append (i32.const 0) (i32.wrap_i64 (call $arg))) (call $reply))
        (func (export "canister_query calls") (call $answer (global.get $calls)))"#;
    let replica = limited();
    let peer = Canister::new(&replica, &wat(&imports, body).id(Principal::from_slice(b"peer")));
    let greedy = Canister::new(&replica, &wat(&imports, body));
    greedy.update("fill", ()).reply().unwrap();
    amend(&replica, |rules| rules.memory_limit = 10 * MIB);

    let codes = [20_000, MIB].map(|bytes| number(&greedy.update_number("ask", bytes)));

    assert_eq!(codes, [0, 5]);
    assert_eq!(number(&peer.query("calls")), 2);
}
