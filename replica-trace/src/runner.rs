//! Runs a trace's lines on one replica.

use anyhow::Result;
use host_runtime::Replica;

use super::action::{Action, Effect};
use super::files::Files;
use super::session::Session;
use super::step::Step;

pub struct Runner<'a> {
    replica: &'a Replica,
    session: Session,
    /// Whether each hit is executed too, and compared.
    pub audits: bool,
    pub checks_expect_cache: bool,
}

/// A step that has run.
pub struct Ran {
    pub action: Action,
    pub effect: Effect,
    /// A message for each check that did not hold.
    pub failures: Vec<String>,
}

impl<'a> Runner<'a> {
    pub fn new(replica: &'a Replica, files: Files) -> Self {
        Self { replica, session: Session::new(files), audits: false, checks_expect_cache: true }
    }

    /// An error means bad input, or a fault of the host.
    pub fn run(&mut self, line: &str) -> Result<Ran> {
        let Step { action, mut expectation } = self.session.step(line, self.replica)?;
        expectation.cache.take_if(|_| !self.checks_expect_cache);

        let (effect, broken_promise) = match &action {
            Action::Query(query) if self.audits && !query.is_peek => {
                let audit = self.replica.audit(&query.call)?;
                self.replica.catch_up();
                (Effect::Answered(Some(audit.answer)), audit.broken_promise)
            }
            _ => (action.apply(self.replica)?, None),
        };
        self.session.record(&action, &effect);

        let mut failures = expectation.check(&effect)?;
        failures.extend(broken_promise.map(|promise| format!("broken promise: {promise}")));
        Ok(Ran { action, effect, failures })
    }
}
