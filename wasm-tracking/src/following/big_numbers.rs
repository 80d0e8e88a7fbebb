//! Follows a call of Motoko's arithmetic on `Int` and `Nat` as one step.
//!
//! A long division takes another path for each quotient, so no rule on its instructions can keep a range.
//! But each of its paths gives the quotient. The holds here make them all allocate the same bytes too.

use super::movement::Slack;
use super::ranges::Ranges;
use super::rules::Operand;
use crate::handle::{Handle, fixed_bits};
use crate::instrument::Operation::{self, *};

/// A number that is not on the heap is shifted by this many bits, and has this tag in them.
const TAG_BITS: u32 = 2;
const TAG: u64 = 2;
const LIMIT: i64 = 1 << 61;
/// If both operands are from zero to below this, nothing goes to the heap.
const SMALL: i64 = 1 << 30;
const DIGIT: i64 = 1 << 60;
/// Measuring a negative result takes a copy of its digits, which grows if the lowest is zero or one.
const RESULT_EDGES: [i64; 7] = [-LIMIT + 1, -DIGIT - 1, -DIGIT, -DIGIT + 1, -1, 0, LIMIT];
/// No path of such a call takes more, even if it dirties pages.
const MOST_INSTRUCTIONS: u64 = 50_000;

impl Ranges {
    /// The handle of the result. With `None`, the call must be followed through its instructions.
    pub(super) fn calculate(
        &mut self,
        operation: Operation,
        left: Operand,
        right: Operand,
    ) -> Option<Handle> {
        let is_tagged = |it: Operand| {
            it.value % (1 << TAG_BITS) == TAG
                && (it.handle == 0 || fixed_bits(it.handle) >= TAG_BITS)
        };
        let [a, b] = [left, right].map(|it| it.value as i64 >> TAG_BITS);
        let result = match operation {
            Add => a + b,
            Sub => a - b,
            Mul => a.checked_mul(b)?,
            _ if !(1..DIGIT).contains(&b) || a == -LIMIT => return None,
            DivSigned => a / b,
            _ => a % b,
        };
        if !(is_tagged(left) && is_tagged(right) && result.unsigned_abs() < LIMIT as u64) {
            return None;
        }

        let [left, right] = [(left, a), (right, b)].map(|(tagged, number)| {
            let handle = self.compute(ShiftRightSigned, tagged, TAG_BITS.into());
            Operand { value: number as u64, handle }
        });
        if [a, b].iter().all(|it| (0..SMALL).contains(it)) {
            self.hold(left.handle, Slack::between(a, &[0, SMALL]));
            self.hold(right.handle, Slack::between(b, &[0, SMALL]));
        } else {
            // One large operand is enough, and a constant one needs no hold.
            let large = [left, right].into_iter().filter(|it| it.value >= SMALL as u64);
            let large = large.min_by_key(|it| it.handle)?;
            self.hold(large.handle, Slack::between(large.value as i64, &[0, SMALL]));
        }
        if matches!(operation, DivSigned | RemSigned) {
            // The divisor is shifted to fill a digit, and the dividend then has one digit or two.
            let sizes = [b, 4 << b.ilog2(), DIGIT, LIMIT];
            let edges = [sizes, sizes.map(|size| 1 - size)];
            self.hold(left.handle, Slack::between(a, edges.as_flattened()));
        }
        let handle = self.operate(operation, left, right);
        self.hold(handle, Slack::between(result, &RESULT_EDGES));
        self.uncounted += MOST_INSTRUCTIONS;
        Some(self.compute(ShiftLeft, Operand { value: result as u64, handle }, TAG_BITS.into()))
    }
}
