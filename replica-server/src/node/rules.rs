//! The rules that a replica wants its log to have.

use host_runtime::{Feature, Protocol, Rules};

use super::body::{Body, LoggedRules};
use super::state::NodeState;
use crate::builder::Settings;
use crate::memory;

/// For a new log. The memory limit is fixed then, so that replicas on other machines agree.
pub fn first(settings: &Settings) -> Rules {
    let mut rules = Rules::default();
    rules.memory_limit = memory::affordable_limit().unwrap_or(rules.memory_limit);
    with_settings(settings, rules)
}

/// A limit that the settings do not name stays as the log has it.
pub fn wanted(settings: &Settings, state: &NodeState) -> Rules {
    let mut rules = state.snapshot.rules();
    // Earlier protocols had one default on every machine. What the canisters hold keeps room to grow.
    if !rules.protocol.has(Feature::MemoryShares)
        && rules.memory_limit == Rules::default().memory_limit
        && let Some(affordable) = memory::affordable_limit()
    {
        let held = state.snapshot.memory_bytes();
        let needed = held.saturating_mul(2).max(state.snapshot.largest_heap_bytes());
        rules.memory_limit = rules.memory_limit.min(affordable.max(needed));
    }
    with_settings(settings, rules)
}

fn with_settings(settings: &Settings, rules: Rules) -> Rules {
    let mut rules = settings.replica.rules_over(rules);
    (rules.protocol, rules.tags) = (Protocol::LATEST, settings.tag_rules());
    rules.anonymous_may_control = settings.is_open();
    rules
}

/// The block that a replica begins with.
pub fn start_block(wanted: Rules, state: &NodeState, since: Option<u64>) -> Body {
    let [new, old] = [wanted, state.snapshot.rules()].map(LoggedRules::of);
    Body::Start { rules: (new != old).then_some(new), since }
}

/// As the flags that would set them.
pub fn describe(rules: Rules) -> String {
    let limits = [
        ("memory", rules.memory_limit),
        ("canister-memory", rules.canister_memory_limit),
        ("instruction", rules.instruction_limit),
    ];
    let limits = limits.into_iter().filter(|(_, limit)| *limit != u64::MAX);
    let mut flags: Vec<_> = limits.map(|(name, limit)| format!("--{name}-limit {limit}")).collect();
    flags.extend(rules.tags.trusts_modules.then(|| "--trust-module-tags".to_owned()));
    flags.extend(rules.anonymous_may_control.then(|| "--creators anyone".to_owned()));
    flags.join(" ")
}
