//! Cycles. There are no fees, so every price is zero and the whole balance is liquid.

use super::api::{Api, Result};
use crate::message::ErrorCode;
use crate::protocol::Feature;

pub(super) fn join(high: u64, low: u64) -> u128 {
    u128::from(high) << 64 | u128::from(low)
}

impl Api<'_> {
    fn narrow(&self, cycles: u128) -> Result<u64> {
        u64::try_from(cycles)
            .map_err(|_| self.fail(ErrorCode::TRAPPED, "the amount does not fit in 64 bits"))
    }

    /// What is not accepted goes back with the response, but only once the message has ended.
    fn available(&mut self) -> u128 {
        let execution = self.execution();
        let is_gone =
            !execution.input.protocol.has(Feature::CyclesAfterReply) && !execution.may_respond();
        if is_gone { 0 } else { execution.output.available }
    }

    fn accept(&mut self, max: u128) -> u128 {
        let amount = self.available().min(max);
        let execution = self.execution();
        execution.output.available -= amount;
        execution.output.balance = execution.output.balance.saturating_add(amount);
        amount
    }

    pub fn msg_cycles_available(&mut self) -> Result<u64> {
        let available = self.available();
        self.narrow(available)
    }

    pub fn msg_cycles_available128(&mut self, dst: u64) -> Result {
        let available = self.available();
        self.write_u128(dst, available)
    }

    pub fn msg_cycles_refunded(&mut self) -> Result<u64> {
        let refunded = self.input().refunded;
        self.narrow(refunded)
    }

    pub fn msg_cycles_refunded128(&mut self, dst: u64) -> Result {
        let refunded = self.input().refunded;
        self.write_u128(dst, refunded)
    }

    pub fn msg_cycles_accept(&mut self, max: u64) -> Result<u64> {
        Ok(self.accept(max.into()) as u64)
    }

    pub fn msg_cycles_accept128(&mut self, high: u64, low: u64, dst: u64) -> Result {
        let accepted = self.accept(join(high, low));
        self.write_u128(dst, accepted)
    }

    pub fn cycles_burn128(&mut self, high: u64, low: u64, dst: u64) -> Result {
        let balance = &mut self.output().balance;
        let burned = join(high, low).min(*balance);
        *balance -= burned;
        self.write_u128(dst, burned)
    }

    pub fn canister_cycle_balance(&mut self) -> Result<u64> {
        let balance = self.output().balance;
        self.narrow(balance)
    }

    pub fn canister_cycle_balance128(&mut self, dst: u64) -> Result {
        let balance = self.output().balance;
        self.write_u128(dst, balance)
    }

    pub fn canister_liquid_cycle_balance128(&mut self, dst: u64) -> Result {
        self.canister_cycle_balance128(dst)
    }

    pub fn cost_call(&mut self, _method_size: u64, _payload_size: u64, dst: u64) -> Result {
        self.write_u128(dst, 0)
    }

    pub fn cost_create_canister(&mut self, dst: u64) -> Result {
        self.write_u128(dst, 0)
    }

    pub fn cost_http_request(
        &mut self,
        _request_size: u64,
        _response_size: u64,
        dst: u64,
    ) -> Result {
        self.write_u128(dst, 0)
    }

    pub fn cost_http_request_v2(&mut self, src: u64, size: u64, dst: u64) -> Result {
        self.heap(src, size)?;
        self.write_u128(dst, 0)
    }

    pub fn cost_sign_with_ecdsa(
        &mut self,
        src: u64,
        size: u64,
        curve: u64,
        dst: u64,
    ) -> Result<u64> {
        self.cost_of_key((src, size), curve == 0, dst)
    }

    pub fn cost_sign_with_schnorr(
        &mut self,
        src: u64,
        size: u64,
        kind: u64,
        dst: u64,
    ) -> Result<u64> {
        self.cost_of_key((src, size), kind <= 1, dst)
    }

    pub fn cost_vetkd_derive_key(
        &mut self,
        src: u64,
        size: u64,
        curve: u64,
        dst: u64,
    ) -> Result<u64> {
        self.cost_of_key((src, size), curve == 0, dst)
    }

    /// The replica holds no threshold keys, so every name is unknown.
    fn cost_of_key(
        &mut self,
        (src, size): (u64, u64),
        is_known_scheme: bool,
        dst: u64,
    ) -> Result<u64> {
        const UNKNOWN_SCHEME: u64 = 1;
        const UNKNOWN_KEY: u64 = 2;
        self.heap(src, size)?;
        self.heap(dst, 16)?;
        Ok(if is_known_scheme { UNKNOWN_KEY } else { UNKNOWN_SCHEME })
    }
}
