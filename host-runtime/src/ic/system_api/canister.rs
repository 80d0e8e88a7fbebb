//! What a canister can learn about itself and its surroundings.

use std::sync::Arc;

use super::api::{Api, Result};
use crate::ic::state::{nanos_or_zero, time_or_none};
use crate::limits::{CERTIFIED_DATA_BYTES, ENV_VAR_BYTES};
use crate::text::quoted;

/// In instructions, for the calls that hash or look something up.
const LOOKUP_COST: u64 = 1_000;

impl Api<'_> {
    pub fn canister_status(&mut self) -> Result<u64> {
        Ok(self.input().canister.status as u64)
    }

    pub fn canister_version(&mut self) -> Result<u64> {
        Ok(self.input().canister.visible_version)
    }

    pub fn is_controller(&mut self, src: u64, size: u64) -> Result<u64> {
        let principal = self.principal(src, size)?;
        let input = self.input();
        let counts = input.anonymous_may_control || principal != candid::Principal::anonymous();
        Ok((counts && input.canister.settings.controllers.contains(&principal)).into())
    }

    pub fn env_var_count(&mut self) -> Result<u64> {
        Ok(self.input().canister.settings.env.len() as u64)
    }

    pub(super) fn env_var_name(&mut self, index: u64) -> Result<String> {
        let name = self.input().canister.settings.env.keys().nth(index as usize).cloned();
        name.ok_or_else(|| self.misuse(format_args!("there is no variable at index {index}")))
    }

    pub fn env_var_name_exists(&mut self, name: u64, name_size: u64) -> Result<u64> {
        let name = self.text((name, name_size), ENV_VAR_BYTES, "the name")?;
        Ok(self.input().canister.settings.env.contains_key(&name).into())
    }

    pub(super) fn env_var_value(&mut self, name: u64, name_size: u64) -> Result<String> {
        let name = self.text((name, name_size), ENV_VAR_BYTES, "the name")?;
        let value = self.input().canister.settings.env.get(&name).cloned();
        value.ok_or_else(|| self.misuse(format_args!("there is no variable {}", quoted(&name))))
    }

    pub(super) fn subnet(&mut self) -> Result<Vec<u8>> {
        self.charge(LOOKUP_COST)?;
        Ok(self.input().root_key.subnet().as_slice().to_vec())
    }

    pub fn subnet_self_node_count(&mut self) -> Result<u64> {
        Ok(1)
    }

    pub fn certified_data_set(&mut self, src: u64, size: u64) -> Result {
        self.at_most(CERTIFIED_DATA_BYTES, "the data", size)?;
        let (data, execution) = self.heap(src, size)?;
        execution.output.certified_data = Some(data.to_vec());
        Ok(())
    }

    pub fn data_certificate_present(&mut self) -> Result<u64> {
        Ok(self.input().has_certificate.into())
    }

    pub(super) fn certificate(&mut self) -> Result<Arc<[u8]>> {
        self.charge(LOOKUP_COST)?;
        let input = self.input();
        if !input.has_certificate {
            return Err(self.misuse("only the canister that a query is sent to has a certificate"));
        }
        let canister = &input.canister;
        let changed_at = canister.timestamps.certified.max(canister.timestamps.installed);
        Ok(input.root_key.certify(canister.id, &canister.certified_data, changed_at, input.time))
    }

    pub fn time(&mut self) -> Result<u64> {
        Ok(self.input().time.0)
    }

    pub fn global_timer_set(&mut self, time: u64) -> Result<u64> {
        Ok(nanos_or_zero(std::mem::replace(&mut self.output().timer, time_or_none(time))))
    }

    pub fn performance_counter(&mut self, kind: u64) -> Result<u64> {
        match kind {
            0 => self.bill(),
            1 => Ok(self.bill()?.saturating_add(self.input().earlier_instructions)),
            _ => Err(self.misuse(format_args!("there is no counter {kind}"))),
        }
    }

    pub fn in_replicated_execution(&mut self) -> Result<u64> {
        Ok(self.input().context.is_replicated().into())
    }
}
