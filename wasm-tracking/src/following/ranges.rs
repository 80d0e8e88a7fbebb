//! The range of times, and of balances, over which an execution goes the same way.
//!
//! Followed code reports what it does with those values. A handle names how a value *moves*: by how
//! much it would differ, modulo 2<sup>64</sup>, at each other time or balance. Adding a constant
//! changes nothing about that, so it keeps the handle. A [`Slack`] on a value is carried back to the
//! input that it was made from, and narrows the input's own.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::movement::{Derivation, SIGN, Slack};
use crate::instrument::Operation;

/// Past either of these, a value is pinned rather than followed.
const MAX_VALUES: usize = 16_384;
const MAX_DERIVATIONS: u8 = 32;

/// The host's name for how a value moves. Zero stands for any that is the same throughout the range.
pub type Handle = u32;

/// Each is also the handle of that input.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FollowedInput {
    Time = 1,
    Balance = 2,
}

/// In nanoseconds. A pin that leaves a longer range than this costs few hits.
const SHORT_SPAN: u64 = 10_000_000_000;

/// Bits from this one up change so seldom that it costs little to keep them as they are.
const HIGH_BIT: u32 = 56;

const FIRST_DERIVED: Handle = 3;

#[derive(Clone, Copy)]
pub struct Operand {
    pub value: u64,
    pub handle: Handle,
}

impl Operand {
    /// Maps the signed order onto the unsigned.
    fn signed(self) -> Self {
        Self { value: self.value ^ SIGN, ..self }
    }
}

#[derive(Clone, Copy)]
struct Derived {
    parent: Handle,
    derivation: Derivation,
    /// How many of its low bits never move.
    fixed_bits: u32,
    /// How many derivations lead from the input to it.
    depth: u8,
    /// The span of the input over which it does not move. That is long for a quotient.
    coarseness: u64,
    /// Whether it is made from a scrambled value. Those share a handle, and yet move differently.
    is_scrambled: bool,
}

/// The times and balances at which an execution would have gone the same way.
#[derive(Clone, Default)]
pub struct Ranges {
    /// By [`FollowedInput`], less one. The default makes every read exact.
    inputs: [Slack; 2],
    derived: Vec<Derived>,
    /// A loop makes the same value again and again, and gets the same handle for it.
    handles: BTreeMap<(Handle, Derivation), Handle>,
    /// A value on its way to a caller. Unless that claims it, it has escaped, and gets pinned.
    offered: Handle,
    /// Probes cost the module nothing, so their work has a bound of its own.
    work_left: u32,
    has_given_up: bool,
    /// The time's slack if only pins narrowed it, and no comparisons.
    after_pins: Slack,
}

impl Ranges {
    pub(super) fn following(time: u64, balance: u128, work: u32) -> Self {
        // Only the 64-bit call is followed, and it traps for a larger balance.
        let balance = u64::try_from(balance).map_or(Slack::NONE, Slack::unwrapped);
        let time = Slack::unwrapped(time);
        Self { inputs: [time, balance], after_pins: time, work_left: work, ..Self::default() }
    }

    /// The range around the time at which it ran.
    pub fn times(&self, now: u64) -> RangeInclusive<u64> {
        now.saturating_sub(self.inputs[0].down)..=now.saturating_add(self.inputs[0].up)
    }

    /// The range around the balance with which it ran.
    pub fn balances(&self, balance: u128) -> RangeInclusive<u128> {
        let Slack { down, up } = self.inputs[1];
        balance.saturating_sub(down.into())..=balance.saturating_add(up.into())
    }

    /// The length of the range of times, less one nanosecond.
    pub fn time_span(&self) -> u64 {
        self.inputs[0].span()
    }

    /// The same, if only pins and giving up had narrowed the range.
    pub(super) fn span_after_pins(&self) -> u64 {
        self.after_pins.span()
    }

    /// Whether a pin has left so short a range of times that following more values could pay.
    pub fn is_time_pinned(&self) -> bool {
        self.work_left > 0 && self.span_after_pins() < SHORT_SPAN
    }

    /// Whether a limit has made every read exact.
    pub fn has_given_up(&self) -> bool {
        self.has_given_up
    }

    /// Makes every read exact.
    pub(super) fn give_up(&mut self) {
        (self.inputs, self.after_pins) = ([Slack::NONE; 2], Slack::NONE);
        (self.work_left, self.has_given_up) = (0, true);
    }

    /// Returns whether values are still followed.
    pub(super) fn spend(&mut self, work: u32) -> bool {
        match self.work_left {
            0 => {}
            left if left <= work => self.give_up(),
            _ => self.work_left -= work,
        }
        self.work_left > 0
    }

    pub(super) fn give(&mut self, handle: Handle) {
        let unclaimed = std::mem::replace(&mut self.offered, handle);
        self.pin(unclaimed);
    }

    pub(super) fn take(&mut self) -> Handle {
        if self.spend(1) { std::mem::take(&mut self.offered) } else { 0 }
    }

    pub(super) fn pin(&mut self, handle: Handle) {
        self.narrow(handle, Slack::NONE, true);
    }

    /// The handle of the result.
    pub(super) fn operate(
        &mut self,
        operation: Operation,
        left: Operand,
        right: Operand,
    ) -> Handle {
        use Operation::*;
        if !self.spend(1) {
            return 0;
        }
        match operation {
            Equal => {
                self.keep_less(left, right);
                self.keep_less(right, left);
            }
            LessUnsigned => self.keep_less(left, right),
            LessSigned => self.keep_less(left.signed(), right.signed()),
            GreaterUnsigned => self.keep_less(right, left),
            GreaterSigned => self.keep_less(right.signed(), left.signed()),
            Sub if left.handle != 0 && right.handle != 0 => return self.subtract(left, right),
            Sub if left.handle == 0 => return self.derive(right.handle, Derivation::Negated),
            // Only one operand can stay followed, and pinning the coarser one loses less.
            Add | Mul | And | Or | Xor if self.is_coarser(left.handle, right.handle) => {
                self.pin(left.handle);
                return self.compute(operation, right, left.value);
            }
            _ => {
                self.pin(right.handle);
                return self.compute(operation, left, right.value);
            }
        }
        0
    }

    /// The difference of two values that both move.
    fn subtract(&mut self, left: Operand, right: Operand) -> Handle {
        if self.move_alike(left.handle, right.handle) {
            return 0;
        }
        match self.get(right.handle) {
            // `t - t % c` is `t / c * c`.
            Some(Derived {
                parent,
                derivation: Derivation::Remainder { dividend, divisor },
                ..
            }) if self.move_alike(left.handle, parent) => {
                self.round_down(parent, dividend, divisor)
            }
            _ if self.is_coarser(left.handle, right.handle) => {
                self.pin(left.handle);
                self.derive(right.handle, Derivation::Negated)
            }
            _ => {
                self.pin(right.handle);
                left.handle
            }
        }
    }

    fn compute(&mut self, operation: Operation, moving: Operand, constant: u64) -> Handle {
        use Operation::*;
        let Operand { value: dividend, handle } = moving;
        let (divisor, power) = (constant, 1 << (constant % 64));
        let fixed_bits = self.fixed_bits(handle);
        let derivation = match operation {
            _ if handle == 0 => return 0,
            Add | Sub => return handle,
            And | Or | Xor => return self.mask(operation, moving, constant),
            TrailingZeros if dividend.trailing_zeros() < fixed_bits => return 0,
            LeadingZeros if dividend > 0 => {
                self.hold(handle, Slack::in_low_bits(dividend, dividend.ilog2()));
                return 0;
            }
            LowHalf if fixed_bits >= u32::BITS => return 0,
            ShiftLeft => Derivation::Multiplied { factor: power },
            ShiftRightUnsigned => Derivation::Quotient { dividend, divisor: power },
            // Flipping the sign bit adds a constant to the value, and another to the result.
            ShiftRightSigned => Derivation::Quotient { dividend: dividend ^ SIGN, divisor: power },
            // The product is zero, or the division traps, whatever the other operand is.
            Mul | DivUnsigned | DivSigned | RemUnsigned | RemSigned if constant == 0 => return 0,
            Mul => Derivation::Multiplied { factor: constant },
            DivUnsigned => Derivation::Quotient { dividend, divisor },
            RemUnsigned => Derivation::Remainder { dividend, divisor },
            DivSigned | RemSigned if dividend < SIGN && divisor < SIGN => {
                self.hold(handle, Slack::within(dividend, 0, SIGN - 1));
                let unsigned = if operation == DivSigned { DivUnsigned } else { RemUnsigned };
                return self.compute(unsigned, moving, constant);
            }
            _ => {
                self.pin(handle);
                return 0;
            }
        };
        self.derive(handle, derivation)
    }

    /// A bitwise operation with a constant. What it does to the fixed bits moves nothing.
    fn mask(&mut self, operation: Operation, moving: Operand, constant: u64) -> Handle {
        let Operand { value: dividend, handle } = moving;
        let movable = u64::MAX.checked_shl(self.fixed_bits(handle)).unwrap_or(0);
        // The bits of the result that are copies of the value's.
        let copied = if operation == Operation::And { constant } else { !constant };
        if copied & movable == movable {
            return handle;
        }
        // As the bits that are not copied are constant, a low mask is a remainder plus a constant.
        let (low_mask, high_mask) = (copied | !movable, copied & movable);
        let is_xor = operation == Operation::Xor;
        if high_mask == 0 {
            if is_xor { self.derive(handle, Derivation::Negated) } else { 0 }
        } else if !is_xor && (low_mask + 1).is_power_of_two() {
            self.derive(handle, Derivation::Remainder { dividend, divisor: low_mask + 1 })
        } else if !is_xor && (!high_mask + 1).is_power_of_two() {
            self.round_down(handle, dividend, !high_mask + 1)
        } else if low_mask.trailing_ones() >= HIGH_BIT {
            // While the bits that it changes stay as they are, it adds a constant.
            self.hold(handle, Slack::in_low_bits(dividend, low_mask.trailing_ones()));
            handle
        } else {
            self.derive(handle, Derivation::Scrambled { operand: dividend })
        }
    }

    fn round_down(&mut self, handle: Handle, dividend: u64, divisor: u64) -> Handle {
        let quotient = self.derive(handle, Derivation::Quotient { dividend, divisor });
        self.derive(quotient, Derivation::Multiplied { factor: divisor })
    }

    /// Keeps the outcome of `left < right`.
    fn keep_less(&mut self, left: Operand, right: Operand) {
        let (low, high, gap) =
            if left.value < right.value { (left, right, 1) } else { (right, left, 0) };
        if self.move_alike(low.handle, high.handle) {
            // Their order changes only if one of them wraps.
            return self.hold(low.handle, Slack { down: low.value, up: u64::MAX - high.value });
        }
        // If both move, they share the room between them.
        let room = high.value - low.value - gap;
        let for_low = match (low.handle, high.handle) {
            (0, _) => 0,
            (_, 0) => room,
            _ => room / 2,
        };
        self.hold(low.handle, Slack { down: low.value, up: for_low });
        self.hold(high.handle, Slack { down: room - for_low, up: u64::MAX - high.value });
    }

    fn get(&self, handle: Handle) -> Option<Derived> {
        Some(self.derived[handle.checked_sub(FIRST_DERIVED)? as usize])
    }

    fn fixed_bits(&self, handle: Handle) -> u32 {
        self.get(handle).map_or(0, |value| value.fixed_bits)
    }

    /// A constant counts as the coarsest value.
    fn is_coarser(&self, one: Handle, other: Handle) -> bool {
        let coarseness = |handle| self.get(handle).map_or(0, |value| value.coarseness);
        other != 0 && (one == 0 || coarseness(one) > coarseness(other))
    }

    fn is_scrambled(&self, handle: Handle) -> bool {
        self.get(handle).is_some_and(|value| value.is_scrambled)
    }

    fn move_alike(&self, one: Handle, other: Handle) -> bool {
        one == other && !self.is_scrambled(one)
    }

    fn derive(&mut self, parent: Handle, derivation: Derivation) -> Handle {
        if let Some(known) = self.handles.get(&(parent, derivation)) {
            return *known;
        }
        let depth = self.get(parent).map_or(0, |value| value.depth) + 1;
        let is_full = self.derived.len() == MAX_VALUES || depth > MAX_DERIVATIONS;
        if parent == 0 || is_full {
            self.pin(parent);
            return 0;
        }
        let ancestors = std::iter::successors(self.get(parent), |value| self.get(value.parent));
        let unmoved = ancestors.fold(derivation.carry_back(Slack::NONE), |slack, value| {
            value.derivation.carry_back(slack)
        });
        self.spend(depth.into());
        let handle = FIRST_DERIVED + self.derived.len() as Handle;
        self.derived.push(Derived {
            parent,
            derivation,
            fixed_bits: derivation.fixed_bits(self.fixed_bits(parent)),
            depth,
            coarseness: unmoved.span(),
            is_scrambled: self.is_scrambled(parent)
                || matches!(derivation, Derivation::Scrambled { .. }),
        });
        self.handles.insert((parent, derivation), handle);
        handle
    }

    fn hold(&mut self, handle: Handle, slack: Slack) {
        self.narrow(handle, slack, false);
    }

    /// Narrows the input's range so that the value stays within `slack`.
    fn narrow(&mut self, mut handle: Handle, mut slack: Slack, mut is_pin: bool) {
        while handle != 0 && self.spend(1) {
            let Some(value) = self.get(handle) else {
                let input = &mut self.inputs[handle as usize - 1];
                *input = input.and(slack);
                if is_pin && handle == FollowedInput::Time as Handle {
                    self.after_pins = self.after_pins.and(slack);
                }
                return;
            };
            is_pin |= value.is_scrambled;
            (handle, slack) = (value.parent, value.derivation.carry_back(slack));
        }
    }
}
