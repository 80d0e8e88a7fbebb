//! One run of one entry point: what it is given, and what it has done so far.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use candid::Principal;
use replica_cache::Time;
use wasm_tracking::{Footprint, Obstacle, Ranges, Space};

use super::OutgoingCall;
use super::log::LogBuffer;
use super::stable::TouchedPages;
use crate::engine::compiler::Build;
use crate::engine::memory::{PAGE_BYTES, Share, StableMemory};
use crate::ic::certificate::RootKey;
use crate::ic::ic0::{Context, Inputs, Pin, Read};
use crate::ic::program::{ScratchBuild, ScratchSetup};
use crate::ic::state::{Canister, Rules};
use crate::limits;
use crate::message::{Reject, Response};
use crate::protocol::Protocol;

/// What an execution is given. None of it changes while the canister runs.
#[derive(Clone)]
pub struct ExecutionInput {
    pub context: Context,
    /// The canister as it was when the execution began.
    pub canister: Arc<Canister>,
    pub root_key: Arc<RootKey>,
    pub time: Time,
    pub caller: Principal,
    /// The argument, or in a callback the reply.
    pub arg: Vec<u8>,
    /// Set in a reject callback and in its cleanup.
    pub reject: Option<Reject>,
    /// Set in `inspect_message`.
    pub method: String,
    pub deadline: Option<Time>,
    /// The cycles that came with the call, less those that earlier messages accepted.
    pub attached: u128,
    pub refunded: u128,
    pub has_certificate: bool,
    /// Whether the call still waits for its response.
    pub may_respond: bool,
    pub instruction_limit: u64,
    /// The most that the canister may hold, which also bounds each execution.
    pub memory_limit: u64,
    /// Growing the heap past this size ends a slice, as running out of instructions does.
    pub slice_heap_bytes: u64,
    /// Its part of the memory that running executions share.
    pub share: Option<Arc<Share>>,
    /// The instructions that earlier messages of the same call context have used.
    pub earlier_instructions: u64,
    /// How many calls the execution may make.
    pub call_slots: usize,
    /// The callees of a composite query's calls that are still to be sent.
    pub unsent_callees: Vec<Principal>,
    pub protocol: Protocol,
    pub anonymous_may_control: bool,
    /// Whether anybody listens to what the canister prints.
    pub is_logged: bool,
    /// How much work the probes may spend to find the times and balances for which the execution
    /// would go the same way. With none, each read is exact.
    pub probe_work: u32,
    /// Whether they may find ranges within which its count of instructions differs.
    pub follows_big_numbers: bool,
    /// Another build of the program, to run on in place of the main one.
    pub build: Option<Arc<Build>>,
    /// Set if that is the scratch build.
    pub scratch: Option<Arc<ScratchSetup>>,
    /// Where in the heap to find out which words it changes.
    pub compared: Option<Arc<[Range<u64>]>>,
    /// Whether to find out which functions it enters.
    pub lists_entered: bool,
    /// Set if it runs on the build that notes outcomes.
    pub lists_outcomes: bool,
    /// Whether to record the call stack of each read.
    pub is_traced: bool,
}

/// What an execution has done so far.
#[derive(Clone, Default)]
pub struct ExecutionOutput {
    pub response: Option<Response>,
    /// Whether `inspect_message` has accepted the call.
    pub accepted: bool,
    pub balance: u128,
    /// The attached cycles that are not accepted yet.
    pub available: u128,
    pub calls: Vec<OutgoingCall>,
    pub timer: Option<Time>,
    pub certified_data: Option<Vec<u8>>,
    pub stable_pages_written: u64,
    pub log: LogBuffer,
    /// Set when the execution ends.
    pub instructions: u64,
    pub inputs_read: Inputs,
    pub ranges: Ranges,
    pub trace: Vec<Read>,
    /// In a traced execution, the last pin that narrowed the range of times.
    pub pin: Option<Pin>,
    /// Whether it stopped at a function that the shadow build has no code for. It then counts for nothing.
    pub has_lacked_code: bool,
    /// If it was asked for: whether it entered each function that the module defines.
    pub entered: Vec<bool>,
    pub outcomes: Option<Vec<u32>>,
    pub changed_words: Vec<u64>,
    /// What a scratch execution has read of the state.
    pub footprint: Option<Footprint>,
    pub obstacle: Option<Obstacle>,
    pub has_read_argument: bool,
}

pub struct Execution {
    pub input: ExecutionInput,
    pub output: ExecutionOutput,
    /// The reply and the call that the canister is putting together.
    pub(super) reply: Vec<u8>,
    pub(super) draft: Option<OutgoingCall>,
    /// The bytes of the calls that it has performed.
    pub(super) call_bytes: u64,
    /// The open calls to each callee. They are counted only once there are enough to fill a queue.
    pub(super) open_calls: Option<HashMap<Principal, usize>>,
    /// The pages of stable memory that it has touched, if there are more than it may touch.
    pub(super) stable_pages_touched: TouchedPages,
    /// A copy of the stable memory, made at its first change.
    stable: Option<StableMemory>,
    /// The cost of System API calls that has not been taken from the fuel yet.
    pub unbilled: u64,
    pub(super) heap_bytes: u64,
}

impl ExecutionInput {
    pub fn new(
        rules: &Rules,
        root_key: &Arc<RootKey>,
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
            deadline: None,
            attached: 0,
            refunded: 0,
            has_certificate: false,
            may_respond: false,
            instruction_limit: instruction_limit.min(rules.instruction_limit),
            memory_limit: rules.execution_memory(),
            slice_heap_bytes: u64::MAX,
            share: None,
            earlier_instructions: 0,
            call_slots: 0,
            unsent_callees: Vec::new(),
            protocol: rules.protocol,
            anonymous_may_control: rules.anonymous_may_control,
            is_logged: false,
            probe_work: 0,
            follows_big_numbers: false,
            build: None,
            scratch: None,
            compared: None,
            lists_entered: false,
            lists_outcomes: false,
            is_traced: false,
        }
    }

    /// The same, for a scratch execution.
    pub fn on_scratch(self, build: &ScratchBuild) -> Self {
        let (build, scratch) = (Some(Arc::clone(&build.build)), Some(Arc::clone(&build.setup)));
        Self { build, scratch, probe_work: 0, ..self }
    }

    /// Hands a callback the response that it is for.
    pub fn receive(&mut self, response: Response) {
        match response.0 {
            Ok(reply) => self.arg = reply.to_vec(),
            Err(reject) => self.reject = Some(reject),
        }
    }
}

impl Execution {
    pub fn new(input: ExecutionInput) -> Self {
        let output = ExecutionOutput {
            balance: input.canister.balance,
            available: input.attached,
            timer: input.canister.timer,
            log: LogBuffer::new(input.is_logged || input.context.is_replicated()),
            footprint: input.scratch.as_ref().map(|_| Footprint::default()),
            ..ExecutionOutput::default()
        };
        let heap_bytes = input.canister.image.heap_bytes;
        Self {
            input,
            output,
            reply: Vec::new(),
            draft: None,
            call_bytes: 0,
            open_calls: None,
            stable_pages_touched: TouchedPages::default(),
            stable: None,
            unbilled: 0,
            heap_bytes,
        }
    }

    /// Waits until there is room for its whole heap, for the stable memory that it has written, and
    /// for `more` bytes.
    #[inline]
    pub fn wait_for_memory(&self, more: u64) {
        if let Some(share) = &self.input.share {
            let stable_bytes = self.output.stable_pages_written * PAGE_BYTES as u64;
            share.cover(self.heap_bytes + stable_bytes + more);
        }
    }

    #[inline]
    pub(super) fn note_read(&mut self, space: Space, start: u64, length: u64) {
        if let Some(footprint) = &mut self.output.footprint {
            footprint.add(space, start, length, 0);
        }
    }

    pub fn may_respond(&self) -> bool {
        self.input.may_respond && self.output.response.is_none()
    }

    /// Whether a later message will run on the memory that this one leaves.
    pub fn keeps_memory(&self) -> bool {
        match self.input.context {
            Context::REPLICATED_QUERY | Context::QUERY | Context::INSPECT => false,
            Context::COMPOSITE_QUERY => {
                self.output.response.is_none() && !self.output.calls.is_empty()
            }
            context if context.is_in_composite_query() => self.output.response.is_none(),
            _ => true,
        }
    }

    /// Drops a call that was never performed, and takes its cycles back.
    pub fn discard_draft(&mut self) {
        if let Some(draft) = self.draft.take() {
            self.output.balance = self.output.balance.saturating_add(draft.cycles);
        }
    }

    #[inline]
    pub fn stable(&self) -> &StableMemory {
        self.stable.as_ref().unwrap_or(&self.input.canister.image.stable)
    }

    pub(super) fn stable_mut(&mut self) -> &mut StableMemory {
        self.stable.get_or_insert_with(|| self.input.canister.image.stable.clone())
    }
}
