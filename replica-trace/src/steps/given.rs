//! Optional fields and flags, for builders.

pub trait SetIfGiven: Sized {
    /// Calls a builder's method if there is a value for it.
    fn given<T>(self, value: Option<T>, set: impl FnMut(Self, T) -> Self) -> Self {
        value.into_iter().fold(self, set)
    }
}

impl<Builder> SetIfGiven for Builder {}
