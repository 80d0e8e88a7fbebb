//! What a step does to a replica.

use std::fs::File;
use std::io::{BufReader, Seek};
use std::rc::Rc;
use std::time::Duration;

use candid::Principal;
use host_runtime::{
    Answer, Call, DeclaredTags, Error, Install, Policy, Reject, Replica, Response, Scope, Selection,
};

use super::given::SetIfGiven;
use crate::interface::Interface;

pub enum Action {
    Restore {
        checkpoint: File,
        /// The steps that follow were recorded, so they run under the checkpoint's rules.
        is_recorded: bool,
        /// The public root key that canisters saw then.
        root_key: Option<Vec<u8>>,
    },
    Install(Code),
    Delete(Principal),
    Stop(Principal),
    Start(Principal),
    Update(Call<'static>, Pace),
    Query(Query),
    Advance(Duration, Pace),
    SetEntropy([u8; 32]),
    /// Runs a canister's long message, or with `None` the backlog.
    Resume(Option<Principal>),
    AddCycles(Principal, i128),
    Prefetch(Call<'static>),
    /// `None` clears it.
    SetPolicy(Entries, Option<Policy>),
    Bump(String),
    Invalidate(Entries),
    Remove(Entries),
}

#[derive(Clone, Copy)]
pub enum Pace {
    Whole,
    /// As a server takes its steps, and so as a recording has them. A long message is left for an
    /// [`Action::Resume`].
    Sliced,
}

#[derive(Clone)]
pub struct Code {
    pub name: String,
    pub target: Target,
    pub install: Install,
    pub tags: Option<DeclaredTags>,
    pub given_interface: Option<Rc<Interface>>,
}

impl Code {
    /// With no tags, and with the interface that the module carries.
    pub fn plain(name: &str, target: Target, install: Install) -> Self {
        Self { name: name.to_owned(), target, install, tags: None, given_interface: None }
    }
}

#[derive(Clone, Copy)]
pub enum Target {
    New,
    Upgrade(Principal),
    Reinstall(Principal),
}

impl Target {
    pub fn is_new(self) -> bool {
        matches!(self, Self::New)
    }

    pub fn install(self, replica: &Replica, install: &Install) -> Result<Effect, Error> {
        let installed = match self {
            Self::New => replica.install(install),
            Self::Upgrade(id) => replica.upgrade(id, install).map(|()| id),
            Self::Reinstall(id) => replica.reinstall(id, install).map(|()| id),
        };
        match installed {
            Ok(id) => Ok(Effect::Installed(id)),
            Err(Error::Rejected(reject)) => Ok(Effect::NotInstalled(reject.to_string())),
            Err(error @ Error::InvalidModule(_)) => Ok(Effect::NotInstalled(error.to_string())),
            Err(error) => Err(error),
        }
    }
}

pub struct Query {
    pub call: Call<'static>,
    pub is_peek: bool,
}

pub enum Entries {
    All,
    Canister(Principal),
    Method(Principal, String),
    Caller(Principal),
    Query(Call<'static>),
}

impl Entries {
    fn selection(&self) -> Selection<'_> {
        match self {
            Self::All => Selection::All,
            Self::Canister(id) => Selection::Receiver(id.as_slice()),
            Self::Method(id, method) => Selection::Method(id.as_slice(), method.as_bytes()),
            Self::Caller(id) => Selection::Source(id.as_slice()),
            Self::Query(call) => Selection::Key(call.key()),
        }
    }

    fn scope(&self) -> Scope<'_> {
        match self.selection() {
            Selection::Receiver(id) => Scope::Receiver(id),
            Selection::Method(id, method) => Scope::Method(id, method),
            _ => Scope::All,
        }
    }
}

/// What came of an action.
#[derive(Debug)]
#[non_exhaustive]
pub enum Effect {
    /// The step has no result.
    Done,
    /// The canister with this id has the code.
    Installed(Principal),
    /// The code trapped or was refused, for this cause.
    NotInstalled(String),
    /// An update's response.
    Updated(Response),
    /// Its messages were still causing others at the limit.
    Unsettled(String),
    /// A query's answer, or `None` for a peek that found nothing.
    Answered(Option<Answer<Response>>),
}

impl Effect {
    /// The reply or the reject, for a query or an update.
    pub fn reply(&self) -> Option<Result<&[u8], &Reject>> {
        match self {
            Self::Updated(response) => Some(response.reply()),
            Self::Answered(Some(answer)) => Some(answer.reply()),
            _ => None,
        }
    }
}

impl Action {
    /// Whether it only steers the cache.
    pub fn is_control(&self) -> bool {
        use Action::{Bump, Invalidate, Prefetch, Remove, SetPolicy};
        matches!(self, Prefetch(_) | SetPolicy(..) | Bump(_) | Invalidate(_) | Remove(_))
    }

    /// Background work is done before this returns, so a trace hits alike on every run.
    pub fn apply(&self, replica: &Replica) -> Result<Effect, Error> {
        let effect = match self.begin(replica) {
            Err(Error::Unsettled(cause)) => Effect::Unsettled(cause),
            effect => effect?,
        };
        replica.catch_up();
        Ok(effect)
    }

    fn begin(&self, replica: &Replica) -> Result<Effect, Error> {
        match self {
            Self::Install(Code { target, install, tags, .. }) => {
                return target
                    .install(replica, &install.clone().given(tags.clone(), Install::tags));
            }
            Self::Update(call, Pace::Whole) => return replica.update(call).map(Effect::Updated),
            Self::Query(query) if query.is_peek => {
                return Ok(Effect::Answered(replica.peek(&query.call)));
            }
            Self::Query(query) => return Ok(Effect::Answered(Some(replica.query(&query.call)?))),
            Self::Restore { checkpoint, is_recorded, root_key } => {
                root_key.iter().for_each(|key| replica.show_root_key(key));
                let mut input = BufReader::new(checkpoint);
                input.rewind().map_err(|cause| Error::InvalidCheckpoint(cause.to_string()))?;
                if *is_recorded {
                    replica.restore_for_replay(input)
                } else {
                    replica.restore(input)
                }?;
            }
            Self::SetEntropy(entropy) => replica.set_entropy(*entropy),
            Self::Delete(id) => replica.delete(*id)?,
            Self::Stop(id) => replica.stop(*id)?,
            Self::Start(id) => replica.start(*id)?,
            Self::Advance(by, Pace::Whole) => replica.advance(*by)?,
            Self::Update(call, Pace::Sliced) => {
                let unanswered = || Effect::Unsettled("the update has no response yet".to_owned());
                let (_, response) = replica.sliced().submit(call)?;
                return Ok(response.map_or_else(unanswered, Effect::Updated));
            }
            Self::Advance(by, Pace::Sliced) => replica.sliced().advance(*by)?,
            // With other code, the message may have been short.
            Self::Resume(Some(id))
                if replica.snapshot().long_messages().all(|it| it.canister != *id) => {}
            Self::Resume(Some(id)) => replica.sliced().resume(*id, &[], None)?,
            Self::Resume(None) => replica.sliced().run_backlog()?,
            Self::AddCycles(id, amount) => replica.add_cycles(*id, *amount)?,
            Self::Prefetch(call) => _ = replica.prefetch(call),
            Self::SetPolicy(entries, Some(policy)) => replica.set_policy(entries.scope(), *policy),
            Self::SetPolicy(entries, None) => replica.clear_policy(entries.scope()),
            Self::Bump(tag) => replica.bump_tag(tag),
            Self::Invalidate(entries) => _ = replica.invalidate(entries.selection()),
            Self::Remove(entries) => _ = replica.remove(entries.selection()),
        }
        Ok(Effect::Done)
    }
}
