//! From the fields of a line to an action and what is expected of it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{Context, Result, bail, ensure};
use candid::Principal;
use host_runtime::{Call, Install, Options, Policy, Replica};
use serde::Deserialize;

use super::action::{Action, Code, Entries, Pace, Query, Target};
use super::expect::{Expectation, Expected};
use super::fields::{AGES, ANSWER, ARGUMENT, Fields};
use super::given::SetIfGiven;
use super::names::{self, EVERY_CANISTER};
use super::session::Session;
use crate::interface::{Interface, Written, parse_values};

pub struct Step {
    pub action: Action,
    pub expectation: Expectation,
}

#[derive(Clone, Copy, Deserialize, PartialEq)]
#[serde(rename_all = "lowercase")]
enum Mode {
    Force,
    Bypass,
    Peek,
}

impl Session {
    /// Reads a line. `replica` has had the earlier steps, and knows the canisters' modules.
    pub fn step(&mut self, line: &str, replica: &Replica) -> Result<Step> {
        let fields = &Fields::parse(line)?;
        let subject: &str = &fields.required::<String>(fields.step)?;
        let canister = || self.names.canister(subject);
        let pace =
            if fields.optional("sliced")? == Some(true) { Pace::Sliced } else { Pace::Whole };
        let action = match fields.step {
            "restore" => Action::Restore {
                checkpoint: self.files.open(Path::new(subject))?,
                is_recorded: fields.optional("recorded")? == Some(true),
                root_key: fields.hex("root_key_hex")?,
            },
            "entropy" => Action::SetEntropy(fields.hash("entropy")?.unwrap_or_default()),
            "install" => {
                self.names.check_free(subject, replica)?;
                self.install(subject, Target::New, fields, replica)?
            }
            "upgrade" => self.install(subject, Target::Upgrade(canister()?), fields, replica)?,
            "reinstall" => {
                self.install(subject, Target::Reinstall(canister()?), fields, replica)?
            }
            "delete" => Action::Delete(canister()?),
            "stop" => Action::Stop(canister()?),
            "start" => Action::Start(canister()?),
            "update" => Action::Update(self.call(subject, fields, replica)?, pace),
            "query" => Action::Query(self.query(subject, fields, replica)?),
            "prefetch" => Action::Prefetch(self.query(subject, fields, replica)?.call),
            "advance" => Action::Advance(fields.duration("advance")?.unwrap_or_default(), pace),
            "resume" => Action::Resume((subject != EVERY_CANISTER).then(canister).transpose()?),
            "cycles" => {
                let amount = fields.integer("add")?.with_context(|| fields.missing("add"))?;
                Action::AddCycles(canister()?, amount)
            }
            "policy" => Action::SetPolicy(self.scope(subject, fields)?, Some(policy(fields)?)),
            "clear_policy" => Action::SetPolicy(self.scope(subject, fields)?, None),
            "bump" => Action::Bump(subject.to_owned()),
            "invalidate" => Action::Invalidate(self.entries(subject, fields, replica)?),
            "remove" => Action::Remove(self.entries(subject, fields, replica)?),
            other => unreachable!("`{other}` is in the table of steps and has no action"),
        };
        Ok(Step { action, expectation: self.expectation(subject, fields, replica)? })
    }

    fn install(
        &self,
        name: &str,
        target: Target,
        fields: &Fields,
        replica: &Replica,
    ) -> Result<Action> {
        fields.at_most_one_of(&["wasm", "snapshot"])?;
        let install = match fields.optional::<PathBuf>("snapshot")? {
            Some(folder) => {
                ensure!(
                    !fields.has_any(ARGUMENT),
                    "a `snapshot` runs no code, so it takes no argument"
                );
                self.files.snapshot(&folder, replica.rules().memory_limit)?
            }
            None => Install::new(&self.files.module(&fields.required::<PathBuf>("wasm")?)?),
        };
        let module = install.module().clone();
        let given_interface = match (fields.optional::<PathBuf>("candid")?, target) {
            (Some(path), _) => Some(Rc::new(self.files.interface(&path)?)),
            (None, Target::Upgrade(id) | Target::Reinstall(id)) => {
                self.given.get(&id).cloned().filter(|_| module.metadata("candid:service").is_none())
            }
            (None, Target::New) => None,
        };

        let encode = |values| match &given_interface {
            Some(given) if given.init().is_known() => given.init().encode(values),
            Some(_) => Interface::of_module(&module).unwrap_or_default().init().encode(values),
            None => Interface::of_module(&module)?.init().encode(values),
        };
        let id = |id: &str| Ok(Principal::from_text(names::trimmed(id))?);
        let mut install = (install.caller(caller(fields)?))
            .given(argument(fields, self.values(fields)?, encode)?, Install::arg)
            .given(fields.parsed("id", id)?, Install::id)
            .given(fields.integer("cycles")?, Install::cycles)
            .given(fields.integer("wasm_memory_limit")?, Install::wasm_memory_limit);
        let env = fields.optional::<BTreeMap<String, String>>("env")?.unwrap_or_default();
        install = env.into_iter().fold(install, |it, (name, value)| it.env(name, value));
        if fields.optional("discard_heap")? == Some(true) {
            install = install.discard_heap();
        }
        let tags =
            fields.optional::<PathBuf>("tags")?.map(|path| self.files.tags(&path)).transpose()?;
        Ok(Action::Install(Code { name: name.to_owned(), target, install, tags, given_interface }))
    }

    fn call(
        &mut self,
        canister: &str,
        fields: &Fields,
        replica: &Replica,
    ) -> Result<Call<'static>> {
        let (id, method) = (self.names.canister(canister)?, fields.required::<String>("method")?);
        let values = self.values(fields)?;
        let encode = |values| self.interface(id, replica)?.arguments(&method).encode(values);
        let arg = argument(fields, values, encode)?;
        Ok(arg.into_iter().fold(Call::new(id, method).caller(caller(fields)?), Call::arg))
    }

    fn query(&mut self, canister: &str, fields: &Fields, replica: &Replica) -> Result<Query> {
        let plain = self.call(canister, fields, replica)?;
        let mode = fields.optional::<Mode>("mode")?;
        let policy = fields.has_any(AGES).then(|| policy(fields)).transpose()?;
        let options = Options::new().given(policy, Options::policy);
        let options = match mode {
            Some(Mode::Force) => options.force(),
            Some(Mode::Bypass) => options.bypass(),
            Some(Mode::Peek) | None => options,
        };
        let tags = fields.optional::<Vec<String>>("tags")?.unwrap_or_default();
        let call = tags.iter().fold(plain.options(options), |call, tag| call.tag(tag));
        Ok(Query { call, is_peek: mode == Some(Mode::Peek) })
    }

    /// The values of `arg` or `arg_file`.
    fn values(&self, fields: &Fields) -> Result<Option<Written>> {
        fields.at_most_one_of(ARGUMENT)?;
        let from_file = |path: &str| self.parse_values(&self.files.text(Path::new(path))?);
        let inline = fields.parsed("arg", |text| self.parse_values(text))?;
        Ok(inline.or(fields.parsed("arg_file", from_file)?))
    }

    fn parse_values(&self, text: &str) -> Result<Written> {
        parse_values(text, |name| self.names.canister_or_caller(name))
    }

    fn scope(&self, canister: &str, fields: &Fields) -> Result<Entries> {
        Ok(match (canister, fields.optional("method")?) {
            (EVERY_CANISTER, None) => Entries::All,
            (EVERY_CANISTER, Some(_)) => {
                bail!("`method` needs one canister, not `{EVERY_CANISTER}`")
            }
            (_, None) => Entries::Canister(self.names.canister(canister)?),
            (_, Some(method)) => Entries::Method(self.names.canister(canister)?, method),
        })
    }

    fn entries(&mut self, canister: &str, fields: &Fields, replica: &Replica) -> Result<Entries> {
        let has_arguments = fields.has_any(ARGUMENT) || fields.has_any(&["tags"]);
        Ok(match self.scope(canister, fields)? {
            scope if !has_arguments && !fields.has_any(&["caller"]) => scope,
            Entries::All if !has_arguments => Entries::Caller(caller(fields)?),
            Entries::Method(..) => Entries::Query(self.query(canister, fields, replica)?.call),
            _ => bail!(
                "name a canister and a `method` for one query, or `{EVERY_CANISTER}` and only a `caller`"
            ),
        })
    }

    fn expectation(
        &mut self,
        canister: &str,
        fields: &Fields,
        replica: &Replica,
    ) -> Result<Expectation> {
        fields.at_most_one_of(ANSWER)?;
        let answer = if let Some(Written { values, .. }) =
            fields.parsed("expect", |text| self.parse_values(text))?
        {
            let interface = self.interface(self.names.canister(canister)?, replica)?;
            let method: String = fields.required("method")?;
            Some(Expected::Values { values, interface, method })
        } else if let Some(bytes) = fields.hex("expect_hex")? {
            Some(Expected::Bytes(bytes))
        } else {
            fields.optional("expect_reject")?.map(Expected::Reject)
        };
        let may_not_settle = fields.optional("may_not_settle")?.unwrap_or(false);
        Ok(Expectation { may_not_settle, answer, cache: fields.optional("expect_cache")? })
    }
}

/// The id and the expiry of the request that an update was recorded from.
pub fn request_of(line: &str) -> Result<Option<([u8; 32], u64)>> {
    let fields = Fields::parse(line)?;
    Ok(fields.hash("request_id")?.zip(fields.integer("expiry")?))
}

fn argument(
    fields: &Fields,
    values: Option<Written>,
    encode: impl FnOnce(Written) -> Result<Vec<u8>>,
) -> Result<Option<Vec<u8>>> {
    match values {
        Some(values) => encode(values).map(Some).context("the argument"),
        None => fields.hex("arg_hex"),
    }
}

fn caller(fields: &Fields) -> Result<Principal> {
    Ok(fields.parsed("caller", names::caller)?.unwrap_or(Principal::anonymous()))
}

fn policy(fields: &Fields) -> Result<Policy> {
    if fields.optional("no_cache")? == Some(true) {
        ensure!(!fields.has_any(AGES), "`no_cache` keeps nothing, so it takes no age");
        return Ok(Policy::no_cache());
    }
    Ok(Policy::exact()
        .given(fields.duration("max_age")?, Policy::max_age)
        .given(fields.duration("stale_while_revalidate")?, Policy::stale_while_revalidate)
        .given(fields.duration("stale_on_error")?, Policy::stale_on_error))
}
