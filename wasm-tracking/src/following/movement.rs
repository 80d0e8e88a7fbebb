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

    /// Keeps a signed `value` from crossing any of these edges, each of which begins a range.
    pub fn between(value: i64, edges: &[i64]) -> Self {
        let low = edges.iter().copied().filter(|edge| *edge <= value).max().unwrap_or(i64::MIN);
        let high = edges.iter().filter(|edge| **edge > value).min().map_or(i64::MAX, |it| it - 1);
        Self { down: value.abs_diff(low), up: high.abs_diff(value) }
    }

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
    /// By any bitwise operation that is none of the others.
    Scrambled {
        operand: u64,
        result: u64,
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
            // If only so many low bits of the operand move, the same goes for the result.
            Self::Scrambled { operand, result } => {
                let below = result.saturating_sub(slack.down).checked_sub(1);
                let above = result.saturating_add(slack.up).checked_add(1);
                let bits = below.into_iter().chain(above).map(|past| (past ^ result).ilog2()).min();
                Slack::in_low_bits(operand, bits.unwrap_or(u64::BITS - 1))
            }
        }
    }

    /// How many low bits of this value never move, if so many of its parent's do not.
    pub fn fixed_bits(self, parent: u32) -> u32 {
        match self {
            Self::Negated | Self::Scrambled { .. } => parent,
            Self::Multiplied { factor } => parent + factor.trailing_zeros(),
            Self::Quotient { divisor, .. } if divisor.is_power_of_two() => {
                parent.saturating_sub(divisor.trailing_zeros())
            }
            Self::Remainder { divisor, .. } if divisor.is_power_of_two() => parent,
            Self::Quotient { .. } | Self::Remainder { .. } => 0,
        }
    }
}
