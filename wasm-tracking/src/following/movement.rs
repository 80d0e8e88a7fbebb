//! How one value moves when another does, and how far that one may then move.

pub const SIGN: u64 = 1 << 63;

/// How far a value may fall and rise from what it is now.
#[derive(Clone, Copy, Default)]
pub struct Slack {
    pub down: u64,
    pub up: u64,
}

impl Slack {
    pub const NONE: Self = Self { down: 0, up: 0 };

    /// Keeps `value` within a range that holds it.
    pub fn within(value: u64, low: u64, high: u64) -> Self {
        Self { down: value - low, up: high - value }
    }

    /// Keeps `value` from wrapping.
    pub fn unwrapped(value: u64) -> Self {
        Self::within(value, 0, u64::MAX)
    }

    /// Keeps all but the lowest `bits` of `value` as they are. There are fewer than 64 of those.
    pub fn in_low_bits(value: u64, bits: u32) -> Self {
        let low = (1 << bits) - 1;
        Self::within(value, value & !low, value | low)
    }

    pub fn span(self) -> u64 {
        self.down + self.up
    }

    pub fn and(self, other: Self) -> Self {
        Self { down: self.down.min(other.down), up: self.up.min(other.up) }
    }
}

/// How a value is made from its parent, apart from any constant that is added.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Derivation {
    Negated,
    Multiplied {
        factor: u64,
    },
    Quotient {
        dividend: u64,
        divisor: u64,
    },
    Remainder {
        dividend: u64,
        divisor: u64,
    },
    /// By a bitwise operation with any constant, if it is none of the others.
    Scrambled {
        operand: u64,
    },
}

impl Derivation {
    /// A slack for the parent that keeps this value within `slack`.
    pub fn carry_back(self, slack: Slack) -> Slack {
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
                .and(Slack::unwrapped(dividend)),
            // If only so many low bits of the operand move, the result moves by less than the slack.
            Self::Scrambled { operand } => {
                Slack::in_low_bits(operand, slack.down.min(slack.up).saturating_add(1).ilog2())
            }
        }
    }

    /// How many low bits of this value never move, if so many of its parent's do not.
    pub fn fixed_bits(self, parent: u32) -> u32 {
        match self {
            Self::Negated | Self::Scrambled { .. } => parent,
            Self::Multiplied { factor } => (parent + factor.trailing_zeros()).min(u64::BITS),
            Self::Quotient { divisor, .. } if divisor.is_power_of_two() => {
                parent.saturating_sub(divisor.trailing_zeros())
            }
            Self::Remainder { divisor, .. } if divisor.is_power_of_two() => parent,
            Self::Quotient { .. } | Self::Remainder { .. } => 0,
        }
    }
}
