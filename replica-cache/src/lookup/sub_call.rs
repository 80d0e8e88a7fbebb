//! A query that another execution makes, with a budget.

use super::Cache;
use crate::call::{Cost, Key, Options, OverBudget, SizedView, Tracking, Value, View};
use crate::entry::{Answer, Reads, Recorder};

/// Starts the context of a sub-call's entry. A top-level execution need not report its cost, so its
/// entry must not answer a sub-call.
const CONTEXT: &[u8] = b"\xfdsub-call\xfd";

impl Recorder {
    /// Answers a query that this execution makes, from `cache` or else by calling `execute`. With no
    /// cache it always executes. This execution then depends on all that the sub-call read.
    ///
    /// - `key` must be built only from this execution's own key and reads. Its source may be this
    ///   execution's caller, passed on: that counts as read only if the sub-call reads it.
    /// - `view` is the view of this execution.
    /// - `left` is the work that the sub-call may take, and the levels of calls that this execution
    ///   may still make. An entry answers only if it fits.
    /// - `execute` gets the sub-call's own budget. It returns the value and all the work that it
    ///   took, sub-calls included. If it runs out, it returns [`OverBudget::Work`].
    ///
    /// Take [`Answer::cost`] from your own meter, whether the answer is a hit or not. A sub-call is
    /// never given a stale answer, or one that has [outlived an update](Answer::outlived_update). It
    /// shares no entry with a top-level call, and [`Selection::Key`](crate::Selection::Key) does not
    /// select its entry.
    ///
    /// # Errors
    ///
    /// [`OverBudget`] if no level is left or `execute` reports more work than it had, and whatever
    /// `execute` fails with. This execution may go on, but its answer is not stored.
    pub fn sub_call<V: Value, E: From<OverBudget>>(
        &self,
        cache: Option<&Cache<V>>,
        key: Key<'_>,
        view: &(impl View + ?Sized),
        left: Cost,
        execute: impl FnOnce(&mut Reads<'_>, Cost) -> Result<(V, u64), E>,
    ) -> Result<Answer<V>, E> {
        let call = SubCall::new(self, key, left)?;
        let budget = call.budget;
        let execute = |reads: &mut Reads<'_>| {
            let result = execute(reads, budget)?;
            Ok::<_, E>(charge(reads, budget, result)?)
        };
        let Some(cache) = cache else {
            let view = SizedView(view);
            let mut reads = Reads::new(&view, key, Tracking::Off);
            let value = execute(&mut reads)?;
            return Ok(call.finish_uncached(reads, value));
        };
        let answer =
            cache.get_or_execute_with(call.stored_key(), view, &call.options(), execute)?;
        Ok(call.finish(answer))
    }

    /// [`Recorder::sub_call`] for any async runtime.
    pub async fn sub_call_async<V: Value, E: From<OverBudget>>(
        &self,
        cache: Option<&Cache<V>>,
        key: Key<'_>,
        view: &(impl View + ?Sized),
        left: Cost,
        execute: impl AsyncFnOnce(&mut Reads<'_>, Cost) -> Result<(V, u64), E>,
    ) -> Result<Answer<V>, E> {
        let call = SubCall::new(self, key, left)?;
        let (budget, options) = (call.budget, call.options());
        let execute = async move |reads: &mut Reads<'_>| {
            let result = execute(reads, budget).await?;
            Ok::<_, E>(charge(reads, budget, result)?)
        };
        let Some(cache) = cache else {
            let view = SizedView(view);
            let mut reads = Reads::new(&view, key, Tracking::Off);
            let value = execute(&mut reads).await?;
            return Ok(call.finish_uncached(reads, value));
        };
        let answer = cache.get_or_execute_async(call.stored_key(), view, &options, execute).await?;
        Ok(call.finish(answer))
    }
}

/// Records the work that a sub-call reported.
fn charge<V>(reads: &mut Reads<'_>, budget: Cost, result: (V, u64)) -> Result<V, OverBudget> {
    let (value, work) = result;
    reads.charge(work.saturating_sub(reads.cost().work));
    reads.check_budget(budget);
    if reads.cost().work > budget.work { Err(OverBudget::Work) } else { Ok(value) }
}

struct SubCall<'a> {
    caller: &'a Recorder,
    key: Key<'a>,
    context: Vec<u8>,
    budget: Cost,
    is_answered: bool,
}

impl<'a> SubCall<'a> {
    fn new(caller: &'a Recorder, key: Key<'a>, left: Cost) -> Result<Self, OverBudget> {
        let Some(depth) = left.depth.checked_sub(1) else {
            caller.do_not_store();
            return Err(OverBudget::Depth);
        };
        let (context, budget) = ([CONTEXT, key.context()].concat(), Cost::new(left.work, depth));
        Ok(Self { caller, key, context, budget, is_answered: false })
    }

    fn stored_key(&self) -> Key<'_> {
        self.key.with_context(&self.context)
    }

    /// Tags promise that an answer stays the same, but not its cost, which counts here.
    fn options(&self) -> Options {
        Options::new().sub_call().never_stale().never_outlived().budget(self.budget)
    }

    fn finish<V>(mut self, answer: Answer<V>) -> Answer<V> {
        self.caller.add_sub_call(self.key, &answer);
        self.is_answered = true;
        answer
    }

    fn finish_uncached<V: Value>(self, reads: Reads<'_>, value: V) -> Answer<V> {
        let mut executed = reads.finish(value);
        self.caller.add_gaps(std::mem::take(&mut executed.gaps));
        self.finish(executed.into_answer())
    }
}

/// A sub-call that fails, panics or is cancelled loses its reads, and might succeed with a larger budget.
impl Drop for SubCall<'_> {
    fn drop(&mut self) {
        if !self.is_answered {
            self.caller.do_not_store();
        }
    }
}
