//! What the machine does with blocks that a real log would take minutes, or a bad clock, to give.

use host_runtime::{Call, Install, Module, Principal, Replica};

use super::*;
use crate::log::GENESIS;
use crate::node::body::{Header, Id};

const START: u64 = 1_700_000_000_000_000_000;
const MINUTE: u64 = 60_000_000_000;
const CANISTER: Principal = Principal::from_slice(b"big");

struct Nobody;

impl Witness for Nobody {
    fn advanced(&mut self, _: Duration) {}
    fn executed(&mut self, _: &Update, _: Option<&Response>) {}
    fn resuming(&mut self, _: u64, _: &[bool]) -> Option<Rehearsal> {
        None
    }
    fn resumed(&mut self, _: Principal) {}
    fn ran_backlog(&mut self) {}
    fn should_retry(&mut self, _: &Error) -> bool {
        false
    }
}

fn reloaded(state: &NodeState) -> Machine {
    let mut bytes = Vec::new();
    checkpoint::write(state, &mut bytes).unwrap();
    Machine::restore(&Replica::builder(), &mut bytes.as_slice()).unwrap().0
}

/// Its canister counts its updates, and replies to each with 2 MiB.
fn machine() -> Machine {
    let module = Module::new(
        r#"(module
            (import "ic0" "msg_reply_data_append" (func $append (param i32 i32)))
            (import "ic0" "msg_reply" (func $reply))
            (memory 32)
            (func (export "canister_update add")
                (i32.store8 (i32.const 0) (i32.add (i32.load8_u (i32.const 0)) (i32.const 1)))
                (call $append (i32.const 0) (i32.const 2097152))
                (call $reply))
            (func (export "canister_query count") (call $append (i32.const 0) (i32.const 1)) (call $reply)))"#,
    );
    let replica = Replica::new();
    replica.install(&Install::new(&module.unwrap()).id(CANISTER)).unwrap();
    reloaded(&NodeState::genesis(replica, Default::default()))
}

impl Machine {
    fn take(&mut self, time: u64, body: &Body) {
        let body = body.to_bytes(Header { entropy: [0; 32], receipt: self.state.receipt() });
        let contents = Contents::from_bytes(&body).ok().unwrap();
        let block = Block { height: self.state.height + 1, time, body };
        self.apply(&block, &contents, None, &mut Nobody).unwrap();
    }

    fn count(&self) -> u8 {
        self.state.snapshot.query(&Call::new(CANISTER, "count")).unwrap().reply().unwrap()[0]
    }
}

/// They expire five minutes after the start.
fn adds(ids: impl IntoIterator<Item = u8>) -> Body {
    let (sender, canister, expiry) = (Id(Principal::anonymous()), Id(CANISTER), START + 5 * MINUTE);
    let add =
        |id| Update { id: [id; 32], expiry, sender, canister, method: "add".into(), arg: vec![] };
    Body::Updates(ids.into_iter().map(add).collect())
}

#[test]
fn block_time_never_goes_back() {
    let mut machine = machine();
    for (stamp, time) in
        [(START + 9, START + 9), (START + 3, START + 9), (0, START + 9), (START + 10, START + 10)]
    {
        machine.take(stamp, &Body::TICK);
        assert_eq!(machine.state.snapshot.time().0, time);
    }
}

#[test]
fn a_call_executes_once_even_after_it_is_forgotten_and_the_clock_goes_back() {
    let mut machine = machine();
    machine.take(START, &adds([1, 1]));
    machine.take(START + 5 * MINUTE, &adds([1]));
    machine.take(START + 7 * MINUTE, &adds([1, 2]));
    assert_eq!(machine.state.calls.len(), 0);
    machine.take(START, &adds([1]));
    assert_eq!(machine.count(), 1);
}

#[test]
fn the_oldest_responses_give_way_at_the_same_height_with_or_without_a_restart() {
    let mut machine = machine();
    machine.take(START, &adds(1..=34));
    let mut restarted = reloaded(&machine.state);

    for machine in [&mut machine, &mut restarted] {
        machine.take(START, &adds([1]));
        let is_kept =
            |id| matches!(machine.state.calls.get(&[id; 32]).unwrap().status, Status::Replied(_));
        assert_eq!([1, 2, 3, 34].map(is_kept), [false, false, true, true]);
        assert_eq!(machine.count(), 34);
    }
    assert_eq!(machine.state.hash(), restarted.state.hash());
}

#[test]
fn of_several_requests_for_a_checkpoint_only_the_first_counts() {
    let mut machine = machine();
    for proposer in 0..3 {
        machine.take(START, &Body::Checkpoint { previous: GENESIS, proposer });
    }
    assert_eq!(machine.state.checkpoint_height, GENESIS + 1);
}
