//! Takes the embedder's steps, and hands each to the pass that is under way.

use std::fmt;
use std::time::Duration;

use candid::Principal;

use super::census::{Census, Plan};
use super::learner::Learner;
use super::trial::Trial;
use crate::caching::replica::Replica;
use crate::ic::install::Install;
use crate::ic::interface;
use crate::message::{Call, Error, Response};

pub enum Pass<'a> {
    Counting(&'a mut Census),
    Learning(&'a Plan, &'a mut Learner),
    Auditing(&'a Plan, &'a mut Trial),
}

/// One replay of the traffic that [`TagInference`](crate::TagInference) learns from.
///
/// Send queries, updates and changes of the time through this. Take all other steps on
/// [its replica](Traffic::replica).
pub struct Traffic<'a> {
    pub(super) replica: Replica,
    pass: Pass<'a>,
    pub(super) steps: u64,
    /// To the canister, since the plan's first step.
    calls: u64,
}

impl<'a> Traffic<'a> {
    pub(super) fn new(replica: Replica, pass: Pass<'a>) -> Self {
        Self { replica, pass, steps: 0, calls: 0 }
    }

    /// The replica, which has no canisters at the start of each replay.
    pub fn replica(&self) -> &Replica {
        &self.replica
    }

    /// What this replay is for, in a few words for a person who waits.
    pub fn purpose(&self) -> &'static str {
        match self.pass {
            Pass::Counting(_) => "counting the calls",
            Pass::Learning(..) => "experimenting on the first three quarters",
            Pass::Auditing(..) => "auditing the tags",
        }
    }

    /// Whether this replay needs no more steps. Stopping then saves time.
    pub fn is_done(&self) -> bool {
        matches!(self.pass, Pass::Learning(plan, _) if self.calls >= plan.learning_calls)
    }

    /// Takes note of a query.
    ///
    /// # Errors
    ///
    /// [`Error::HostFault`].
    pub fn query(&mut self, call: &Call<'_>) -> Result<(), Error> {
        let is_studied = self.begin(Some(call.canister))?;
        match &mut self.pass {
            Pass::Counting(census) => census.add(&self.replica, self.steps, call, true)?,
            Pass::Learning(_, learner) if is_studied => learner.add_query(call),
            Pass::Auditing(plan, trial) if is_studied => {
                trial.query(&self.replica, call, self.calls > plan.learning_calls)?;
            }
            _ => {}
        }
        Ok(())
    }

    /// [`Replica::update`].
    ///
    /// # Errors
    ///
    /// Those of that.
    pub fn update(&mut self, call: &Call<'_>) -> Result<Response, Error> {
        let is_studied = self.begin(Some(call.canister))?;
        match &mut self.pass {
            Pass::Counting(census) => census.add(&self.replica, self.steps, call, false)?,
            Pass::Learning(_, learner) if is_studied => return learner.update(&self.replica, call),
            Pass::Learning(plan, learner) => {
                let install = interface::install_arguments(call);
                let install = install.filter(|it| it.canister_id == plan.canister);
                install.inspect(|it| learner.add_upgrade(&it.arg));
            }
            _ => {}
        }
        self.replica.update(call)
    }

    /// [`Replica::advance`].
    ///
    /// # Errors
    ///
    /// Those of that.
    pub fn advance(&mut self, by: Duration) -> Result<(), Error> {
        let is_studied = self.begin(None)?;
        match &mut self.pass {
            Pass::Learning(_, learner) if is_studied => learner.advance(&self.replica, by),
            _ => self.replica.advance(by),
        }
    }

    /// Takes note of an upgrade that is made on the replica. Its argument may name a principal that
    /// later updates write to, such as a new fee collector.
    pub fn note_upgrade(&mut self, canister: Principal, install: &Install) {
        if let Pass::Learning(plan, learner) = &mut self.pass
            && plan.canister == canister
        {
            learner.add_upgrade(&install.arg);
        }
    }

    /// Counts a step, and says whether the pass studies it. A change of the time has no receiver.
    fn begin(&mut self, receiver: Option<Principal>) -> Result<bool, Error> {
        self.steps += 1;
        let (Pass::Learning(plan, _) | Pass::Auditing(plan, _)) = self.pass else {
            return Ok(false);
        };
        if self.is_done()
            || self.steps < plan.first_step
            || receiver.is_some_and(|it| it != plan.canister)
        {
            return Ok(false);
        }
        self.calls += u64::from(receiver.is_some());
        match &mut self.pass {
            Pass::Learning(_, learner) => {
                learner.progress = self.calls as f64 / plan.learning_calls as f64
            }
            Pass::Auditing(_, trial) => trial.prepare(&self.replica, self.steps)?,
            Pass::Counting(_) => {}
        }
        Ok(true)
    }
}

impl fmt::Debug for Traffic<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Traffic").field("steps", &self.steps).finish_non_exhaustive()
    }
}
