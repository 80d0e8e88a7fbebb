//! The kinds of entry point, under the names that the IC interface specification gives them.

bitflags::bitflags! {
    /// One kind of entry point, or a set of them.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Context: u16 {
        /// `canister_init` and `canister_post_upgrade`.
        const I = 1 << 0;
        /// `canister_pre_upgrade`.
        const G = 1 << 1;
        /// An update method.
        const U = 1 << 2;
        /// A query method that is called as an update.
        const RQ = 1 << 3;
        /// A query method that is called as a query.
        const NRQ = 1 << 4;
        /// A composite query method.
        const CQ = 1 << 5;
        /// A reply callback.
        const Ry = 1 << 6;
        /// A reject callback.
        const Rt = 1 << 7;
        /// A reply callback in a composite query.
        const CRy = 1 << 8;
        /// A reject callback in a composite query.
        const CRt = 1 << 9;
        /// A cleanup callback.
        const C = 1 << 10;
        /// A cleanup callback in a composite query.
        const CC = 1 << 11;
        /// `canister_inspect_message`.
        const F = 1 << 12;
        /// A timer, a heartbeat, or the hook for low memory.
        const T = 1 << 13;
        /// The module's `start` function.
        const S = 1 << 14;
        /// Any but `start`.
        const ANY = (1 << 14) - 1;
    }
}

impl Context {
    pub fn is_in_composite_query(self) -> bool {
        self.intersects(Self::CQ | Self::CRy | Self::CRt | Self::CC)
    }

    pub fn is_replicated(self) -> bool {
        !self.is_in_composite_query() && !self.intersects(Self::NRQ | Self::F)
    }

    pub fn describe(self) -> &'static str {
        match self {
            Self::I => "init or post-upgrade",
            Self::G => "pre-upgrade",
            Self::U => "an update",
            Self::RQ => "a replicated query",
            Self::NRQ => "a query",
            Self::CQ => "a composite query",
            Self::Ry => "a reply callback",
            Self::Rt => "a reject callback",
            Self::CRy => "a composite query's reply callback",
            Self::CRt => "a composite query's reject callback",
            Self::C | Self::CC => "a cleanup callback",
            Self::F => "inspect_message",
            Self::T => "a system task",
            _ => "the start function",
        }
    }
}
