//! One run of one entry point: what it is given, and what it has done so far.

use std::sync::Arc;

use candid::Principal;
use replica_cache::Time;

use super::log::LogBuffer;
use super::{OutgoingCall, Ranges};
use crate::certificate;
use crate::ic0::{Context, Inputs, Read};
use crate::limits;
use crate::memory::StableMemory;
use crate::message::{Reject, Response};
use crate::state::{Canister, Rules};

pub struct Execution {
    pub context: Context,
    /// As it was when the execution began.
    pub canister: Arc<Canister>,
    pub root_key: Arc<certificate::RootKey>,
    pub time: Time,
    pub caller: Principal,
    /// The argument, or in a callback the reply.
    pub arg: Vec<u8>,
    /// In a reject callback and its cleanup.
    pub reject: Option<Reject>,
    /// In `inspect_message`.
    pub method: String,
    pub deadline: u64,
    pub refunded: u128,
    pub has_certificate: bool,
    pub instruction_limit: u64,
    /// The replica's. No one execution may take more either.
    pub memory_limit: u64,
    /// What earlier messages of the same call context have used.
    pub earlier_instructions: u64,
    /// How many calls it may make.
    pub call_slots: usize,

    pub may_respond: bool,
    pub response: Option<Response>,
    pub(super) reply: Vec<u8>,
    pub accepted: bool,
    pub balance: u128,
    /// The cycles that came with the call and are not accepted yet.
    pub available: u128,
    pub calls: Vec<OutgoingCall>,
    pub(super) draft: Option<OutgoingCall>,
    pub timer: u64,
    pub certified_data: Option<Vec<u8>>,
    /// A copy, from the first change on.
    pub stable: Option<StableMemory>,
    pub stable_pages_written: u64,
    pub log: LogBuffer,

    /// What System API calls have cost that is not yet taken from the fuel.
    pub unbilled: u64,
    /// Set at the end.
    pub instructions: u64,
    pub inputs: Inputs,
    pub ranges: Ranges,
    /// Where each input was read, if that is wanted.
    pub trace: Option<Vec<Read>>,
}

impl Execution {
    pub fn new(
        rules: &Rules,
        root_key: &Arc<certificate::RootKey>,
        is_logged: bool,
        canister: &Arc<Canister>,
        context: Context,
        time: Time,
        caller: Principal,
    ) -> Self {
        let instruction_limit = match context {
            Context::INIT | Context::PRE_UPGRADE | Context::START => limits::INSTALL_INSTRUCTIONS,
            Context::INSPECT => limits::INSPECT_INSTRUCTIONS,
            Context::REPLICATED_QUERY => limits::QUERY_INSTRUCTIONS,
            _ if context.is_replicated() => limits::UPDATE_INSTRUCTIONS,
            _ => limits::QUERY_INSTRUCTIONS,
        };
        Self {
            context,
            canister: Arc::clone(canister),
            root_key: Arc::clone(root_key),
            time,
            caller,
            arg: Vec::new(),
            reject: None,
            method: String::new(),
            deadline: 0,
            refunded: 0,
            has_certificate: false,
            instruction_limit: instruction_limit.min(rules.instruction_limit),
            memory_limit: rules.memory_limit,
            earlier_instructions: 0,
            call_slots: 0,
            may_respond: false,
            response: None,
            reply: Vec::new(),
            accepted: false,
            balance: canister.balance,
            available: 0,
            calls: Vec::new(),
            draft: None,
            timer: canister.timer,
            certified_data: None,
            stable: None,
            stable_pages_written: 0,
            log: LogBuffer::new(is_logged),
            unbilled: 0,
            instructions: 0,
            inputs: Inputs::default(),
            ranges: Ranges::exact(),
            trace: None,
        }
    }

    /// Hands a callback the response that it is for.
    pub fn receive(&mut self, response: Response) {
        match response.0 {
            Ok(reply) => self.arg = reply.into(),
            Err(reject) => self.reject = Some(reject),
        }
    }

    /// Whether a later message will run on the memory that this one leaves.
    pub fn keeps_memory(&self) -> bool {
        match self.context {
            Context::REPLICATED_QUERY | Context::QUERY | Context::INSPECT => false,
            Context::COMPOSITE_QUERY => self.response.is_none() && !self.calls.is_empty(),
            context if context.is_in_composite_query() => self.response.is_none(),
            _ => true,
        }
    }

    /// Drops a call that was never performed, and takes its cycles back.
    pub fn discard_draft(&mut self) {
        if let Some(draft) = self.draft.take() {
            self.balance = self.balance.saturating_add(draft.cycles);
        }
    }

    #[inline]
    pub fn stable(&self) -> &StableMemory {
        self.stable.as_ref().unwrap_or(&self.canister.image.stable)
    }

    pub(super) fn stable_mut(&mut self) -> &mut StableMemory {
        self.stable.get_or_insert_with(|| self.canister.image.stable.clone())
    }
}
