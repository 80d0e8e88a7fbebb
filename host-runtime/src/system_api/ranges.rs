//! The range of times, and of balances, over which an execution goes the same way.
//!
//! Followed code reports what it does with those values. Each handle names a value that moves with
//! one of them. A [`Slack`] on a value is carried back to its root, and narrows the root's.

use std::ops::RangeInclusive;

use crate::instrument::Operation;

/// Past either, the reads count as exact and the probes are muted.
const MAX_VALUES: usize = 1024;
const MAX_WORK: u32 = 100_000;

const SIGN: u64 = 1 << 63;

/// The host's name for a value. Zero stands for any that is the same throughout the range.
pub type Handle = u32;

#[derive(Clone, Copy)]
pub enum FollowedInput {
    Time = 1,
    Balance = 2,
}

const FIRST_DERIVED: Handle = 3;

/// How far a value may fall and rise from what it is now.
#[derive(Clone, Copy)]
struct Slack {
    down: u64,
    up: u64,
}

impl Slack {
    const NONE: Self = Self { down: 0, up: 0 };

    /// Keeps `value` within a range that holds it.
    fn within(value: u64, low: u64, high: u64) -> Self {
        Self { down: value - low, up: high - value }
    }

    fn and(self, other: Self) -> Self {
        Self { down: self.down.min(other.down), up: self.up.min(other.up) }
    }
}

/// How a value moves with its parent. Adding a constant moves nothing, so it keeps the handle.
#[derive(Clone, Copy)]
enum Derivation {
    Negated,
    Multiplied { factor: u64 },
    Quotient { dividend: u64, divisor: u64 },
    Remainder { dividend: u64, divisor: u64 },
}

impl Derivation {
    /// A slack for the parent that keeps this value within `slack`.
    fn carry_back(self, slack: Slack) -> Slack {
        match self {
            Self::Negated => Slack { down: slack.up, up: slack.down },
            Self::Multiplied { factor } => {
                Slack { down: slack.down / factor, up: slack.up / factor }
            }
            Self::Quotient { dividend, divisor } => {
                let quotient = dividend / divisor;
                let low = quotient.saturating_sub(slack.down) * divisor;
                let high = quotient.saturating_add(slack.up).saturating_mul(divisor);
                Slack::within(dividend, low, high.saturating_add(divisor - 1))
            }
            Self::Remainder { dividend, divisor } => slack
                .and(Slack::within(dividend % divisor, 0, divisor - 1))
                .and(Slack::within(dividend, 0, u64::MAX)),
        }
    }
}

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

#[derive(Clone)]
pub struct Ranges {
    /// By [`FollowedInput`], less one.
    roots: [Slack; 2],
    derived: Vec<(Handle, Derivation)>,
    /// A value on its way to a caller. Unless that claims it, it has escaped, and gets pinned.
    offered: Handle,
    work: u32,
    is_following: bool,
}

impl Default for Ranges {
    /// Every read is exact.
    fn default() -> Self {
        Self {
            roots: [Slack::NONE; 2],
            derived: Vec::new(),
            offered: 0,
            work: 0,
            is_following: false,
        }
    }
}

impl Ranges {
    pub fn following(time: u64, balance: u128) -> Self {
        // Only the 64-bit call is followed, and it traps for a larger balance.
        let anywhere = |value| Slack::within(value, 0, u64::MAX);
        let roots = [anywhere(time), u64::try_from(balance).map_or(Slack::NONE, anywhere)];
        Self { roots, is_following: true, ..Self::default() }
    }

    /// The root's range around its value, once the execution is over.
    pub fn range(&mut self, root: FollowedInput, value: u128) -> RangeInclusive<u128> {
        self.give(0);
        let slack = self.roots[root as usize - 1];
        value.saturating_sub(slack.down.into())..=value.saturating_add(slack.up.into())
    }

    pub fn has_given_up(&self) -> bool {
        self.work > MAX_WORK
    }

    pub fn give(&mut self, handle: Handle) {
        let unclaimed = std::mem::replace(&mut self.offered, handle);
        self.pin(unclaimed);
    }

    pub fn take(&mut self) -> Handle {
        if self.is_following { std::mem::take(&mut self.offered) } else { 0 }
    }

    pub fn pin(&mut self, handle: Handle) {
        self.hold(handle, Slack::NONE);
    }

    /// The handle of the result.
    pub fn operate(&mut self, operation: Operation, left: Operand, right: Operand) -> Handle {
        self.spend();
        match operation {
            Operation::Equal => self.keep_equality(left, right),
            Operation::LessUnsigned => self.keep_less(left, right),
            Operation::LessSigned => self.keep_less(left.signed(), right.signed()),
            Operation::GreaterUnsigned => self.keep_less(right, left),
            Operation::GreaterSigned => self.keep_less(right.signed(), left.signed()),
            Operation::Add | Operation::Mul if left.handle == 0 => {
                return self.compute(operation, right, left.value);
            }
            Operation::Sub if left.handle == 0 => {
                return self.derive(right.handle, Derivation::Negated);
            }
            _ => {
                self.pin(right.handle);
                return self.compute(operation, left, right.value);
            }
        }
        0
    }

    fn compute(&mut self, operation: Operation, moving: Operand, constant: u64) -> Handle {
        let (dividend, divisor) = (moving.value, constant);
        let derivation = match operation {
            Operation::Add | Operation::Sub => return moving.handle,
            Operation::ShiftRight => {
                Derivation::Quotient { dividend, divisor: 1 << (constant % 64) }
            }
            // The product is zero, or the division traps, whatever the other operand is.
            _ if constant == 0 => return 0,
            Operation::Mul => Derivation::Multiplied { factor: constant },
            Operation::DivUnsigned => Derivation::Quotient { dividend, divisor },
            Operation::RemUnsigned => Derivation::Remainder { dividend, divisor },
            Operation::DivSigned if dividend < SIGN && divisor < SIGN => {
                self.hold(moving.handle, Slack::within(dividend, 0, SIGN - 1));
                Derivation::Quotient { dividend, divisor }
            }
            _ => {
                self.pin(moving.handle);
                return 0;
            }
        };
        self.derive(moving.handle, derivation)
    }

    fn keep_equality(&mut self, left: Operand, right: Operand) {
        self.keep_less(left, right);
        self.keep_less(right, left);
    }

    /// Keeps the outcome of `left < right`.
    fn keep_less(&mut self, left: Operand, right: Operand) {
        let (low, high, gap) =
            if left.value < right.value { (left, right, 1) } else { (right, left, 0) };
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

    fn derive(&mut self, parent: Handle, derivation: Derivation) -> Handle {
        if parent == 0 || self.derived.len() == MAX_VALUES {
            self.pin(parent);
            return 0;
        }
        self.derived.push((parent, derivation));
        FIRST_DERIVED + self.derived.len() as Handle - 1
    }

    fn hold(&mut self, mut handle: Handle, mut slack: Slack) {
        while handle != 0 && self.spend() {
            let Some(index) = handle.checked_sub(FIRST_DERIVED) else {
                let root = &mut self.roots[handle as usize - 1];
                *root = root.and(slack);
                return;
            };
            let (parent, derivation) = self.derived[index as usize];
            (handle, slack) = (parent, derivation.carry_back(slack));
        }
    }

    /// Probes cost the canister nothing, so their work needs a bound of its own.
    fn spend(&mut self) -> bool {
        self.work += u32::from(self.is_following);
        if self.has_given_up() {
            self.roots = [Slack::NONE; 2];
            self.is_following = false;
        }
        self.is_following
    }
}
