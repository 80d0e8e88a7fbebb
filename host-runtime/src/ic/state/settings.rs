//! A canister's settings.

use std::collections::BTreeMap;

use candid::Principal;

use super::Rules;
use crate::limits;
use crate::message::{Error, bail, refuse};
use crate::protocol::Feature;
use crate::text::quoted;

#[derive(Clone)]
pub enum Visibility {
    Controllers,
    Public,
    AllowedViewers(Vec<Principal>),
}

/// The IC's interface has three types with these variants, and a checkpoint has one more.
macro_rules! convert_visibility {
    ($value:expr, $from:ident => $to:ident $(, $each:expr)?) => {
        match $value {
            $from::Controllers => $to::Controllers,
            $from::Public => $to::Public,
            $from::AllowedViewers(all) => $to::AllowedViewers(all$(.into_iter().map($each).collect())?),
        }
    };
}
pub(crate) use convert_visibility;

#[derive(Clone)]
pub struct Settings {
    pub controllers: Vec<Principal>,
    pub env: BTreeMap<String, String>,
    /// Zero for none.
    pub wasm_memory_limit: u64,
    pub wasm_memory_threshold: u64,
    pub minimum_incoming_cycles: u128,
    pub status_visibility: Visibility,
    pub log_visibility: Visibility,
    pub snapshot_visibility: Visibility,
    /// The bytes that the stored log may have.
    pub log_memory_limit: u64,
    // The rest is kept and reported, and has no effect here.
    pub compute_allocation: u64,
    pub memory_allocation: u64,
    pub freezing_threshold: u64,
    pub reserved_cycles_limit: u128,
}

impl Settings {
    /// The IC's defaults.
    pub fn new(controller: Principal, rules: &Rules) -> Self {
        let has_limit = rules.protocol.has(Feature::IcMemorySettings);
        Self {
            controllers: vec![controller],
            env: BTreeMap::new(),
            wasm_memory_limit: if has_limit { limits::DEFAULT_WASM_MEMORY_LIMIT } else { 0 },
            wasm_memory_threshold: 0,
            minimum_incoming_cycles: 0,
            status_visibility: Visibility::Controllers,
            log_visibility: Visibility::Controllers,
            snapshot_visibility: Visibility::Controllers,
            log_memory_limit: limits::MIN_STORED_LOG_BYTES,
            compute_allocation: 0,
            memory_allocation: 0,
            freezing_threshold: 2_592_000,
            reserved_cycles_limit: 5_000_000_000_000,
        }
    }

    pub fn shows_to(&self, caller: Principal, visibility: &Visibility, rules: &Rules) -> bool {
        rules.is_among(&self.controllers, caller)
            || match visibility {
                Visibility::Controllers => false,
                Visibility::Public => true,
                Visibility::AllowedViewers(viewers) => rules.is_among(viewers, caller),
            }
    }

    pub fn check(&self) -> Result<(), Error> {
        let at_most = |limit: usize, what: &str, count: usize| {
            if count > limit {
                bail!(OutOfRange, "{count} {what} are more than the limit of {limit}");
            }
            Ok(())
        };
        at_most(limits::CONTROLLERS, "controllers", self.controllers.len())?;
        for visibility in [&self.status_visibility, &self.log_visibility, &self.snapshot_visibility]
        {
            if let Visibility::AllowedViewers(viewers) = visibility {
                at_most(limits::CONTROLLERS, "allowed viewers", viewers.len())?;
            }
        }
        let (least, most) = (limits::MIN_STORED_LOG_BYTES, limits::MAX_STORED_LOG_BYTES);
        if self.log_memory_limit != 0 && !(least..=most).contains(&self.log_memory_limit) {
            refuse!(REJECTED, "The log_memory_limit must be 0, or from {least} to {most} bytes");
        }
        at_most(100, "percent of compute allocation", self.compute_allocation as usize)?;
        at_most(limits::ENV_VARS, "environment variables", self.env.len())?;
        self.env.iter().try_for_each(|(name, value)| {
            let what = format!("bytes in the name or value of {}", quoted(name));
            at_most(limits::ENV_VAR_BYTES, &what, name.len().max(value.len()))
        })
    }
}
