//! The kinds of entry point.

bitflags::bitflags! {
    /// One kind of entry point, or a set of them.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Context: u16 {
        /// `canister_init` and `canister_post_upgrade`.
        const INIT = 1 << 0;
        const PRE_UPGRADE = 1 << 1;
        const UPDATE = 1 << 2;
        /// A query method that is called as an update.
        const REPLICATED_QUERY = 1 << 3;
        const QUERY = 1 << 4;
        const COMPOSITE_QUERY = 1 << 5;
        const REPLY = 1 << 6;
        const REJECT = 1 << 7;
        const COMPOSITE_REPLY = 1 << 8;
        const COMPOSITE_REJECT = 1 << 9;
        const CLEANUP = 1 << 10;
        const COMPOSITE_CLEANUP = 1 << 11;
        const INSPECT = 1 << 12;
        /// A timer, a heartbeat, or the hook for low memory.
        const TASK = 1 << 13;
        const START = 1 << 14;
        /// Any but the module's `start` function.
        const ANY = (1 << 14) - 1;
    }
}

impl Context {
    pub fn is_in_composite_query(self) -> bool {
        self.intersects(
            Self::COMPOSITE_QUERY
                | Self::COMPOSITE_REPLY
                | Self::COMPOSITE_REJECT
                | Self::COMPOSITE_CLEANUP,
        )
    }

    pub fn is_replicated(self) -> bool {
        !self.is_in_composite_query() && !self.intersects(Self::QUERY | Self::INSPECT)
    }

    pub fn describe(self) -> &'static str {
        match self {
            Self::INIT => "init or post-upgrade",
            Self::PRE_UPGRADE => "pre-upgrade",
            Self::UPDATE => "an update",
            Self::REPLICATED_QUERY => "a replicated query",
            Self::QUERY => "a query",
            Self::COMPOSITE_QUERY => "a composite query",
            Self::REPLY => "a reply callback",
            Self::REJECT => "a reject callback",
            Self::COMPOSITE_REPLY => "a composite query's reply callback",
            Self::COMPOSITE_REJECT => "a composite query's reject callback",
            Self::CLEANUP | Self::COMPOSITE_CLEANUP => "a cleanup callback",
            Self::INSPECT => "inspect_message",
            Self::TASK => "a system task",
            _ => "the start function",
        }
    }
}
