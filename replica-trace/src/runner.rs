//! Runs a trace's lines on one replica.

use std::path::Path;

use anyhow::Context;
use host_runtime::Replica;

use crate::error::Error;
use crate::steps::{Action, Effect, Reader, Session, Step};

/// Reads a trace as it goes, and runs one step for each item. An error ends it.
pub struct Runner<'a> {
    replica: &'a Replica,
    /// `None` once it has ended.
    reader: Option<Reader>,
    session: Session,
    /// Whether each hit is executed too, and compared. At first it is not.
    pub audits: bool,
    /// Whether `expect_cache` is checked. At first it is.
    pub checks_expect_cache: bool,
}

/// A step that has run.
#[non_exhaustive]
pub struct Ran {
    /// The number of its line, from 1.
    pub line: u64,
    /// `file:line`.
    pub place: String,
    /// The line itself.
    pub text: String,
    #[doc(hidden)]
    pub action: Action,
    /// What came of it.
    pub effect: Effect,
    /// A message for each expectation that did not hold.
    pub failures: Vec<String>,
}

impl Iterator for Runner<'_> {
    type Item = Result<Ran, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        self.step(|_| {}).map_err(Error).transpose()
    }
}

impl<'a> Runner<'a> {
    /// Opens a file, or standard input for `-`. The paths in a trace are relative to it.
    pub fn open(trace: impl AsRef<Path>, replica: &'a Replica) -> Result<Self, Error> {
        Ok(Self::new(Reader::open(trace.as_ref()).map_err(Error)?, replica))
    }

    #[doc(hidden)]
    pub fn new(reader: Reader, replica: &'a Replica) -> Self {
        let session = Session::new(reader.files.clone());
        Self { replica, reader: Some(reader), session, audits: false, checks_expect_cache: true }
    }

    /// `before` is told the step's place before it runs.
    #[doc(hidden)]
    pub fn step(&mut self, before: impl FnOnce(&str)) -> anyhow::Result<Option<Ran>> {
        let Some(mut reader) = self.reader.take() else { return Ok(None) };
        let Some(text) = reader.next_step()? else { return Ok(None) };
        let (line, place) = (reader.line(), reader.place());
        before(&place);
        let (action, effect, failures) = self.run(&text).with_context(|| place.clone())?;
        self.reader = Some(reader);
        Ok(Some(Ran { line, place, text, action, effect, failures }))
    }

    fn run(&mut self, line: &str) -> anyhow::Result<(Action, Effect, Vec<String>)> {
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
        Ok((action, effect, failures))
    }
}
