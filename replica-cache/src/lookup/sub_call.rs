//! A query that another execution makes, with a budget.

use scopeguard::ScopeGuard;

use super::Cache;
use crate::call::{Cost, Key, Options, OverBudget, SizedView, Tracking, Value, View};
use crate::entry::{Answer, Reads, Recorder};
use crate::sync::blocking;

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
        // A sub-call never waits for another execution.
        let execute = async |reads: &mut Reads<'_>, budget| execute(reads, budget);
        blocking(self.sub_call_async(cache, key, view, left, execute))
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
        // A sub-call that fails, panics or is cancelled loses its reads, and might succeed with a
        // larger budget.
        let unanswered = scopeguard::guard(self, Self::do_not_store);
        let budget = Cost::new(left.work, left.depth.checked_sub(1).ok_or(OverBudget::Depth)?);
        let execute = async move |reads: &mut Reads<'_>| {
            let (value, work) = execute(reads, budget).await?;
            reads.charge(work.saturating_sub(reads.cost().work));
            if reads.cost().work > budget.work { Err(E::from(OverBudget::Work)) } else { Ok(value) }
        };
        let answer = if let Some(cache) = cache {
            let context = [CONTEXT, key.context()].concat();
            let options = Options { is_sub_call: true, budget, ..Options::new() };
            cache.get_or_execute_async(key.with_context(&context), view, &options, execute).await?
        } else {
            let view = SizedView(view);
            let mut reads = Reads::new(&view, key, Tracking::Off);
            let value = execute(&mut reads).await?;
            let mut executed = reads.finish(value, budget);
            self.lock().gaps.merge(std::mem::take(&mut executed.gaps));
            executed.into_answer()
        };
        ScopeGuard::into_inner(unanswered).include(key, &answer);
        Ok(answer)
    }
}
