//! The one table of how steps differ between releases. A stored block must replay as it first ran,
//! so no row is ever changed or removed.

/// A version of what steps do. A server's block names the one that it runs under.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Protocol {
    /// The first build of release 0.1.0.
    V1 = 1,
    /// The second build of release 0.1.0.
    V2 = 2,
    /// Release 0.2.0.
    V3 = 3,
}

/// Something that steps do from one [`Protocol`] on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[doc(hidden)]
pub enum Feature {
    /// A server runs each message in a slice.
    Slices,
    /// Canisters store their log and their history, and `canister_status` gives the size of each part.
    LogsAndHistory,
    /// The management canister has chunks, snapshots, logs, tags and `canister_info`.
    MoreManagement,
    /// The management canister's rejects have the IC's codes.
    ManagementCodes,
    /// A wrong `sender_canister_version` fails the call.
    SenderVersion,
    /// A start or stop that changes nothing still raises the canister's version.
    IdleStartCounts,
    /// The limit on open calls is for each callee, and a call may carry 10 MiB.
    CallLimits,
    /// Attached cycles stay available after the reply.
    CyclesAfterReply,
    /// The hook for low memory runs before other messages, and a stop does not make it due again.
    PromptLowMemoryHook,
    /// Tags come from modules and outlast upgrades, if the replica's rules say so.
    TagRules,
    /// Modules may use `externref`.
    ExternRef,
    /// A frame never weighs so little that the native stack could run out first.
    FrameFloor,

    /// The IC's checks of a new module, and its refusal of the text format.
    IcModules,
    /// The call stack ends about where the IC's does.
    IcCallStack,
    /// A composite query pays the IC's price for a sub-call. Only a recording replays queries.
    SubCallPrice,
    /// A message traps if it touches more stable memory than the IC allows.
    StableAccessLimit,
    /// `wasm_memory_limit` starts at 3 GiB, and the memory settings end at 2^48.
    IcMemorySettings,
    /// A canister's calls to the management canister run in the order that it sent them.
    OrderedManagement,
    /// The management canister's replies have the specification's types, and it has `canister_metadata`.
    SpecifiedReplies,
    /// `raw_rand` answers in the next round.
    RandomRounds,
    /// A canister sees the error code before the message of a failed call.
    ErrorCodePrefix,
    /// A canister knows when it was created, got its code, and set its certified data.
    Timestamps,
    /// No canister can take all memory, with a heap that it has not touched yet or otherwise. The
    /// versions of tags count too.
    MemoryShares,
    /// A server's chain of hashes covers what each step did to the state.
    Receipts,
}

impl Feature {
    fn since(self) -> Protocol {
        use Feature::*;
        match self {
            Slices | LogsAndHistory | MoreManagement | ManagementCodes | SenderVersion
            | IdleStartCounts | CallLimits | CyclesAfterReply | PromptLowMemoryHook | TagRules
            | ExternRef | FrameFloor => Protocol::V2,
            IcModules | IcCallStack | SubCallPrice | StableAccessLimit | IcMemorySettings
            | OrderedManagement | SpecifiedReplies | RandomRounds | ErrorCodePrefix
            | Timestamps | MemoryShares | Receipts => Protocol::V3,
        }
    }
}

impl Protocol {
    /// The one that a replica uses unless it is [told otherwise](crate::Rules::protocol).
    pub const LATEST: Self = Self::V3;

    /// The protocol with this number, if this release knows it.
    pub fn numbered(number: u8) -> Option<Self> {
        [Self::V1, Self::V2, Self::V3].into_iter().find(|it| *it as u8 == number)
    }

    #[doc(hidden)]
    #[inline]
    pub fn has(self, feature: Feature) -> bool {
        self >= feature.since()
    }
}
