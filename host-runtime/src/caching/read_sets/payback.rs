//! Decides whether extra work on a method's misses is repaid by the hits that it gains.

/// Each amount is in quarters of what a plain execution costs.
const HIT: i32 = 4;
/// What may be spent before any hit, and the most that can be saved up.
const LOAN: i32 = 512 * HIT;
const MOST: i32 = 2_048 * HIT;
/// The debt of the attempts that go on after the loan is spent.
const LEAST: i32 = -8 * HIT;
/// A method that does not pay is tried again at one in this many misses.
const RETRY_PERIOD: u32 = 64;

pub struct Payback {
    balance: i32,
    skipped: u32,
}

impl Default for Payback {
    fn default() -> Self {
        Self { balance: LOAN, skipped: 0 }
    }
}

impl Payback {
    pub fn pays(&self) -> bool {
        self.balance > 0
    }

    /// Counts a miss, and returns whether to do the extra work.
    pub fn is_worth_trying(&mut self) -> bool {
        self.skipped = self.skipped.wrapping_add(1);
        self.pays() || self.skipped.is_multiple_of(RETRY_PERIOD)
    }

    pub fn spend(&mut self, quarters: i32) {
        self.balance = (self.balance - quarters).max(LEAST);
    }

    /// Counts an execution that the extra work has saved.
    pub fn earn(&mut self) {
        self.balance = (self.balance + HIT).min(MOST);
    }
}
