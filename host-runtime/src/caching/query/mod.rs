//! Executes a query on a snapshot, and tells the cache what it read.

mod call;

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::sync::Arc;

use candid::Principal;
use replica_cache::{Answer, Cache, Cost, Key, OverBudget, Reads, Tracking, Value};

use self::call::QueryCall;
use crate::caching::following::Following;
use crate::caching::read_sets::{ReadSets, StateView};
use crate::engine::memory::Share;
use crate::ic::ic0::{Read, Trap};
use crate::ic::module::MethodKind;
use crate::ic::runtime::Runtime;
use crate::ic::state::State;
use crate::ic::step::management;
use crate::ic::tags::TagName;
use crate::limits;
use crate::message::{Error, ErrorCode, Reject, Response, check_argument, key_context};

/// Marks the answers that read the data certificate. It is no [`TagName`], so it never has a version,
/// and it ends no entry.
const CERTIFICATE_TAG: &[u8] = b"certificate";

/// Whether the query that gave this answer, or one that it called, looked at the data certificate.
pub fn read_certificate(answer: &Answer<Response>) -> bool {
    answer.has_read_tag(CERTIFICATE_TAG)
}

/// Ends the whole call graph. No canister sees it, so it does not matter which one ran out.
enum Abort {
    Instructions,
    /// The same, after the first message.
    GraphInstructions,
    Depth,
    Fault(Error),
}

impl From<Error> for Abort {
    fn from(fault: Error) -> Self {
        Self::Fault(fault)
    }
}

impl From<OverBudget> for Abort {
    fn from(over: OverBudget) -> Self {
        match over {
            OverBudget::Work => Self::Instructions,
            OverBudget::Depth => Self::Depth,
        }
    }
}

pub struct Query<'a> {
    runtime: &'a Runtime,
    state: &'a State,
    read_sets: Option<&'a Arc<ReadSets>>,
    following: Option<&'a Following>,
    sub_calls: Option<&'a Cache<Response>>,
    trace: Option<&'a RefCell<Vec<Read>>>,
    share: Arc<Share>,
    methods: Option<&'a RefCell<BTreeSet<(Principal, String)>>>,
}

impl<'a> Query<'a> {
    /// At [`Tracking::Full`], sub-calls go through `cache`.
    pub fn new(runtime: &'a Runtime, state: &'a State, cache: Option<&'a Cache<Response>>) -> Self {
        Self {
            runtime,
            state,
            sub_calls: cache.filter(|_| runtime.tracking == Tracking::Full),
            read_sets: None,
            following: None,
            trace: None,
            methods: None,
            share: runtime.query_memory.share(),
        }
    }

    /// Gives entries read sets, if `reads` has a use for those.
    pub fn recording(self, read_sets: Option<&'a Arc<ReadSets>>, reads: &Reads<'_>) -> Self {
        Self { read_sets: read_sets.filter(|_| reads.wants_read_set()), ..self }
    }

    /// Gives entries ranges of times. Without this, only an inspection follows the time.
    pub fn following(self, following: Option<&'a Following>) -> Self {
        Self { following, ..self }
    }

    fn view(&self) -> StateView<'a> {
        StateView { state: self.state, runtime: self.runtime, read_sets: self.read_sets }
    }

    /// Collects where each input is read.
    pub fn traced(self, trace: &'a RefCell<Vec<Read>>) -> Self {
        Self { trace: Some(trace), ..self }
    }

    /// Collects each canister and method that runs.
    pub fn listing_methods(self, methods: &'a RefCell<BTreeSet<(Principal, String)>>) -> Self {
        Self { methods: Some(methods), ..self }
    }

    /// Executes a query that no cache is to see.
    pub fn execute_uncached(&self, key: Key<'_>) -> Result<Answer<Response>, Error> {
        Answer::uncached(key, self.state, |reads| self.execute(key, reads))
    }

    pub fn execute(&self, key: Key<'_>, reads: &mut Reads<'_>) -> Result<Response, Error> {
        for name in key_context::tags(key.context()) {
            reads.tag(&TagName::Embedder(name).to_bytes());
        }
        let limit = self.instruction_limit();
        let id = Principal::from_slice(key.receiver());
        let reject = match self.execute_within(Cost::new(limit, limits::QUERY_DEPTH), key, reads) {
            Ok(response) => {
                // On another state the callees may cost more, though their read sets hold.
                let Cost { work, depth, .. } = reads.cost();
                if self.read_sets.is_some() && depth > 0 && work > limit - limit / 8 {
                    reads.do_not_store();
                }
                return Ok(response);
            }
            Err(Abort::Fault(fault)) => return Err(fault),
            Err(Abort::Instructions) => Trap::InstructionLimit(limit).reject(id),
            Err(Abort::GraphInstructions) if self.read_sets.is_some() => {
                return self.execute_plainly(key, reads);
            }
            Err(Abort::GraphInstructions) => Reject::new(
                ErrorCode::CALL_GRAPH_INSTRUCTION_LIMIT,
                Trap::InstructionLimit(limit).reject(id).message(),
            ),
            Err(Abort::Depth) => Reject::new(
                ErrorCode::CALL_GRAPH_TOO_DEEP,
                format!(
                    "Canister {id} exceeded the limit of {} nested calls in a composite query",
                    limits::QUERY_DEPTH
                ),
            ),
        };
        // An update that keeps a callee's answer may still change its cost, and so this reject.
        if reads.cost().depth > 0 {
            reads.do_not_store();
        }
        Ok(reject.into())
    }

    /// A callee's answer that rests on a read set has the cost of another execution. So only a graph
    /// without those shows whether the instructions run out.
    #[cold]
    fn execute_plainly(&self, key: Key<'_>, reads: &mut Reads<'_>) -> Result<Response, Error> {
        reads.do_not_store();
        let (runtime, share) = (&self.runtime.silent(), Arc::clone(&self.share));
        let answer =
            Query { share, ..Query::new(runtime, self.state, None) }.execute_uncached(key)?;
        if read_certificate(&answer) {
            reads.tag(CERTIFICATE_TAG);
        }
        Ok(Response::clone(&answer))
    }

    fn instruction_limit(&self) -> u64 {
        limits::QUERY_INSTRUCTIONS.min(self.state.rules.instruction_limit)
    }

    fn execute_within(
        &self,
        budget: Cost,
        key: Key<'_>,
        reads: &mut Reads<'_>,
    ) -> Result<Response, Abort> {
        let id = Principal::from_slice(key.receiver());
        let method = String::from_utf8_lossy(key.method());
        // A canister's own call was checked, against a higher limit, when it was put together.
        let size = match key_context::is_sub_call(key.context()) {
            true => Ok(()),
            false => check_argument(key.payload()),
        };
        if id == Principal::management_canister() && size.is_ok() {
            return self.ask_management(budget, key, &method, reads);
        }
        let target = size.and_then(|()| {
            let canister = self.state.get(id).ok_or_else(|| Reject::no_such_canister(id))?;
            Ok((canister, canister.running_code()?))
        });
        let (canister, code) = match target {
            Ok(target) => target,
            Err(reject) => {
                reads.do_not_store();
                return Ok(reject.into());
            }
        };
        let found =
            code.program.module.method(&method).filter(|(kind, _)| *kind != MethodKind::Update);
        let Some((kind, export)) = found else {
            return Ok(Reject::no_such_method(id, "query", &method).into());
        };

        if let Some(methods) = self.methods {
            methods.borrow_mut().insert((id, method.to_string()));
        }
        let mut call = QueryCall::new(self, key, reads, budget, canister, code, export);
        let response = call.run(&method, kind, export);
        call.settle_following();
        let response = response?;
        call.read_declared_tags(&method);
        Ok(response)
    }

    fn ask_management(
        &self,
        budget: Cost,
        key: Key<'_>,
        method: &str,
        reads: &mut Reads<'_>,
    ) -> Result<Response, Abort> {
        // The answer shows things that change without a new state version, such as the balance.
        reads.do_not_store();
        let caller = Principal::from_slice(reads.source());
        let response = management::query(self.state, caller, method, key.payload());
        reads.charge((key.payload().len() + response.weight()) as u64 * management::BYTE_COST);
        if reads.cost().work <= budget.work { Ok(response) } else { Err(Abort::Instructions) }
    }
}
