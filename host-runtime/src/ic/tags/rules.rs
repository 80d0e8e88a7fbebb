//! Where a replica takes tags from, beside the embedder and the controllers.

/// How a replica treats tags when a canister gets new code.
///
/// By default a canister has only the tags that it is given, and loses them with any new code.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct TagRules {
    /// An install with no tags of its own takes those that
    /// [the module carries](crate::DeclaredTags::embed_in).
    pub trusts_modules: bool,
    /// Tags outlast the management canister's `install_code`, if that upgrades to the same module with
    /// an empty argument. Any other loss of tags is logged as a warning.
    pub outlast_upgrades: bool,
}
