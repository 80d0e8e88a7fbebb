//! A declaration of tags, and the tags that it gives a call.

use std::sync::Arc;

use candid::Principal;

use super::bind::Binder;
use super::file::{File, Rule};
use super::path::Argument;
use super::template::{self, Part};
use super::{Invalidates, Tried};
use crate::ic::module::Module;
use crate::message::{Error, Writer, bail};

/// An author's promise of which updates can change which queries' answers.
///
/// ```
/// # use host_runtime::DeclaredTags;
/// let tags = DeclaredTags::from_toml(r#"
///     version = 2
///
///     [queries.get]
///     provides = ["key:{arg.0}"]
///
///     [updates.put]
///     invalidates = ["key:{arg.0}"]
/// "#)?;
/// # Ok::<(), host_runtime::Error>(())
/// ```
///
/// The replica cannot prove such a promise. An answer that rests on one
/// [says so](crate::Answer::outlived_update), and [`Replica::audit`](crate::Replica::audit) checks
/// it. `docs/developer/tags.md` has the format.
#[derive(Clone, Debug)]
pub struct DeclaredTags {
    file: Arc<File>,
    pub(crate) text: Arc<str>,
    /// A hash of the text and the module. It is set at install.
    pub(crate) identity: [u8; 32],
}

/// The tags of one call to a declared query.
pub struct Provided {
    pub tags: Vec<String>,
    pub names_caller: bool,
}

impl DeclaredTags {
    /// The most bytes that a declaration may have.
    pub const MAX_BYTES: usize = 1 << 20;

    /// Parses a declaration. Its methods and paths are checked against the module at install.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidTags`], with the line and the cause.
    pub fn from_toml(text: &str) -> Result<Self, Error> {
        if text.len() > Self::MAX_BYTES {
            let limit = Self::MAX_BYTES;
            bail!(InvalidTags, "the text has more than {limit} bytes");
        }
        let file = File::parse(text).map_err(Error::InvalidTags)?;
        Ok(Self { file: Arc::new(file), text: text.into(), identity: [0; 32] })
    }

    /// The text that it was parsed from.
    pub fn as_toml(&self) -> &str {
        &self.text
    }

    /// Checks the declaration against a module, as an install does, and returns any warnings. A path
    /// that can never match is a warning in format 1, and an error in format 2.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidTags`] if the module lacks a method or a path.
    pub fn check(&self, module: &Module) -> Result<Vec<String>, Error> {
        let binder = Binder::check(module, &mut File::clone(&self.file));
        Ok(binder.map_err(Error::InvalidTags)?.warnings)
    }

    /// Checks the declaration, and fills in the install's argument. Also returns the warnings.
    pub(crate) fn bind(
        &self,
        module: &Module,
        init_arg: &[u8],
    ) -> Result<(Self, Vec<String>), Error> {
        let mut file = File::clone(&self.file);
        let binder = Binder::check(module, &mut file).map_err(Error::InvalidTags)?;
        binder.fill_init(&mut file, init_arg).map_err(Error::InvalidTags)?;
        let identity = blake3::keyed_hash(module.hash().as_bytes(), self.text.as_bytes()).into();
        Ok((Self { file: Arc::new(file), text: Arc::clone(&self.text), identity }, binder.warnings))
    }

    pub(crate) fn declares_query(&self, method: &str) -> bool {
        self.file.queries.contains_key(method)
    }

    /// `None` if the query is not declared, or its argument does not fit.
    pub(crate) fn provided(&self, method: &str, caller: Principal, arg: &[u8]) -> Option<Provided> {
        let rule = self.file.queries.get(method)?;
        let names_caller = rule.parts().any(|part| matches!(part, Part::Caller));
        Some(Provided { tags: self.fill(rule, caller, arg)?, names_caller })
    }

    pub(crate) fn invalidates(
        &self,
        writer: &Writer,
        caller: Principal,
        arg: &[u8],
    ) -> Invalidates {
        let tags = self.rule(writer).and_then(|rule| self.fill(rule, caller, arg));
        tags.map_or(Invalidates::Everything, |tags| Invalidates::Tags(tags.into()))
    }

    /// Set if the writer's rule holds only for the paths through the code that inference has tried.
    pub(crate) fn tried(&self, writer: &Writer) -> Option<&Tried> {
        self.rule(writer)?.tried.as_deref()
    }

    fn rule(&self, writer: &Writer) -> Option<&Rule> {
        match writer {
            Writer::Method(name) => self.file.updates.get(&**name),
            Writer::Timer => self.file.timer.as_ref(),
            Writer::Heartbeat => self.file.heartbeat.as_ref(),
            Writer::System => None,
        }
    }

    fn fill(&self, rule: &Rule, caller: Principal, arg: &[u8]) -> Option<Vec<String>> {
        let argument = Argument::of_call(arg, self.file.format, rule.signature.as_deref());
        template::fill(&rule.tags, caller, &argument)
    }
}
