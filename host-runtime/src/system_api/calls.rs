//! Putting a call to another canister together.

use candid::Principal;

use super::api::{Api, Result};
use super::cycles::join;
use crate::limits::{ARGUMENT_BYTES, CALL_TIMEOUT_SECONDS, METHOD_NAME_BYTES};
use crate::message::RejectCode;
use crate::state::Closure;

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
        self.at_most(ARGUMENT_BYTES, "the argument", total)?;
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
        self.draft()?;
        let execution = self.execution();
        if execution.output.calls.len() == execution.input.call_slots {
            execution.discard_draft();
            return Ok(RejectCode::SysTransient.number().into());
        }
        execution.output.calls.extend(execution.draft.take());
        Ok(0)
    }
}
