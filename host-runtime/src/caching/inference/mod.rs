//! Finds a canister's tags by experiment.
//!
//! The traffic is replayed three times. A [census](census::Census) counts it. A
//! [learner](learner::Learner) runs [experiments](experiment::Experiment) around the writes in its
//! first three quarters, and each [link](link::Link) between a write and a query gives a rule. That holds
//! on the [paths] that the writes took, and [repetition] looks for what they change only later, also in
//! the [aftermath] of others. A [trial](trial::Trial) then audits the rules on all of it, and measures them on the last quarter.

mod aftermath;
mod budget;
#[doc(hidden)]
pub mod ceiling;
mod census;
mod experiment;
mod file;
mod history;
mod inputs;
#[doc(hidden)]
pub mod invent;
mod learner;
mod link;
mod made_up;
mod paths;
mod probes;
mod repetition;
mod scalar;
mod subject;
mod traffic;
mod trial;
mod verdicts;
mod writes;

use candid::Principal;
use replica_cache::Tracking;

use self::aftermath::Aftermath;
use self::census::Census;
use self::file::File;
use self::learner::Learner;
use self::subject::Subject;
use self::traffic::Pass;
pub use self::traffic::Traffic;
pub use self::trial::HitCounts;
use self::trial::Trial;
use self::verdicts::{MIN_IDLE_EVIDENCE, Verdicts};
use self::writes::Writes;
use crate::caching::replica::ReplicaBuilder;
use crate::ic::tags::DeclaredTags;
use crate::limits::MIB;
use crate::message::Error;

const TRIAL_CACHE_BYTES: usize = 64 * MIB;

/// Infers a canister's [tags](DeclaredTags) from a sample of its traffic.
///
/// It asks queries on the states before and after each write, and declares the narrowest rules that
/// cover every change that it saw. The same traffic gives the same file.
///
/// ```no_run
/// # use host_runtime::{Call, Error, Install, Module, Replica, TagInference};
/// # let module = Module::new("(module)")?;
/// let inferred = TagInference::new(Replica::builder()).run(|traffic| {
///     let store = traffic.replica().install(&Install::new(&module))?;
///     for number in 0..400 {
///         let key = format!("key {}", number % 30);
///         traffic.update(&Call::new(store, "put").candid((&key, b"value".to_vec()))?)?;
///         traffic.query(&Call::new(store, "get").candid(("key 7",))?)?;
///     }
///     Ok::<_, Error>(store)
/// })?;
/// println!("{}", inferred.tags.as_toml());
/// # Ok::<(), Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct TagInference {
    builder: ReplicaBuilder,
}

/// What [`TagInference::run`] found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct InferredTags {
    /// [Its text](DeclaredTags::as_toml) has the evidence for each rule, for a person to review.
    pub tags: DeclaredTags,
    /// Measured under audit, on the last quarter of the canister's calls.
    pub hits: HitCounts,
}

impl TagInference {
    /// It declares a write that changes no answer once it has seen this many runs of it.
    pub const IDLE_RUNS: u64 = MIN_IDLE_EVIDENCE;

    /// The traffic will run on replicas with these settings, but for those of the cache.
    pub fn new(builder: ReplicaBuilder) -> Self {
        Self { builder }
    }

    /// Calls `replay` three times. Each time it must take the same steps, and return the id of the
    /// canister to infer tags for. If the canister changes its module, only the last one counts.
    ///
    /// # Errors
    ///
    /// Those of `replay`, [`Error::NoSuchCanister`] if the canister has no module, or
    /// [`Error::HostFault`].
    pub fn run<E: From<Error>>(
        &self,
        mut replay: impl FnMut(&mut Traffic<'_>) -> Result<Principal, E>,
    ) -> Result<InferredTags, E> {
        let uncached = || self.builder.clone().tracking(Tracking::Off);
        let mut census = Census::default();
        let mut traffic = Traffic::new(uncached().build(), Pass::Counting(&mut census));
        let canister = replay(&mut traffic)?;
        let Traffic { replica, steps, .. } = traffic;
        let plan = census.plan(&replica, canister, steps)?;
        drop(replica);

        let writes = Writes::default();
        let replica = writes.listen(canister, uncached()).build();
        let mut learner = Learner::new(Subject::new(canister, &plan.code), &plan, writes);
        replay(&mut Traffic::new(replica, Pass::Learning(&plan, &mut learner)))?;
        let runs = std::mem::take(&mut learner.repeatable);
        let tried = learner.find_trusted_paths(&runs)?;
        let mut aftermath = Aftermath::new(&runs, &tried);
        learner.repeat(&runs, Some(&tried), |learner, cause, state| {
            aftermath.try_others(learner, cause, state)
        })?;
        Aftermath::new(&runs, &tried).of_made_up_updates(&mut learner)?;
        let (subject, mut verdicts) = (&learner.subject, Verdicts::new(&learner.subject));

        let draft = File { subject, verdicts: &verdicts, trial: None }.to_string();
        let [replica, environment] = [Tracking::Full, Tracking::Environment].map(|level| {
            self.builder.clone().tracking(level).capacity(TRIAL_CACHE_BYTES).strict_lru().build()
        });
        let (tags, declared) = (DeclaredTags::from_toml(&draft)?, verdicts.declared_queries());
        let mut trial = Trial::new(subject, tags, declared, environment);
        replay(&mut Traffic::new(replica, Pass::Auditing(&plan, &mut trial)))?;
        for (position, query) in subject.queries.iter().enumerate() {
            if let Some(wrong @ 1..) = trial.results.get(&query.name).map(|it| it.wrong_hits) {
                let reason =
                    format!("with the rules that were inferred, {wrong} of its hits were wrong");
                verdicts.withdraw(position, reason);
            }
        }
        let text = File { subject, verdicts: &verdicts, trial: Some(&trial) }.to_string();
        Ok(InferredTags { tags: DeclaredTags::from_toml(&text)?, hits: trial.total() })
    }
}
