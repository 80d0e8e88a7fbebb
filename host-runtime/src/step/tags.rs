//! Gives a canister its declared tags.

use candid::Principal;

use super::Step;
use crate::message::{Error, LogKind};
use crate::module::Module;
use crate::tags::DeclaredTags;

impl Step<'_> {
    /// Returns any warnings.
    pub fn set_tags(&mut self, id: Principal, tags: Option<&DeclaredTags>) -> Result<Vec<String>, Error> {
        let mut code = (self.state.find(id)?.code.clone())
            .ok_or_else(|| Error::InvalidTags(format!("canister {id} has no module")))?;
        let bound = tags.map(|tags| self.bind_tags(id, tags, &code.program.module, &code.init_arg));
        let warnings;
        (code.tags, warnings) = bound.transpose()?.unzip();
        self.reconfigure(id, |canister| canister.code = Some(code));
        Ok(warnings.unwrap_or_default())
    }

    /// Fits the tags to the module, and logs any warnings.
    pub(super) fn bind_tags(
        &self,
        id: Principal,
        tags: &DeclaredTags,
        module: &Module,
        init_arg: &[u8],
    ) -> Result<(DeclaredTags, Vec<String>), Error> {
        let (bound, warnings) = tags.bind(module, init_arg)?;
        for warning in &warnings {
            self.runtime.listeners.log(id, LogKind::Warning, format_args!("tags: {warning}"));
        }
        Ok((bound, warnings))
    }
}
