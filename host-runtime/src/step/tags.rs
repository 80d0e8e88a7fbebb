//! Gives a canister its declared tags.

use candid::Principal;

use super::Step;
use crate::message::{Error, LogKind};
use crate::module::Module;
use crate::tags::DeclaredTags;

impl Step<'_> {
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
