//! The file in which an author declares tags.

use std::collections::BTreeMap;
use std::sync::Arc;

use candid::Principal;
use serde::Deserialize;

use super::Invalidates;
use super::template::{Argument, Template};
use crate::message::{Error, Writer};
use crate::module::{MethodKind, Module};
use crate::text::{clipped, quoted};

const FORMAT_VERSION: u32 = 1;
const MAX_TAGS_PER_METHOD: usize = 64;

/// An author's promise of which updates can change which queries' answers.
///
/// ```
/// # use host_runtime::DeclaredTags;
/// let tags = DeclaredTags::from_toml(r#"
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
/// it. `docs/controls.md` has the format.
#[derive(Clone, Debug)]
pub struct DeclaredTags {
    file: Arc<File>,
    pub(crate) text: Arc<str>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(rename = "version")]
    _version: Option<u32>,
    #[serde(default)]
    queries: BTreeMap<String, Query>,
    #[serde(default)]
    updates: BTreeMap<String, Update>,
    timer: Option<Update>,
    heartbeat: Option<Update>,
}

/// Read first, since a later format has fields that this one does not know.
#[derive(Deserialize)]
struct Header {
    version: Option<u32>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Query {
    provides: Vec<Template>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Update {
    invalidates: Vec<Template>,
}

impl File {
    fn lists(&mut self) -> impl Iterator<Item = &mut Vec<Template>> {
        let updates = self.updates.values_mut().chain(&mut self.timer).chain(&mut self.heartbeat);
        let queries = self.queries.values_mut().map(|query| &mut query.provides);
        queries.chain(updates.map(|update| &mut update.invalidates))
    }
}

/// The tags of one call to a declared query.
pub struct Provided {
    pub tags: Vec<String>,
    pub names_caller: bool,
}

impl DeclaredTags {
    /// The most bytes that a declaration may have.
    pub const MAX_BYTES: usize = 1 << 20;

    /// Parses a declaration. Its methods are checked against the module at install.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidTags`], with the line and the cause.
    pub fn from_toml(text: &str) -> Result<Self, Error> {
        let refuse = |cause: String| Err(Error::InvalidTags(cause));
        if text.len() > Self::MAX_BYTES {
            return refuse(format!("the text has more than {} bytes", Self::MAX_BYTES));
        }
        let locate = |error: toml::de::Error| {
            let before = text.as_bytes().iter().take(error.span().map_or(0, |span| span.start));
            let line = before.filter(|byte| **byte == b'\n').count() + 1;
            // Text from a web page has spaces that TOML takes for letters.
            let odd_space = (text.lines().nth(line - 1).into_iter().flat_map(str::chars))
                .find(|c| c.is_whitespace() && !c.is_ascii())
                .map(|c| format!("; the line has an unusual space, U+{:04X}", u32::from(c)));
            let cause = clipped(error.message(), 1024);
            Error::InvalidTags(format!("line {line}: {cause}{}", odd_space.unwrap_or_default()))
        };
        let header: Header = toml::from_str(text).map_err(locate)?;
        if let Some(version) = header.version.filter(|version| *version != FORMAT_VERSION) {
            return refuse(format!(
                "it has version {version}, and this release reads version {FORMAT_VERSION}"
            ));
        }
        let mut file: File = toml::from_str(text).map_err(locate)?;
        if file.lists().any(|list| list.len() > MAX_TAGS_PER_METHOD) {
            return refuse(format!("a method has more than {MAX_TAGS_PER_METHOD} tags"));
        }
        let mut task_tags =
            file.timer.iter().chain(&file.heartbeat).flat_map(|task| &task.invalidates);
        if task_tags.any(Template::names_call) {
            return refuse("a timer or heartbeat has no {caller} and no {arg}".to_owned());
        }
        Ok(Self { file: Arc::new(file), text: text.into() })
    }

    /// Checks the declaration against its module, and fills in the install's argument.
    pub(crate) fn bind(&self, module: &Module, init_arg: &[u8]) -> Result<Self, Error> {
        let queries = self.file.queries.keys().map(|name| (name, "query"));
        for (name, wanted) in queries.chain(self.file.updates.keys().map(|name| (name, "update"))) {
            let kind = module
                .method(name)
                .map(|(kind, _)| if kind == MethodKind::Update { "update" } else { "query" });
            if kind != Some(wanted) {
                return Err(Error::InvalidTags(format!(
                    "the module has no {wanted} method {}",
                    quoted(name)
                )));
            }
        }
        let (mut file, init) = (File::clone(&self.file), Argument::of_install(init_arg));
        file.lists()
            .flatten()
            .try_for_each(|template| template.bind(&init))
            .map_err(Error::InvalidTags)?;
        Ok(Self { file: Arc::new(file), text: Arc::clone(&self.text) })
    }

    /// `None` if the query is not declared, or its argument does not fit.
    pub(crate) fn provided(&self, method: &str, caller: Principal, arg: &[u8]) -> Option<Provided> {
        let templates = &self.file.queries.get(method)?.provides;
        let names_caller = templates.iter().any(Template::names_caller);
        Some(Provided { tags: fill(templates, caller, arg)?, names_caller })
    }

    pub(crate) fn invalidates(
        &self,
        writer: &Writer,
        caller: Principal,
        arg: &[u8],
    ) -> Invalidates {
        let update = match writer {
            Writer::Method(name) => self.file.updates.get(&**name),
            Writer::Timer => self.file.timer.as_ref(),
            Writer::Heartbeat => self.file.heartbeat.as_ref(),
            Writer::System => None,
        };
        let tags = update.and_then(|update| fill(&update.invalidates, caller, arg));
        tags.map_or(Invalidates::Everything, |tags| Invalidates::Tags(tags.into()))
    }
}

fn fill(templates: &[Template], caller: Principal, arg: &[u8]) -> Option<Vec<String>> {
    let argument = Argument::of_call(arg);
    templates.iter().map(|template| template.fill(caller, &argument)).collect()
}
