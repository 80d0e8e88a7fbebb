//! One canister's part in a query: its method, and for a composite query the callbacks.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::sync::Arc;

use candid::Principal;
use replica_cache::{Cost, Cycles, Key, Reads, Time, Tracking};

use super::{Abort, CERTIFICATE_TAG, Query};
use crate::caching::following::Attempt;
use crate::caching::read_sets::Target;
use crate::engine::memory::PAGE_BYTES;
use crate::ic::certificate;
use crate::ic::ic0::{Context, Input, MAX_READS, Read, Trap};
use crate::ic::instances::{EntryPoint, Finished};
use crate::ic::module::{Export, MethodKind};
use crate::ic::state::{Canister, Code};
use crate::ic::step::management;
use crate::ic::system_api::{ExecutionInput, ExecutionOutput, OutgoingCall};
use crate::ic::tags::{self, DeclaredTags, TagName, TagSlot};
use crate::limits;
use crate::message::{Reject, Response, key_context};
use crate::protocol::Feature;

/// The IC charges a hundredth of a query's instructions for each sub-call that reaches a method.
const SUB_CALLS_PER_LIMIT: u64 = 100;
/// In instructions. It bounds the number of calls that the IC does not charge for.
const MIN_SUB_CALL_COST: u64 = 1_000_000;
/// For each page that is held for a later callback. It bounds the memory of a graph.
const HELD_PAGE_COST: u64 = 10_000;
/// The steps of work that the probes may take in one message. One query can run thousands of
/// messages, so only its first gets more.
const PROBE_WORK: u32 = 100_000;
const DIRECT_WORK_FACTOR: u32 = 10;

pub struct QueryCall<'a, 'r> {
    query: &'a Query<'a>,
    key: Key<'a>,
    reads: &'a mut Reads<'r>,
    budget: Cost,
    /// With the changes of earlier messages, which only this call sees.
    canister: Cow<'a, Arc<Canister>>,
    code: &'a Code,
    attempt: Attempt<'a>,
    own_instructions: u64,
    held_pages: u64,
    unsent: VecDeque<OutgoingCall>,
    response: Option<Response>,
    /// It read something that changes with every update, whatever the tags say.
    defies_tags: bool,
}

impl<'a, 'r> QueryCall<'a, 'r> {
    pub fn new(
        query: &'a Query<'a>,
        key: Key<'a>,
        reads: &'a mut Reads<'r>,
        budget: Cost,
        canister: &'a Arc<Canister>,
        code: &'a Code,
        export: Export,
    ) -> Self {
        let Query { runtime, following, trace, .. } = *query;
        let is_inspection = trace.is_some() && runtime.tracking == Tracking::Full;
        let attempt =
            Attempt::new(following, is_inspection, runtime, canister.id, &code.program, export);
        let (canister, unsent) = (Cow::Borrowed(canister), VecDeque::new());
        Self {
            query,
            key,
            reads,
            budget,
            canister,
            code,
            attempt,
            own_instructions: 0,
            held_pages: 0,
            unsent,
            response: None,
            defies_tags: false,
        }
    }

    pub fn run(
        &mut self,
        method: &str,
        kind: MethodKind,
        export: Export,
    ) -> Result<Response, Abort> {
        let is_direct = !key_context::is_sub_call(self.key.context());
        let context =
            if kind == MethodKind::Query { Context::QUERY } else { Context::COMPOSITE_QUERY };
        let mut first = self.input(context);
        first.has_certificate = self.certified() == Some(self.key.receiver());
        first.probe_work *= if is_direct { DIRECT_WORK_FACTOR } else { 1 };
        // A caller's budget, and the memory that a callback gets, would show the path that they take.
        first.follows_big_numbers = is_direct && kind == MethodKind::Query;
        let (runtime, program, arg) = (self.query.runtime, &self.code.program, self.key.payload());
        let input = || ExecutionInput { arg: arg.to_vec(), ..first.clone() };
        let run_plainly = |input: &dyn Fn() -> ExecutionInput| self.attempt.run_method(input);
        let finished = match self.query.read_sets {
            None => run_plainly(&input)?,
            Some(read_sets) => {
                let has_tags =
                    self.trusted_tags(method).is_some_and(|it| it.declares_query(method));
                let target = Target {
                    read_sets,
                    runtime,
                    canister: &self.canister,
                    program,
                    method,
                    export,
                };
                target.run(self.reads, has_tags, input, run_plainly)?
            }
        };
        let trap = self.settle(finished)?;
        self.run_calls(trap).map_err(|abort| match abort {
            Abort::Instructions => Abort::GraphInstructions,
            abort => abort,
        })
    }

    /// Sends the calls and runs their callbacks, until one of those responds.
    fn run_calls(&mut self, mut trap: Option<Trap>) -> Result<Response, Abort> {
        while self.response.is_none()
            && let Some(call) = self.unsent.pop_front()
        {
            let response = self.send(&call)?;
            let (context, callback) = match response.reply() {
                Ok(_) => (Context::COMPOSITE_REPLY, call.on_reply),
                Err(_) => (Context::COMPOSITE_REJECT, call.on_reject),
            };
            let mut input = self.input(context);
            input.receive(response);
            trap = self.step(EntryPoint::Callback(callback), input)?;
            if let Some(cleanup) = call.on_cleanup.filter(|_| trap.is_some()) {
                self.step(EntryPoint::Callback(cleanup), self.input(Context::COMPOSITE_CLEANUP))?;
            }
        }
        let id = self.canister.id;
        let silence =
            || trap.map_or_else(|| Reject::no_response(id), |trap| trap.reject(id)).into();
        Ok(self.response.take().unwrap_or_else(silence))
    }

    fn instructions_left(&self) -> u64 {
        self.budget.work - self.reads.cost().work
    }

    fn charge(&mut self, instructions: u64) -> Result<(), Abort> {
        self.reads.charge(instructions);
        if self.reads.cost().work <= self.budget.work { Ok(()) } else { Err(Abort::Instructions) }
    }

    fn input(&self, context: Context) -> ExecutionInput {
        let Query { runtime, state, trace, share, .. } = self.query;
        let caller = Principal::from_slice(self.key.source());
        let mut input = runtime.input(&self.canister, context, state, caller);
        input.instruction_limit = self.instructions_left();
        input.earlier_instructions = self.own_instructions;
        input.call_slots = limits::OPEN_CALLS - self.unsent.len();
        input.unsent_callees = self.unsent.iter().map(|call| call.callee).collect();
        input.may_respond = true;
        input.share = Some(Arc::clone(share));
        input.is_traced = trace.is_some();
        input.probe_work = if self.attempt.is_due { PROBE_WORK } else { 0 };
        input
    }

    /// Runs one message, and returns its trap.
    fn step(&mut self, entry: EntryPoint, input: ExecutionInput) -> Result<Option<Trap>, Abort> {
        self.settle(self.query.runtime.run(&self.code.program, entry, input)?)
    }

    /// Takes over what a message has read, cost and left behind, and returns its trap.
    fn settle(&mut self, finished: Finished) -> Result<Option<Trap>, Abort> {
        let Finished { mut output, result, new_pages } = finished;
        self.attempt.note_message(&output);
        self.record_reads(&mut output);
        self.own_instructions += output.instructions;
        self.charge(output.instructions)?;
        match result {
            Err(Trap::InstructionLimit(_)) => return Err(Abort::Instructions),
            Err(trap) => return Ok(Some(trap)),
            Ok(None) => {}
            Ok(Some(image)) => {
                let pages = new_pages + output.stable_pages_written;
                self.charge(pages * HELD_PAGE_COST)?;
                self.query.share.hold(pages * PAGE_BYTES as u64);
                self.held_pages += new_pages;
                Arc::make_mut(self.canister.to_mut()).image = image;
            }
        }
        self.response = output.response;
        self.unsent.extend(output.calls);
        Ok(None)
    }

    fn record_reads(&mut self, output: &mut ExecutionOutput) {
        let ExecutionOutput { inputs_read: inputs, ranges, .. } = output;
        if inputs.contains(Input::Caller) {
            self.reads.source();
        }
        if inputs.contains(Input::Time) {
            self.reads.time_within(|now| {
                let (first, last) = ranges.times(now.0).into_inner();
                Time(first)..=Time(last)
            });
        }
        if inputs.contains(Input::Balance) {
            self.reads.balance_within(|now| {
                let range = ranges.balances(now.0);
                Cycles(*range.start())..=Cycles(*range.end())
            });
        }
        if inputs.contains(Input::Certificate) {
            self.reads.time_rounded(certificate::PERIOD);
            self.reads.tag(CERTIFICATE_TAG);
        }
        self.defies_tags |= [Input::Certificate, Input::Version, Input::Counter]
            .into_iter()
            .any(|it| inputs.contains(it));
        if let Some(trace) = self.query.trace {
            let mut trace = trace.borrow_mut();
            let room = MAX_READS - trace.len();
            let is_short = output.ranges.is_time_pinned() || output.ranges.has_given_up();
            trace.extend(output.trace.drain(..).take(room).map(|read| Read {
                pin: output.pin.clone().filter(|_| is_short && read.input == Input::Time),
                ..read
            }));
        }
    }

    fn send(&mut self, call: &OutgoingCall) -> Result<Response, Abort> {
        // The price depends on the callee, which only the call itself records.
        self.charge(self.price_of(call)).inspect_err(|_| self.reads.do_not_store())?;
        let left = Cost::new(self.instructions_left(), self.budget.depth);
        let (query, id, certified) = (self.query, self.canister.id, self.certified_below(call));
        let (context, may_read_certificate) =
            (key_context::of_sub_call(certified), certified.is_some());
        let key = Key::new(id.as_slice(), call.callee.as_slice(), &call.method, &call.arg)
            .with_context(&context);
        let execute = |reads: &mut Reads<'_>, budget| {
            Ok((query.execute_within(budget, key, reads)?, reads.cost().work))
        };
        let answer =
            self.reads.recorder().sub_call(query.sub_calls, key, &query.view(), left, execute);
        // What the callee read before it ran out is lost.
        if answer.is_err() && may_read_certificate {
            self.reads.tag(CERTIFICATE_TAG);
        }
        answer.map(|answer| Response::clone(&answer))
    }

    /// The IC's price for a sub-call, or what it costs this host if that is more.
    fn price_of(&self, call: &OutgoingCall) -> u64 {
        // If the call comes back to this canister, its instance drops the held pages and gets them again.
        let swapping = 2 * self.held_pages * limits::PAGE_COST;
        let own = MIN_SUB_CALL_COST + swapping + tags::decoding_cost(&call.arg);
        let has_price = self.query.state.rules.protocol.has(Feature::SubCallPrice);
        match has_price && self.reaches_method(call) {
            true => own.max(self.query.instruction_limit() / SUB_CALLS_PER_LIMIT),
            false => own,
        }
    }

    fn reaches_method(&self, call: &OutgoingCall) -> bool {
        if call.callee == Principal::management_canister() {
            use management::Method;
            return matches!(Method::named(&call.method), Some(Method::Status | Method::FetchLogs));
        }
        let code = self.query.state.get(call.callee).and_then(|callee| callee.running_code().ok());
        let method = code.and_then(|code| code.program.module.method(&call.method));
        method.is_some_and(|(kind, _)| kind != MethodKind::Update)
    }

    fn certified(&self) -> Option<&[u8]> {
        key_context::certified(self.key.context(), self.key.receiver())
    }

    /// The canister with a certificate, if that can matter to this call. Where it cannot, queries
    /// that were sent to different canisters share the call's entry.
    fn certified_below(&self, call: &OutgoingCall) -> Option<&[u8]> {
        let certified = self.certified()?;
        let module = &self.code.program.module;
        if certified == self.key.receiver() && !module.may_look_for_certificate() {
            return None;
        }
        let callee = self.query.state.get(call.callee)?.code.as_ref()?;
        let (kind, _) = callee.program.module.method(&call.method)?;
        (certified == call.callee.as_slice() || kind == MethodKind::CompositeQuery)
            .then_some(certified)
    }

    pub fn settle_following(&self) {
        self.attempt.finish(self.own_instructions, self.reads);
    }

    fn trusted_tags(&self, method: &str) -> Option<&'a DeclaredTags> {
        let distrusted = &self.query.runtime.distrusted;
        self.code
            .tags
            .as_ref()
            .filter(|tags| !distrusted.contains(self.canister.id, tags.identity, method))
    }

    /// Lets the answer outlive updates, if the canister's author has said which.
    pub fn read_declared_tags(&mut self, method: &str) {
        let is_covered = !self.defies_tags && self.query.runtime.tracking >= Tracking::Environment;
        let Some(declared) = self.trusted_tags(method).filter(|_| is_covered) else { return };
        let caller = Principal::from_slice(self.key.source());
        let Some(provided) = declared.provided(method, caller, self.key.payload()) else { return };
        if provided.names_caller {
            self.reads.source();
        }
        let slots = provided.tags.iter().map(|tag| TagSlot::of(tag));
        for slot in slots.chain(provided.tags.is_empty().then_some(TagSlot::UNNAMED)) {
            self.reads.tag(&TagName::Declared(self.key.receiver(), slot).to_bytes());
        }
        self.reads.trust_tags();
    }
}
