//! Installs, reinstalls and upgrades. All of it happens on a copy, so a trap leaves nothing.

use std::sync::Arc;

use candid::Principal;
use ic_management_canister_types::{
    ChangeDetails, ChangeOrigin, CodeDeploymentMode, CodeDeploymentRecord,
};
use replica_cache::Time;

use super::Step;
use super::history::user;
use super::management::load_memory;
use super::messages::apply;
use super::room::Growth;
use crate::ic::ic0::Context;
use crate::ic::install::Install;
use crate::ic::instances::{EntryPoint, Finished};
use crate::ic::module::{Hook, Module};
use crate::ic::program::Program;
use crate::ic::state::{Canister, Code, Image, Label, Settings};
use crate::limits;
use crate::message::{Error, ErrorCode, Reject, bail, check_argument};
use crate::protocol::Feature;

/// What compiling counts for against a round's budget, in instructions for each byte.
const COMPILE_COST: u64 = 5_000;
/// The same, for a module that a canister runs already, so that it only has to be checked.
const CHECK_COST: u64 = 100;

#[derive(Clone, Copy)]
pub enum Mode {
    Install,
    Reinstall,
    Upgrade { skip_pre_upgrade: bool, keep_heap: bool },
}

impl Step<'_> {
    pub fn install_new(&mut self, install: &Install) -> Result<Principal, Error> {
        let settings = Settings::new(install.caller, &self.state.rules);
        let id = self.create(install.id, None, settings, install.cycles, user(install.caller))?;
        self.install_on(id, install, Mode::Install).map(|()| id)
    }

    /// Keeps the heap if the old module expects that, as the IC's tools do.
    pub fn upgrade_mode(&self, id: Principal, install: &Install) -> Mode {
        let keep_heap = self.persists_heap(id) && !install.discard_heap;
        match install.saved {
            Some(_) => Mode::Reinstall,
            None => Mode::Upgrade { skip_pre_upgrade: false, keep_heap },
        }
    }

    /// The embedder's install, which needs no controller.
    pub fn install_on(
        &mut self,
        id: Principal,
        install: &Install,
        mode: Mode,
    ) -> Result<(), Error> {
        self.state.find(id)?;
        check_argument(&install.arg)?;
        self.check_installable(id, &install.module)?;

        self.install_code(id, install, mode, user(install.caller))
    }

    pub(super) fn persists_heap(&self, id: Principal) -> bool {
        self.state.code(id).is_some_and(|code| code.program.module.persists_heap())
    }

    pub(super) fn install_code(
        &mut self,
        id: Principal,
        install: &Install,
        mode: Mode,
        author: ChangeOrigin,
    ) -> Result<(), Error> {
        let mut canister = Arc::clone(self.state.find(id)?);
        check_mode(&canister, &install.module, mode)?;
        let (old_bytes, first_log_index) = (canister.memory_bytes(), canister.log.next_index);
        let mut settings = Settings::clone(&canister.settings);
        settings.env.extend(install.env.clone());
        if let Some(bytes) = install.wasm_memory_limit {
            if bytes > limits::WASM_MEMORY_SETTING {
                bail!(OutOfRange, "the wasm_memory_limit ends at 2^48");
            }
            settings.wasm_memory_limit = bytes;
        }
        settings.check()?;

        let (old_code, is_upgrade) = (canister.code.clone(), matches!(mode, Mode::Upgrade { .. }));
        let kept = old_code.as_ref().filter(|_| is_upgrade).map(|old| Arc::clone(&old.init_arg));
        let init_arg = kept.unwrap_or_else(|| install.arg.as_slice().into());
        let tags = self.tags_of_install(id, install, &init_arg)?;
        let code = Code { program: self.program_of(&install.module)?, tags, init_arg };

        let mut budget = limits::INSTALL_INSTRUCTIONS.min(self.state.rules.instruction_limit);
        if let Mode::Upgrade { skip_pre_upgrade: false, .. } = mode {
            self.run_hook(&mut canister, Hook::PreUpgrade, install, &mut budget)?;
        }
        self.runtime.pool.warm(id, &code.program)?;
        let new = Arc::make_mut(&mut canister);
        new.image = first_image(&new.image, &install.module, mode)?;
        new.image
            .check_untouched(self.state.rules.protocol, self.state.rules.execution_memory())
            .map_err(|it| it.reject(id))?;
        new.code = Some(code);
        new.settings = Arc::new(settings);
        new.timer = None;
        new.visible_version += 1;
        if !is_upgrade {
            new.certified_data = Arc::default();
        }
        if let Some(saved) = &install.saved {
            load_memory(new, saved, Image::from_saved(saved, &install.module)?, true);
            self.state.time = self.state.time.max(Time(saved.metadata.taken_at_timestamp));
        } else {
            self.run_hook(&mut canister, Hook::Start, install, &mut budget)?;
            let hook = if is_upgrade { Hook::PostUpgrade } else { Hook::Init };
            self.run_hook(&mut canister, hook, install, &mut budget)?;
        }
        Arc::make_mut(&mut canister).timestamps.installed = self.timestamp();

        let grown = canister.memory_bytes().saturating_sub(old_bytes);
        let growth = Growth { canister: grown, ..Growth::default() };
        self.check_memory(&canister, &canister.image, Context::INIT, growth)
            .map_err(|trap| trap.reject(id))?;
        self.reconfigure(id, |old| {
            // The hooks have logged to the canister in the state, so that a trap leaves its record.
            *old = Canister { log: Arc::clone(&old.log), ..Arc::unwrap_or_clone(canister) };
            if !is_upgrade {
                Arc::make_mut(&mut old.log).trim(first_log_index, u64::MAX);
            }
        });
        self.warn_of_lost_tags(id, old_code.as_ref());
        let mode = match mode {
            Mode::Install => CodeDeploymentMode::Install,
            Mode::Reinstall => CodeDeploymentMode::Reinstall,
            Mode::Upgrade { .. } => CodeDeploymentMode::Upgrade,
        };
        let deployment =
            CodeDeploymentRecord { mode, module_hash: install.module.sha256().to_vec() };
        self.record_change(id, author, ChangeDetails::CodeDeployment(deployment));
        Ok(())
    }

    pub(super) fn check_installable(&self, id: Principal, module: &Module) -> Result<(), Error> {
        if self.may_keep(id, module) {
            return Ok(());
        }
        module.check_installable(self.state.rules.protocol)
    }

    /// A canister keeps the right to a module that it has, whatever rules have come since.
    pub(super) fn may_keep(&self, id: Principal, module: &Module) -> bool {
        let is_same = |code: &Code| code.program.module.hash() == module.hash();
        self.has(Feature::IcModules)
            && self.state.get(id).is_some_and(|canister| canister.codes().any(is_same))
    }

    pub(super) fn program_of(&mut self, module: &Module) -> Result<Arc<Program>, Error> {
        let twin = self.state.with(Label::Module(module.sha256())).next();
        let running = twin.and_then(|canister| Some(&canister.code.as_ref()?.program));
        let price = if running.is_some() { CHECK_COST } else { COMPILE_COST };
        self.queue.charge(module.bytes().len() as u64 * price);
        running.cloned().map_or_else(|| self.pace.compile(self.runtime, module), Ok)
    }

    fn run_hook(
        &mut self,
        canister: &mut Arc<Canister>,
        hook: Hook,
        install: &Install,
        budget: &mut u64,
    ) -> Result<(), Error> {
        let Some(code) = &canister.code else { return Ok(()) };
        let Some(export) = code.program.module.hook(hook) else { return Ok(()) };
        let context = match hook {
            Hook::PreUpgrade => Context::PRE_UPGRADE,
            Hook::Start => Context::START,
            _ => Context::INIT,
        };
        let mut input = self.runtime.input(canister, context, &self.state, install.caller);
        input.arg.clone_from(&install.arg);
        input.instruction_limit = *budget;
        let entry = EntryPoint::Export(export);
        let Finished { mut output, result, .. } =
            self.pace.run(self.runtime, &code.program, entry, input, self.effects.as_mut())?;
        *budget -= output.instructions;
        self.queue.charge(output.instructions);
        self.store_log(canister.id, std::mem::take(&mut output.log.lines), result.as_ref().err());
        let image = result.map_err(|trap| trap.reject(canister.id))?;
        apply(Arc::make_mut(canister), output, image, self.timestamp());
        Ok(())
    }
}

fn check_mode(canister: &Canister, module: &Module, mode: Mode) -> Result<(), Reject> {
    let (error, cause) = match (mode, &canister.code) {
        (Mode::Install, Some(_)) => {
            (ErrorCode::NOT_EMPTY, "has a module already; reinstall or upgrade it")
        }
        (Mode::Upgrade { .. }, None) => (ErrorCode::MODULE_NOT_FOUND, "has no module to upgrade"),
        (Mode::Upgrade { keep_heap: true, .. }, _) if !module.persists_heap() => (
            ErrorCode::CONTRACT_VIOLATION,
            "cannot keep its heap: the new module lacks enhanced orthogonal persistence",
        ),
        _ => return Ok(()),
    };
    Err(Reject::new(error, format!("Canister {} {cause}", canister.id)))
}

/// The memory that a new module starts on.
fn first_image(old: &Image, module: &Module, mode: Mode) -> Result<Image, Error> {
    let mut image = Image::initial(module);
    let Mode::Upgrade { keep_heap, .. } = mode else { return Ok(image) };
    image.stable = old.stable.clone();
    if keep_heap {
        if old.heap_bytes > module.wasm().heap.max_bytes {
            bail!(InvalidModule, "its memory cannot hold the heap that is to be kept");
        }
        image.heap = old.heap.clone();
        image.heap_bytes = image.heap_bytes.max(old.heap_bytes);
    }
    Ok(image)
}
