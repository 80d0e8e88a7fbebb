//! Replays a trace with another module in one canister, to see whether a fix has worked.
//!
//! Where the trace installs code in that canister, the new module takes the place of the old. Where the
//! canister arrives with a state, as from a checkpoint, it is upgraded.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use candid::Principal;
use host_runtime::{Call, Install, Module, install_arguments, is_of_framework};
use ic_management_canister_types::{
    CanisterInstallMode, InstallCodeArgs, UpgradeFlags, WasmMemoryPersistence,
};
use replica_trace::interface::{Interface, parse_values};
use replica_trace::steps::{self, Action, Code, Expected, Files, Pace, Step, Target};
use serde::Serialize;

use super::study::{MAX_NAME_BYTES, Study};
use crate::terminal::clipped;

const MAX_LISTED_METHODS: usize = 100;

#[derive(clap::Args)]
#[group(id = "replacement")]
#[command(next_help_heading = "For a trace")]
pub struct Args {
    /// Replay with this module in the place of the canister's own
    #[arg(long, value_name = "FILE")]
    pub wasm: Option<PathBuf>,
    /// The name or id of that canister [default: the one with the module's methods]
    #[arg(long, value_name = "NAME", requires = "wasm")]
    canister: Option<String>,
}

/// How the replay went. Its fields are those of `--json`.
#[derive(Default, Serialize)]
pub struct Replaced {
    pub wasm: String,
    pub canister: String,
    /// Whether the new module took a state over.
    pub upgraded: bool,
    /// The steps that expect an answer, and those of them that got another.
    pub compared: u64,
    pub differing: u64,
    pub differing_by_method: BTreeMap<String, u64>,
    pub first_differing_line: Option<u64>,
}

pub struct Replacement {
    module: Module,
    /// For an upgrade that the trace does not have.
    upgrade: Install,
    wanted: Option<String>,
    canister: Option<Principal>,
    replaced: Replaced,
}

impl Replacement {
    pub fn new(args: &Args, upgrade_arg: Option<&str>) -> Result<Option<Self>> {
        let Some(path) = &args.wasm else { return Ok(None) };
        let module = Files::here().module(path)?;
        let encode =
            |text| Interface::of_module(&module)?.init().encode(parse_values(text, steps::caller)?);
        let arg = upgrade_arg.map(encode).transpose().context("--arg")?;
        Ok(Some(Self {
            upgrade: arg.into_iter().fold(Install::new(&module), Install::arg),
            module,
            wanted: args.canister.as_ref().map(|name| name.trim().to_owned()),
            canister: None,
            replaced: Replaced { wasm: path.display().to_string(), ..Replaced::default() },
        }))
    }

    /// Runs the step on the line with this number. An answer that differs is counted, and no failure.
    pub fn run(&mut self, study: &mut Study, step: Step, line: u64) -> Result<()> {
        let Step { mut action, expectation } = step;
        let was_refused = matches!(expectation.answer, Some(Expected::Reject(_)));
        if !was_refused && let Some(code) = self.substitute(study, &action)? {
            self.install(study, code, "")?;
            return self.upgrade_if_old(study);
        }
        // The trace resumes only the messages that were long with the old code.
        if let Action::Update(_, pace) | Action::Advance(_, pace) = &mut action {
            *pace = Pace::Whole;
        }
        let differs = !expectation.check(&study.apply(&action)?)?.is_empty();
        self.replaced.compared += u64::from(differs || expectation.answer.is_some());
        if differs {
            self.replaced.add_difference(&action, line);
        }
        if matches!(action, Action::Query(_)) { Ok(()) } else { self.upgrade_if_old(study) }
    }

    pub fn finish(self, study: &Study) -> Result<Replaced> {
        match (self.canister, &self.wanted) {
            (Some(id), _) => Ok(Replaced { canister: study.name(id), ..self.replaced }),
            (None, Some(name)) => {
                let id = study.canister(name).context("--canister")?;
                bail!("--canister: the trace never has a module in {id}")
            }
            (None, None) => bail!(
                "no canister of the trace has most of its methods in {}, so name one with --canister",
                self.replaced.wasm
            ),
        }
    }

    /// What to install instead, if the action gives code to the canister.
    fn substitute(&self, study: &Study, action: &Action) -> Result<Option<Code>> {
        Ok(match action {
            Action::Install(code) => {
                let id = match code.target {
                    Target::Upgrade(id) | Target::Reinstall(id) => Some(id),
                    Target::New if self.wanted.is_none() => None,
                    // Only an install shows which id it takes.
                    Target::New => study.reference().fork().install(&code.install).ok(),
                };
                let is_named = code.target.is_new() && self.wanted.as_ref() == Some(&code.name);
                (is_named || self.is_for(study, id, Some(code.install.module()))).then(|| Code {
                    install: code.install.clone().replace_module(&self.module),
                    ..code.clone()
                })
            }
            Action::Update(call, _) => {
                let Some(args) = install_arguments(call) else { return Ok(None) };
                let old = Module::new(&args.wasm_module).ok();
                let is_replaced = self.is_for(study, Some(args.canister_id), old.as_ref())
                    && study.reference().snapshot().screen(call)?.is_none();
                is_replaced.then(|| self.code_for(study, call, args))
            }
            _ => None,
        })
    }

    fn code_for(&self, study: &Study, call: &Call<'_>, args: InstallCodeArgs) -> Code {
        let (id, caller) = (args.canister_id, Principal::from_slice(call.key().source()));
        let install = Install::new(&self.module).arg(args.arg).caller(caller);
        let (target, install) = match args.mode {
            CanisterInstallMode::Upgrade(Some(UpgradeFlags {
                wasm_memory_persistence: Some(WasmMemoryPersistence::Replace),
                ..
            })) => (Target::Upgrade(id), install.discard_heap()),
            CanisterInstallMode::Upgrade(_) => (Target::Upgrade(id), install),
            _ => (Target::Reinstall(id), install),
        };
        Code::plain(&study.name(id), target, install)
    }

    /// Whether the new module is meant for this canister. A module that comes in chunks is not known.
    fn is_for(&self, study: &Study, id: Option<Principal>, old: Option<&Module>) -> bool {
        match &self.wanted {
            Some(name) => id.is_some() && study.canister(name).ok() == id,
            None if id.is_some() && id == self.canister => true,
            None => old.is_none_or(|old| self.has_most_methods_of(old)),
        }
    }

    fn has_most_methods_of(&self, old: &Module) -> bool {
        let methods = old.methods().filter(|(name, _)| !is_of_framework(name));
        let (kept, lost): (Vec<_>, _) =
            methods.partition(|(name, _)| self.module.methods().any(|(new, _)| new == *name));
        kept.len() > lost.len()
    }

    /// A checkpoint, a snapshot or another canister may have brought the old module.
    fn upgrade_if_old(&mut self, study: &mut Study) -> Result<()> {
        let snapshot = study.reference().snapshot();
        let candidates: Vec<_> = match (&self.wanted, self.canister) {
            (Some(name), _) => study.canister(name).into_iter().collect(),
            (None, Some(id)) => vec![id],
            (None, None) => snapshot.canisters().collect(),
        };
        for id in candidates {
            let Some(old) =
                snapshot.module(id).filter(|old| self.is_for(study, Some(id), Some(old)))
            else {
                continue;
            };
            self.choose(study, id)?;
            if old.sha256() != self.module.sha256() {
                let controller = snapshot.controllers(id).and_then(<[_]>::first).copied();
                let install = controller.into_iter().fold(self.upgrade.clone(), Install::caller);
                let code = Code::plain(&study.name(id), Target::Upgrade(id), install);
                let hint = "\nif the upgrade needs an argument, give one with --arg";
                self.install(study, code, hint)?;
                self.replaced.upgraded = true;
            }
        }
        Ok(())
    }

    fn install(&mut self, study: &mut Study, code: Code, hint: &str) -> Result<()> {
        let (name, wasm) = (code.name.clone(), &self.replaced.wasm);
        match study.install(code)? {
            Ok(id) => self.choose(study, id),
            Err(cause) => bail!("cannot put {wasm} into the canister `{name}`: {cause}{hint}"),
        }
    }

    fn choose(&mut self, study: &Study, id: Principal) -> Result<()> {
        let earlier = self.canister.replace(id).unwrap_or(id);
        ensure!(
            earlier == id || self.wanted.is_some(),
            "{} could be for several canisters, so choose one with --canister: {}, {}",
            self.replaced.wasm,
            study.name(earlier),
            study.name(id),
        );
        Ok(())
    }
}

impl Replaced {
    fn add_difference(&mut self, action: &Action, line: u64) {
        self.differing += 1;
        self.first_differing_line.get_or_insert(line);
        let call = match action {
            Action::Update(call, _) => call,
            Action::Query(query) => &query.call,
            _ => return,
        };
        let method = String::from_utf8_lossy(call.key().method());
        let (method, counts) = (clipped(&method, MAX_NAME_BYTES), &mut self.differing_by_method);
        if counts.len() < MAX_LISTED_METHODS || counts.contains_key(&*method) {
            *counts.entry(method.into_owned()).or_default() += 1;
        }
    }
}
