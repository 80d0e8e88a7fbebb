//! Gives a canister its declared tags: from the embedder, from a controller or from its module.

use candid::{CandidType, Principal};
use serde::Deserialize;

use super::Step;
use crate::ic::install::Install;
use crate::ic::module::Module;
use crate::ic::state::{Code, TagRules};
use crate::ic::step::management::{decode, encode, target};
use crate::ic::tags::{DeclaredTags, SECTION};
use crate::message::{Error, LogKind, NO_ARGUMENTS};
use crate::protocol::Feature;

/// What parsing and checking tags counts for against a round's budget, in instructions: for each
/// byte of the tags, and of the interface that they are checked against.
const BYTE_COST: u64 = 1_000;

#[derive(CandidType, Deserialize)]
struct SetTagsArgs {
    canister_id: Principal,
    /// Empty to clear them. It is no `opt`, which Candid reads as empty if its type is wrong.
    tags: String,
}

impl Step<'_> {
    /// Returns any warnings.
    pub fn set_tags(
        &mut self,
        id: Principal,
        tags: Option<&DeclaredTags>,
    ) -> Result<Vec<String>, Error> {
        let canister = self.state.find(id)?;
        let old_bytes = canister.code.as_ref().map_or(0, Code::tag_bytes);
        let mut code = (canister.code.clone())
            .ok_or_else(|| Error::InvalidTags(format!("canister {id} has no module")))?;
        let bound = tags.map(|tags| self.bind_tags(id, tags, &code.program.module, &code.init_arg));
        let warnings;
        (code.tags, warnings) = bound.transpose()?.unzip();
        self.require_room(id, code.tag_bytes().saturating_sub(old_bytes))?;
        self.reconfigure(id, |canister| canister.code = Some(code));
        Ok(warnings.unwrap_or_default())
    }

    /// The management canister's `replica_set_tags`. It replies with the warnings.
    pub(super) fn set_tags_for_controller(&mut self, arg: &[u8]) -> Result<Vec<u8>, Error> {
        let SetTagsArgs { canister_id, tags } = decode(arg)?;
        let code = self.state.find(canister_id)?.code.as_ref();
        let interface = code.map_or(0, |code| interface_bytes(&code.program.module));
        self.queue.charge((tags.len() + interface) as u64 * BYTE_COST);
        let tags = (!tags.is_empty()).then(|| DeclaredTags::from_toml(&tags)).transpose()?;
        self.set_tags(canister_id, tags.as_ref()).map(encode)
    }

    /// The management canister's `replica_get_tags`.
    pub(super) fn tags_for_controller(&self, arg: &[u8]) -> Result<Vec<u8>, Error> {
        let code = self.state.find(target(arg)?)?.code.as_ref();
        Ok(encode(code.and_then(|code| code.tags.as_ref()).map(DeclaredTags::as_toml)))
    }

    fn tag_rules(&self) -> TagRules {
        if self.has(Feature::TagRules) { self.state.rules.tags } else { TagRules::default() }
    }

    /// Adds the canister's tags to an upgrade by `install_code`, if that changes nothing they speak of.
    pub(super) fn with_lasting_tags(&self, id: Principal, upgrade: Install) -> Install {
        let is_same = |code: &&Code| {
            code.program.module.hash() == upgrade.module.hash()
                && (upgrade.arg.is_empty() || upgrade.arg == NO_ARGUMENTS)
        };
        let lasting =
            self.state.code(id).filter(is_same).filter(|_| self.tag_rules().outlast_upgrades);
        Install { tags: lasting.and_then(|code| code.tags.clone()), ..upgrade }
    }

    /// The tags that a canister has after this install: those that it names, or else the module's.
    pub(super) fn tags_of_install(
        &mut self,
        id: Principal,
        install: &Install,
        init_arg: &[u8],
    ) -> Result<Option<DeclaredTags>, Error> {
        let (module, mut tags) = (&install.module, install.tags.clone());
        if let Some(section) = module.metadata(SECTION).filter(|_| tags.is_none()) {
            if self.tag_rules().trusts_modules {
                self.queue.charge((section.len() + interface_bytes(module)) as u64 * BYTE_COST);
                tags = DeclaredTags::of_module(module)?;
            } else {
                self.warn(id, "the module carries tags, which count only with --trust-module-tags");
            }
        }
        tags.map(|tags| Ok(self.bind_tags(id, &tags, module, init_arg)?.0)).transpose()
    }

    /// Call it after a change of the canister's code, with the code that it had.
    pub(super) fn warn_of_lost_tags(&self, id: Principal, old: Option<&Code>) {
        let Some(old) = old.and_then(|code| code.tags.as_ref()) else { return };
        match self.state.code(id).and_then(|code| code.tags.as_ref()) {
            _ if !self.tag_rules().outlast_upgrades => {}
            None => self.warn(
                id,
                "the change of code has dropped the tags, so each update now drops every entry; \
                 `replica tags set` gives it new ones",
            ),
            Some(new) if new.text != old.text => {
                self.warn(id, "the new code has brought other tags")
            }
            Some(_) => {}
        }
    }

    /// Fits the tags to the module, and logs any warnings.
    fn bind_tags(
        &self,
        id: Principal,
        tags: &DeclaredTags,
        module: &Module,
        init_arg: &[u8],
    ) -> Result<(DeclaredTags, Vec<String>), Error> {
        let (bound, warnings) = tags.bind(module, init_arg)?;
        warnings.iter().for_each(|warning| self.warn(id, &format!("tags: {warning}")));
        Ok((bound, warnings))
    }

    fn warn(&self, id: Principal, text: &str) {
        self.runtime.listeners.log(id, LogKind::Warning, text);
    }
}

fn interface_bytes(module: &Module) -> usize {
    let size = |name| module.metadata(name).map_or(0, <[u8]>::len);
    size("candid:service") + size("candid:args")
}
