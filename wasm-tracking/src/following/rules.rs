//! What each operation does to the handles of its operands. The manual's "Tracking levels" gives the
//! reason for each rule.

use super::movement::{Derivation, SIGN, Slack};
use super::ranges::{Ranges, SHORT_SPAN};
use crate::handle::{Handle, fixed_bits, move_alike};
use crate::instrument::Operation::{self, *};

/// Bits that stay the same for this long cost little to keep as they are. It is 13 days.
const LONG_SPAN: u64 = 1 << 50;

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

fn bitwise(operation: Operation, left: u64, right: u64) -> u64 {
    match operation {
        And => left & right,
        Or => left | right,
        _ => left ^ right,
    }
}

impl Ranges {
    /// The handle of the result.
    pub(super) fn operate(
        &mut self,
        operation: Operation,
        left: Operand,
        right: Operand,
    ) -> Handle {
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
            TrailingZeros => {
                let zeros = (left.value | right.value).trailing_zeros();
                let deciding = [left.handle, right.handle].into_iter();
                deciding.filter(|it| zeros >= fixed_bits(*it)).for_each(|it| self.pin(it));
            }
            Sub if right.handle != 0 => return self.subtract(left, right),
            Add | Mul | And | Or | Xor => {
                return match self.coarseness(left.handle) > self.coarseness(right.handle) {
                    true => self.combine(operation, right, left),
                    false => self.combine(operation, left, right),
                };
            }
            _ => {
                self.pin(right.handle);
                return self.compute(operation, left, right.value);
            }
        }
        0
    }

    /// An operation whose operands can be swapped. If only one can stay followed, that is the finer one.
    fn combine(&mut self, operation: Operation, fine: Operand, coarse: Operand) -> Handle {
        if let Some(whole) = self.join(operation, coarse, fine) {
            return whole;
        }
        let mut sums = [[fine, coarse], [coarse, fine]].into_iter().filter(|_| operation == Add);
        if let Some(sum) = sums.find_map(|[one, other]| self.add(one.handle, other.handle)) {
            return sum;
        }
        if matches!(operation, And | Or | Xor) && self.coarseness(coarse.handle) < SHORT_SPAN {
            let result = bitwise(operation, fine.value, coarse.value);
            let [first, second] =
                [fine, coarse].map(|it| Derivation::Scrambled { operand: it.value, result });
            return self.derive_anew(fine.handle, first, Some((coarse.handle, second)));
        }
        self.pin(coarse.handle);
        self.compute(operation, fine, coarse.value)
    }

    /// A sum of two values that are made from the same one.
    fn add(&mut self, one: Handle, other: Handle) -> Option<Handle> {
        use Derivation::*;
        // `t + (c - t % c)` is `t - t % c` plus a constant.
        if let Some((negated, Negated)) = self.origin(other)
            && let Some(rounded) = self.less_own_remainder(one, negated)
        {
            return Some(rounded);
        }
        let [(base, first), (same, second)] = [one, other].map(|it| match self.origin(it) {
            Some((parent, Multiplied { factor })) => (parent, factor),
            _ => (it, 1),
        });
        let factor = first.checked_add(second).filter(|_| base != 0 && move_alike(base, same))?;
        Some(self.multiply(base, factor))
    }

    /// `t / c * c + t % c` is `t`. Big numbers are taken apart into digits and put together that way.
    fn join(&mut self, operation: Operation, high: Operand, low: Operand) -> Option<Handle> {
        use Derivation::*;
        let (quotient, Multiplied { factor }) = self.origin(high.handle)? else { return None };
        let (whole, Quotient { dividend, divisor }) = self.origin(quotient)? else { return None };
        let (same, Remainder { dividend: like, divisor: period }) = self.origin(low.handle)? else {
            return None;
        };
        let is_sum = operation == Add
            || operation == Or && high.value.is_multiple_of(divisor) && low.value == like % period;
        let is_whole = (same, factor, period) == (whole, divisor, divisor)
            && divisor.is_power_of_two()
            && like % divisor == dividend % divisor;
        (is_sum && is_whole).then(|| self.hold(whole, Slack::unwrapped(dividend)))?;
        Some(whole)
    }

    /// A difference whose second operand moves.
    fn subtract(&mut self, left: Operand, right: Operand) -> Handle {
        if move_alike(left.handle, right.handle) {
            return 0;
        }
        if let Some(rounded) = self.less_own_remainder(left.handle, right.handle) {
            rounded
        } else if self.coarseness(left.handle) > self.coarseness(right.handle) {
            self.pin(left.handle);
            self.derive(right.handle, Derivation::Negated)
        } else {
            self.pin(right.handle);
            left.handle
        }
    }

    /// `t - t % c` is `t / c * c`.
    fn less_own_remainder(&mut self, whole: Handle, rest: Handle) -> Option<Handle> {
        let (parent, Derivation::Remainder { dividend, divisor }) = self.origin(rest)? else {
            return None;
        };
        (whole == parent).then(|| self.round_down(parent, dividend, divisor))
    }

    pub(super) fn compute(
        &mut self,
        operation: Operation,
        moving: Operand,
        constant: u64,
    ) -> Handle {
        let (Operand { value, handle }, power) = (moving, 1 << (constant % 64));
        match operation {
            _ if handle == 0 => 0,
            Add | Sub => handle,
            And | Or | Xor => self.mask(operation, moving, constant),
            LowHalf => self.mask(And, moving, u32::MAX.into()),
            LeadingZeros if value > 0 => {
                self.hold(handle, Slack::in_low_bits(value, value.ilog2()));
                0
            }
            ShiftLeft => self.multiply(handle, power),
            ShiftRightUnsigned => self.divide(handle, value, power),
            // Flipping the sign bit adds a constant to the value, and another to the result.
            ShiftRightSigned => self.divide(handle, value ^ SIGN, power),
            // The product is zero, or the division traps, whatever the other operand is.
            Mul | DivUnsigned | DivSigned | RemUnsigned | RemSigned if constant == 0 => 0,
            Mul => self.multiply(handle, constant),
            DivUnsigned => self.divide(handle, value, constant),
            RemUnsigned => self.remainder(handle, value, constant),
            DivSigned | RemSigned if value != SIGN && constant < SIGN => {
                self.hold(handle, Slack::between(value as i64, &[i64::MIN + 1, 0]));
                let unsigned = if operation == DivSigned { DivUnsigned } else { RemUnsigned };
                if value < SIGN {
                    return self.compute(unsigned, moving, constant);
                }
                let handle = self.derive(handle, Derivation::Negated);
                let size = Operand { value: value.wrapping_neg(), handle };
                let result = self.compute(unsigned, size, constant);
                self.derive(result, Derivation::Negated)
            }
            _ => {
                self.pin(handle);
                0
            }
        }
    }

    fn multiply(&mut self, handle: Handle, factor: u64) -> Handle {
        if factor == 1 { handle } else { self.derive(handle, Derivation::Multiplied { factor }) }
    }

    fn divide(&mut self, handle: Handle, dividend: u64, divisor: u64) -> Handle {
        match self.origin(handle) {
            // So a value has its old handle again once its tag is off, whatever has been added to it.
            Some((parent, Derivation::Multiplied { factor })) if factor.is_multiple_of(divisor) => {
                self.hold(handle, Slack::unwrapped(dividend));
                self.multiply(parent, factor / divisor)
            }
            _ => self.derive(handle, Derivation::Quotient { dividend, divisor }),
        }
    }

    fn remainder(&mut self, mut handle: Handle, dividend: u64, divisor: u64) -> Handle {
        if let Some((parent, Derivation::Remainder { dividend: inner, divisor: period })) =
            self.origin(handle).filter(|_| divisor.is_power_of_two())
        {
            let (inner, outer) = (inner % period, dividend % divisor);
            if inner <= outer && period - inner <= divisor - outer {
                return handle;
            } else if period.is_multiple_of(divisor) && period.is_power_of_two() {
                handle = parent;
            }
        }
        self.derive(handle, Derivation::Remainder { dividend, divisor })
    }

    /// A bitwise operation with a constant. What it does to the fixed bits moves nothing.
    fn mask(&mut self, operation: Operation, moving: Operand, constant: u64) -> Handle {
        let Operand { value, handle } = moving;
        let movable = u64::MAX << fixed_bits(handle);
        // The bits of the result that are copies of the value's.
        let copied = if operation == And { constant } else { !constant };
        if copied & movable == movable {
            return handle;
        }
        // As the bits that are not copied are constant, a low mask is a remainder plus a constant.
        let (low_mask, high_mask) = (copied | !movable, copied & movable);
        let (is_xor, untouched) =
            (operation == Xor, Slack::in_low_bits(value, low_mask.trailing_ones()));
        if high_mask == 0 {
            if is_xor { self.derive(handle, Derivation::Negated) } else { 0 }
        } else if self.span_within(handle, untouched) >= LONG_SPAN {
            // While the bits that it changes stay as they are, it adds a constant.
            self.hold(handle, untouched);
            handle
        } else if !is_xor && (low_mask + 1).is_power_of_two() {
            self.remainder(handle, value, low_mask + 1)
        } else if !is_xor && (!high_mask + 1).is_power_of_two() {
            self.round_down(handle, value, !high_mask + 1)
        } else {
            let result = bitwise(operation, value, constant);
            self.derive(handle, Derivation::Scrambled { operand: value, result })
        }
    }

    fn round_down(&mut self, handle: Handle, dividend: u64, divisor: u64) -> Handle {
        let quotient = self.divide(handle, dividend, divisor);
        self.multiply(quotient, divisor)
    }

    /// Keeps the outcome of `left < right`.
    fn keep_less(&mut self, left: Operand, right: Operand) {
        let (low, high, gap) =
            if left.value < right.value { (left, right, 1) } else { (right, left, 0) };
        if move_alike(low.handle, high.handle) {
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
}
