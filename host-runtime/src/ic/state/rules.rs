//! The settings that decide what a step or a query does.

use candid::Principal;

use crate::limits;
use crate::protocol::Protocol;

/// The settings that decide what a step or a query does. They are part of the state, so replicas that
/// [change them](crate::Replica::set_rules) between the same steps stay alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rules {
    /// An earlier one makes steps go exactly as they did in that release, to replay its log.
    pub protocol: Protocol,
    /// See [`ReplicaBuilder::instruction_limit`](crate::ReplicaBuilder::instruction_limit).
    /// `u64::MAX` stands for none.
    pub instruction_limit: u64,
    /// See [`ReplicaBuilder::memory_limit`](crate::ReplicaBuilder::memory_limit).
    pub memory_limit: u64,
    /// See [`ReplicaBuilder::canister_memory_limit`](crate::ReplicaBuilder::canister_memory_limit).
    /// `u64::MAX` stands for none.
    pub canister_memory_limit: u64,
    /// Whether the anonymous principal counts as a controller where it is listed as one, as it does on
    /// the IC. Where strangers can call, that makes everybody a controller.
    pub anonymous_may_control: bool,
    /// Where installs take tags from.
    pub tags: TagRules,
}

impl Default for Rules {
    fn default() -> Self {
        Self {
            protocol: Protocol::LATEST,
            instruction_limit: u64::MAX,
            memory_limit: limits::DEFAULT_REPLICA_MEMORY,
            canister_memory_limit: u64::MAX,
            anonymous_may_control: true,
            tags: TagRules::default(),
        }
    }
}

impl Rules {
    /// The most that one execution may take.
    pub(crate) fn execution_memory(&self) -> u64 {
        self.memory_limit.min(self.canister_memory_limit)
    }

    pub(crate) fn is_among(&self, privileged: &[Principal], caller: Principal) -> bool {
        (self.anonymous_may_control || caller != Principal::anonymous())
            && privileged.contains(&caller)
    }
}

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

/// The rules that an embedder has asked for. They win over defaults, and over those of a checkpoint.
#[derive(Clone, Copy, Default)]
pub struct ChosenRules {
    pub instruction_limit: Option<u64>,
    pub memory_limit: Option<u64>,
    pub canister_memory_limit: Option<u64>,
    pub tags: TagRules,
}

impl ChosenRules {
    pub fn over(&self, mut rules: Rules) -> Rules {
        rules.instruction_limit = self.instruction_limit.unwrap_or(rules.instruction_limit);
        rules.memory_limit = self.memory_limit.unwrap_or(rules.memory_limit);
        rules.canister_memory_limit =
            self.canister_memory_limit.unwrap_or(rules.canister_memory_limit);
        rules.tags.trusts_modules |= self.tags.trusts_modules;
        rules.tags.outlast_upgrades |= self.tags.outlast_upgrades;
        rules
    }
}
