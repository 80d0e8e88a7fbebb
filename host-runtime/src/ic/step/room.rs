//! Whether there is memory for what a message asks for.
//!
//! A *family* is a canister that was created from outside, with all that descend from it. A family may
//! grow while it holds at most three times what is left free. So it never gets all of the memory, and
//! when memory runs short, the largest family is the first to be refused.

use candid::Principal;

use super::Step;
use crate::ic::ic0::{Context, Trap};
use crate::ic::state::{Canister, Image, Message};
use crate::ic::step::management::refusal;
use crate::limits::{CANISTERS, MESSAGE_DIVISOR, SHARE_FACTOR, TAG_MEMORY_DIVISOR};
use crate::message::{Error, ErrorCode, LogKind, Reject};
use crate::protocol::Feature;

/// The cycles ledger creates canisters for its users, so each of those founds a family.
const CYCLES_LEDGER: Principal = Principal::from_slice(&[0, 0, 0, 0, 2, 16, 0, 2, 1, 1]);

/// What a message adds to the memory.
#[derive(Clone, Copy, Default)]
pub(super) struct Growth {
    pub canister: u64,
    pub calls: u64,
    /// The canister that is answered, and the bytes of the response.
    pub response: Option<(Principal, u64)>,
}

impl Step<'_> {
    /// The family that a canister joins if this principal creates it.
    pub(super) fn family_to_join(&self, creator: Principal) -> Option<Principal> {
        let founder = self.state.get(creator)?.founder;
        (self.has(Feature::MemoryShares) && (creator, founder) != (CYCLES_LEDGER, CYCLES_LEDGER))
            .then_some(founder)
    }

    /// Canisters are shared out as memory is.
    pub(super) fn has_room_for_canister(&self, founder: Option<Principal>) -> bool {
        let family = founder.map_or(0, |founder| self.state.usage().family(founder).canisters);
        let free = CANISTERS - self.state.canisters().len();
        free > 0 && family < free * SHARE_FACTOR as usize
    }

    /// A message that ends past a limit is undone, as if it had trapped when it got there.
    pub(super) fn check_memory(
        &self,
        canister: &Canister,
        image: &Image,
        context: Context,
        growth: Growth,
    ) -> Result<(), Trap> {
        let cap = self.state.rules.canister_memory_limit;
        let before = self.state.get(canister.id).map_or(0, |it| it.memory_bytes());
        let (size, limit) = (image.heap_bytes, canister.settings.wasm_memory_limit);
        let checked =
            if limit != 0 && size > limit && context.intersects(Context::UPDATE | Context::INIT) {
                Err(Trap::WasmMemoryLimit { size, limit })
            } else if growth.canister > 0 && before + growth.canister > cap {
                Err(Trap::CanisterMemoryLimit(cap))
            } else {
                // A canister must not be able to make the one that it calls trap.
                let response = growth.response.filter(|_| !self.has(Feature::MemoryShares));
                self.check_growth(canister, Growth { response, ..growth })
            };
        checked.inspect_err(|trap| self.runtime.listeners.log(canister.id, LogKind::Trap, trap))
    }

    /// What takes the place of a response for which its caller has no room.
    pub(super) fn refuse_response(&self, canister: &Canister, growth: Growth) -> Option<Reject> {
        let (caller, bytes) = growth.response?;
        let message = || format!("Canister {caller} has no room for a response of {bytes} bytes");
        let refused = self.check_growth(canister, growth).err();
        refused.map(|_| Reject::new(ErrorCode::OUT_OF_MEMORY, message()))
    }

    fn check_growth(&self, canister: &Canister, growth: Growth) -> Result<(), Trap> {
        // A response counts for the canister that asked for it, and may be slow to take it.
        let (caller, answer) = growth.response.unwrap_or((canister.id, 0));
        let own = (Some(canister.founder), growth.canister, growth.calls);
        self.check_room(&[own, (self.founder_of(caller), 0, answer)])
    }

    /// Checks that a canister may hold `bytes` more.
    pub(super) fn require_room(&self, id: Principal, bytes: u64) -> Result<(), Error> {
        let (cap, canister) = (self.state.rules.canister_memory_limit, self.state.find(id)?);
        let message = match self.check_room(&[(Some(canister.founder), bytes, 0)]) {
            _ if bytes > 0 && canister.memory_bytes() + bytes > cap => {
                format!(
                    "Canister {id} has no room for {bytes} more bytes within its limit of {cap}"
                )
            }
            Ok(()) => return Ok(()),
            Err(Trap::MemoryShare(_)) => format!(
                "Canister {id} has no room for {bytes} more bytes within its share of the memory limit"
            ),
            Err(_) => {
                format!("The replica has no room for {bytes} more bytes within its memory limit")
            }
        };
        Err(refusal(ErrorCode::SUBNET_OVERSUBSCRIBED, message))
    }

    /// Each part is the founder of a family, or `None` for a new one, and the bytes that it asks for:
    /// to keep, and for messages.
    pub(super) fn check_room(&self, parts: &[(Option<Principal>, u64, u64)]) -> Result<(), Trap> {
        let (rules, bytes) = (&self.state.rules, parts.iter().map(|it| it.1 + it.2).sum::<u64>());
        if bytes == 0 {
            return Ok(());
        }
        let free = rules.memory_limit.checked_sub(self.used_bytes() + bytes);
        let free = free.ok_or(Trap::ReplicaMemoryLimit(rules.memory_limit))?;
        // An operator who has set a limit for each canister lets each have that much.
        let granted = Some(rules.canister_memory_limit).filter(|cap| *cap != u64::MAX);
        let share = free.saturating_mul(SHARE_FACTOR).max(granted.unwrap_or(0));
        let fits = |&(founder, kept, sent): &(Option<Principal>, u64, u64)| {
            let held = kept + sent + founder.map_or(0, |it| self.state.usage().family(it).bytes);
            kept + sent == 0 || held + self.queue.bytes <= share || {
                let under_way = founder.map_or(0, |it| self.bytes_under_way(it));
                held + under_way <= share || kept == 0 && sent + under_way <= free / MESSAGE_DIVISOR
            }
        };
        match !self.has(Feature::MemoryShares) || parts.iter().all(fits) {
            true => Ok(()),
            false => Err(Trap::MemoryShare(rules.memory_limit)),
        }
    }

    /// Whether a canister may keep the versions of its tags, now that they take `bytes`.
    pub(super) fn has_room_for_tags(&self, bytes: u64) -> bool {
        let (limit, all) = (self.state.rules.memory_limit, self.state.usage().tag_bytes);
        let free = (limit / TAG_MEMORY_DIVISOR).saturating_sub(all);
        bytes <= free.saturating_mul(SHARE_FACTOR) && self.used_bytes() <= limit
    }

    fn used_bytes(&self) -> u64 {
        let usage = self.state.usage();
        let tags = if self.has(Feature::MemoryShares) { usage.tag_bytes } else { 0 };
        usage.bytes + tags + self.queue.bytes
    }

    fn founder_of(&self, id: Principal) -> Option<Principal> {
        self.state.get(id).map(|canister| canister.founder)
    }

    /// The bytes of a family's calls that wait, and of the responses to them.
    fn bytes_under_way(&self, founder: Principal) -> u64 {
        let is_theirs = |message: &&Message| {
            message.caller().and_then(|caller| self.founder_of(caller)) == Some(founder)
        };
        self.state
            .messages()
            .chain(self.queue.messages())
            .filter(is_theirs)
            .map(Message::bytes)
            .sum()
    }
}
