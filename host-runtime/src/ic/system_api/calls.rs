//! Putting a call to another canister together.

use std::collections::HashMap;

use candid::Principal;

use super::api::{Api, Result};
use super::cycles::join;
use super::execution::Execution;
use crate::ic::state::Closure;
use crate::limits::{
    ARGUMENT_BYTES, CALL_BYTES_PER_MESSAGE, CALL_TIMEOUT_SECONDS, METHOD_NAME_BYTES,
    OPEN_CALLS_PER_PAIR, REQUEST_BYTES,
};
use crate::message::RejectCode;
use crate::protocol::Feature;

#[derive(Clone)]
pub struct OutgoingCall {
    pub callee: Principal,
    pub method: String,
    pub arg: Vec<u8>,
    pub cycles: u128,
    pub timeout_seconds: Option<u64>,
    pub on_reply: Closure,
    pub on_reject: Closure,
    pub on_cleanup: Option<Closure>,
}

impl Api<'_> {
    fn draft(&mut self) -> Result<&mut OutgoingCall> {
        if self.execution().draft.is_none() {
            return Err(self.misuse("no call is under construction"));
        }
        Ok(self.execution().draft.as_mut().expect("it was just there"))
    }

    #[expect(clippy::too_many_arguments, reason = "the System API's own signature")]
    pub fn call_new(
        &mut self,
        callee: u64,
        callee_size: u64,
        name: u64,
        name_size: u64,
        reply_fun: u64,
        reply_env: u64,
        reject_fun: u64,
        reject_env: u64,
    ) -> Result {
        let draft = OutgoingCall {
            callee: self.principal(callee, callee_size)?,
            method: self.text((name, name_size), METHOD_NAME_BYTES, "the method's name")?,
            arg: Vec::new(),
            cycles: 0,
            timeout_seconds: None,
            on_reply: Closure { function: reply_fun, env: reply_env },
            on_reject: Closure { function: reject_fun, env: reject_env },
            on_cleanup: None,
        };
        let execution = self.execution();
        execution.discard_draft();
        execution.draft = Some(draft);
        Ok(())
    }

    pub fn call_on_cleanup(&mut self, function: u64, env: u64) -> Result {
        match self.draft()?.on_cleanup.replace(Closure { function, env }) {
            Some(_) => Err(self.misuse("the call has a cleanup already")),
            None => Ok(()),
        }
    }

    pub fn call_data_append(&mut self, src: u64, size: u64) -> Result {
        let total = size.saturating_add(self.draft()?.arg.len() as u64);
        let limit = match self.input().protocol.has(Feature::CallLimits) {
            true => REQUEST_BYTES - self.draft()?.method.len(),
            false => ARGUMENT_BYTES,
        };
        self.at_most(limit, "the argument", total)?;
        let (bytes, execution) = self.heap(src, size)?;
        if let Some(draft) = &mut execution.draft {
            draft.arg.extend_from_slice(bytes);
        }
        Ok(())
    }

    pub fn call_with_best_effort_response(&mut self, seconds: u64) -> Result {
        match self.draft()?.timeout_seconds.replace(seconds.min(CALL_TIMEOUT_SECONDS)) {
            Some(_) => Err(self.misuse("the call has a timeout already")),
            None => Ok(()),
        }
    }

    pub fn call_cycles_add(&mut self, amount: u64) -> Result {
        self.call_cycles_add128(0, amount)
    }

    pub fn call_cycles_add128(&mut self, high: u64, low: u64) -> Result {
        let (amount, balance) = (join(high, low), self.output().balance);
        let Some(left) = balance.checked_sub(amount) else {
            return Err(
                self.misuse(format_args!("{amount} cycles are more than the balance of {balance}"))
            );
        };
        let draft = self.draft()?;
        draft.cycles = draft.cycles.saturating_add(amount);
        self.output().balance = left;
        Ok(())
    }

    pub fn call_perform(&mut self) -> Result<u64> {
        let draft = self.draft()?;
        let (callee, bytes) = (draft.callee, (draft.method.len() + draft.arg.len()) as u64);
        let execution = self.execution();
        if execution.output.calls.len() == execution.input.call_slots
            || execution.call_bytes + bytes > CALL_BYTES_PER_MESSAGE
            || !execution.take_place_in_queue(callee)
        {
            execution.discard_draft();
            return Ok(RejectCode::SysTransient.number().into());
        }
        execution.call_bytes += bytes;
        execution.output.calls.extend(execution.draft.take());
        Ok(0)
    }
}

impl Execution {
    /// Counts one more open call to `callee`. Returns false if its queue is full.
    fn take_place_in_queue(&mut self, callee: Principal) -> bool {
        let Self { input, output, open_calls, .. } = self;
        // A query's calls do not go through the canister's queues.
        let waiting = input.context.is_replicated().then_some(&input.canister.callbacks);
        let earlier = waiting.map_or(input.unsent_callees.len(), |callbacks| callbacks.size());
        if earlier + output.calls.len() < OPEN_CALLS_PER_PAIR {
            return true;
        }
        let counts = open_calls.get_or_insert_with(|| {
            let waiting = waiting.into_iter().flatten().filter_map(|(_, callback)| callback.callee);
            let performed = output.calls.iter().map(|call| call.callee);
            let mut counts = HashMap::new();
            for callee in waiting.chain(performed).chain(input.unsent_callees.iter().copied()) {
                *counts.entry(callee).or_default() += 1;
            }
            counts
        });
        let count = counts.entry(callee).or_default();
        let has_room = *count < OPEN_CALLS_PER_PAIR;
        *count += usize::from(has_room);
        has_room
    }
}
