//! Cycles. There are no fees, so every price is zero and the whole balance is liquid.

use super::api::{Api, Result};
use crate::message::ErrorCode;
use crate::protocol::Feature;

pub(super) fn join(high: u64, low: u64) -> u128 {
    u128::from(high) << 64 | u128::from(low)
}

/// The pairs of functions that return an amount in 64 bits, and write it in 128.
macro_rules! amounts {
    ($($narrow:ident, $wide:ident: $amount:expr;)*) => {$(
        pub fn $narrow(&mut self) -> Result<u64> {
            let amount: fn(&mut Self) -> u128 = $amount;
            u64::try_from(amount(self))
                .map_err(|_| self.fail(ErrorCode::TRAPPED, "the amount does not fit in 64 bits"))
        }

        pub fn $wide(&mut self, dst: u64) -> Result {
            let amount: fn(&mut Self) -> u128 = $amount;
            let amount = amount(self);
            self.write_u128(dst, amount)
        }
    )*};
}

const UNKNOWN_SCHEME: u64 = 1;
const UNKNOWN_KEY: u64 = 2;

/// Each function knows this many schemes. The replica holds no threshold keys, so it knows no name.
macro_rules! key_prices {
    ($($function:ident: $schemes:literal,)*) => {$(
        pub fn $function(&mut self, name: u64, size: u64, scheme: u64, dst: u64) -> Result<u64> {
            self.heap(name, size)?;
            self.heap(dst, 16)?;
            Ok(if scheme < $schemes { UNKNOWN_KEY } else { UNKNOWN_SCHEME })
        }
    )*};
}

impl Api<'_> {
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

    amounts! {
        msg_cycles_available, msg_cycles_available128: |api| api.available();
        msg_cycles_refunded, msg_cycles_refunded128: |api| api.input().refunded;
        canister_cycle_balance, canister_cycle_balance128: |api| api.output().balance;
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

    pub fn canister_liquid_cycle_balance128(&mut self, dst: u64) -> Result {
        self.canister_cycle_balance128(dst)
    }

    pub fn cost_call(&mut self, _method_size: u64, _payload_size: u64, dst: u64) -> Result {
        self.write_u128(dst, 0)
    }

    pub fn cost_create_canister(&mut self, dst: u64) -> Result {
        self.write_u128(dst, 0)
    }

    pub fn cost_http_request(&mut self, _request: u64, _response: u64, dst: u64) -> Result {
        self.write_u128(dst, 0)
    }

    pub fn cost_http_request_v2(&mut self, src: u64, size: u64, dst: u64) -> Result {
        self.heap(src, size)?;
        self.write_u128(dst, 0)
    }

    key_prices! {
        cost_sign_with_ecdsa: 1,
        cost_sign_with_schnorr: 2,
        cost_vetkd_derive_key: 1,
    }
}
