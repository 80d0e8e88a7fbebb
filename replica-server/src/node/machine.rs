//! Applies blocks to the state, which is a pure function of the log.

use std::io::Read;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use candid::Principal;
use host_runtime::{
    Distrust, Error, Feature, Protocol, Rehearsal, ReplicaBuilder, Response, Ticket,
};

use super::body::{Body, CONFIG, Contents, Id, LoggedRules, Update};
use super::calls::{Remembered, Status};
use super::checkpoint::{self, Author};
use super::state::NodeState;
use crate::log::Block;

/// A replica that was away for more starts than these cannot tell that the log is another.
const REMEMBERED_STARTS: usize = 1_024;
/// Past this many, those are forgotten whose canister has other tags by now.
const REMEMBERED_DISTRUSTS: usize = 1_024;

/// Sees the steps of a block, and decides what a fault of the host leads to.
pub trait Witness {
    fn advanced(&mut self, by: Duration);
    fn executed(&mut self, update: &Update, response: Option<&Response>);
    /// Comes before a long message is committed. Without a rehearsal, the message runs in the block.
    fn resuming(&mut self, message: u64, exhausted: &[bool]) -> Option<Rehearsal>;
    fn resumed(&mut self, canister: Principal);
    fn ran_backlog(&mut self);
    /// A step that fails changes nothing, so it can be taken again. Skipping it would fork the state.
    fn should_retry(&mut self, fault: &Error) -> bool;
}

pub struct Machine {
    pub state: NodeState,
    responses: mpsc::Receiver<(Ticket, Response)>,
}

impl Machine {
    pub fn restore(
        builder: &ReplicaBuilder,
        input: &mut dyn Read,
    ) -> Result<(Self, Author), Error> {
        let (sender, responses) = mpsc::channel();
        let listener = move |ticket, response| _ = sender.send((ticket, response));
        let (state, author) =
            checkpoint::read(builder.clone().on_response(listener).build(), input)?;
        Ok((Self { state, responses }, author))
    }

    /// `rescue` has the rules of a later block that hold from this one on.
    ///
    /// After an error, the machine is halfway through the block and must not be used.
    pub fn apply(
        &mut self,
        block: &Block,
        Contents { protocol, header, body }: &Contents,
        rescue: Option<LoggedRules>,
        witness: &mut impl Witness,
    ) -> Result<(), Error> {
        let replica = Arc::clone(&self.state.replica);
        let mut chain = blake3::Hasher::new_keyed(&self.state.chain);
        chain.update(&block.time.to_le_bytes()).update(blake3::hash(&block.body).as_bytes());

        let own = if let Body::Start { rules, .. } = body { *rules } else { None };
        let mut rules = rescue.or(own).map_or(replica.rules(), |it| it.over(replica.rules()));
        // Nobody has seen what a rescued block does, and the latest protocol bounds it best.
        rules.protocol = if rescue.is_some() { Protocol::LATEST } else { *protocol };
        if rules != replica.rules() {
            replica.set_rules(rules);
        }
        header.inspect(|header| replica.set_entropy(header.entropy));
        let add_effects = |chain: &mut blake3::Hasher| {
            if rules.protocol.has(Feature::Receipts) {
                chain.update(&replica.snapshot().effects());
            }
        };

        let by = Duration::from_nanos(block.time.saturating_sub(replica.time().0));
        let sliced = rules.protocol.has(Feature::Slices).then(|| replica.sliced());
        retry(witness, || sliced.map_or_else(|| replica.advance(by), |it| it.advance(by)))?;
        add_effects(&mut chain);
        witness.advanced(by);
        let now = replica.time().0;
        // Before the block's own calls, so that each response is seen at one height at least.
        self.state.calls.prune(now);
        self.collect_responses(&mut chain, None);

        let is_long = |canister, id| {
            replica.snapshot().long_messages().any(|it| (it.canister, it.id) == (canister, id))
        };
        match (body, sliced) {
            (Body::Resume { canister: Id(canister), message, exhausted }, Some(sliced))
                if is_long(*canister, *message) =>
            {
                let rehearsal = witness.resuming(*message, exhausted);
                retry(witness, || sliced.resume(*canister, exhausted, rehearsal.as_ref()))?;
                add_effects(&mut chain);
                witness.resumed(*canister);
            }
            (Body::Updates(updates), Some(sliced))
                if updates.is_empty() && replica.snapshot().has_backlog() =>
            {
                retry(witness, || sliced.run_backlog())?;
                add_effects(&mut chain);
                witness.ran_backlog();
            }
            (Body::Distrust(distrust), _) => self.distrust(distrust.restore()),
            _ => {}
        }
        self.collect_responses(&mut chain, None);

        let updates = if let Body::Updates(updates) = body { &updates[..] } else { &[] };
        for update in updates {
            if update.expiry < now || self.state.calls.get(&update.id).is_some() {
                continue;
            }
            let ticket = retry(witness, || match sliced {
                Some(sliced) => sliced.submit(&update.call()).map(|(ticket, _)| ticket),
                None => replica.submit(&update.call()),
            })?;
            add_effects(&mut chain);
            let Update { id, sender, canister, expiry, .. } = *update;
            let status = Status::Processing;
            let call = Remembered { id, sender, canister, expiry, ticket: ticket.0, status };
            self.state.calls.insert(call);
            witness.executed(update, self.collect_responses(&mut chain, Some(ticket)).as_ref());
        }
        if matches!(body, Body::Checkpoint { previous, .. } if *previous == self.state.checkpoint_height)
        {
            self.state.checkpoint_height = block.height;
        }
        self.state.height = block.height;
        self.state.chain = chain.finalize().into();
        self.state.snapshot = replica.snapshot();
        if matches!(body, Body::Start { .. }) {
            let (receipt, starts) = (self.state.receipt(), Arc::make_mut(&mut self.state.starts));
            starts.drain(..(starts.len() + 1).saturating_sub(REMEMBERED_STARTS));
            starts.push(receipt);
        }
        Ok(())
    }

    fn distrust(&mut self, distrust: Distrust) {
        let NodeState { snapshot, distrusted, .. } = &mut self.state;
        snapshot.distrust(&distrust);
        if distrusted.size() >= REMEMBERED_DISTRUSTS {
            let is_in_force = |it: &&Distrust| snapshot.is_for_tags(it).is_some();
            *distrusted = distrusted.iter().filter(is_in_force).cloned().collect();
        }
        distrusted.insert_mut(distrust);
    }

    fn collect_responses(
        &mut self,
        chain: &mut blake3::Hasher,
        wanted: Option<Ticket>,
    ) -> Option<Response> {
        let mut found = None;
        for (ticket, response) in self.responses.try_iter() {
            let status = Status::of(&response);
            bincode::encode_into_std_write((ticket.0, status.without_error_code()), chain, CONFIG)
                .expect("a hasher takes any bytes");
            self.state.calls.finish(ticket.0, status);
            if Some(ticket) == wanted {
                found = Some(response);
            } else {
                self.state.late_response_height = self.state.height + 1;
            }
        }
        found
    }
}

fn retry<T>(witness: &mut impl Witness, step: impl Fn() -> Result<T, Error>) -> Result<T, Error> {
    loop {
        match step() {
            Err(fault) if witness.should_retry(&fault) => {}
            result => return result,
        }
    }
}

#[cfg(test)]
mod tests;
