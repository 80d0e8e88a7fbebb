//! How a command ended whose input was good.

#[derive(Clone, Copy)]
pub enum Verdict {
    Held,
    Failed,
}

impl Verdict {
    pub fn of_failures(count: u64) -> Self {
        if count == 0 { Self::Held } else { Self::Failed }
    }
}
