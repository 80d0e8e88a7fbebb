//! The IC's error codes, which clients branch on.

/// The number in a code such as `IC0503`. Its hundreds digit is the reject code.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ErrorCode(pub(super) u16);

impl ErrorCode {
    pub const SUBNET_OVERSUBSCRIBED: Self = Self(101);
    pub const TOO_MANY_CANISTERS: Self = Self(102);
    pub const QUEUE_FULL: Self = Self(201);
    pub const STOP_TIMED_OUT: Self = Self(206);
    pub const CANISTER_NOT_FOUND: Self = Self(301);
    pub const SNAPSHOT_NOT_FOUND: Self = Self(305);
    pub const REJECTED: Self = Self(406);
    pub const INVALID_MANAGEMENT_PAYLOAD: Self = Self(408);
    pub const SNAPSHOT_IMMUTABLE: Self = Self(409);
    pub const TRAPPED: Self = Self(502);
    pub const CALLED_TRAP: Self = Self(503);
    pub const CONTRACT_VIOLATION: Self = Self(504);
    pub const INVALID_WASM: Self = Self(505);
    pub const DID_NOT_REPLY: Self = Self(506);
    pub const OUT_OF_MEMORY: Self = Self(507);
    pub const STOPPED: Self = Self(508);
    pub const STOPPING: Self = Self(509);
    pub const NOT_STOPPED: Self = Self(510);
    pub const STOPPING_CANCELLED: Self = Self(511);
    pub const INVALID_CONTROLLER: Self = Self(512);
    pub const FUNCTION_NOT_FOUND: Self = Self(513);
    pub const NOT_EMPTY: Self = Self(514);
    pub const TOO_FEW_CYCLES_IN_CALL: Self = Self(520);
    pub const INSTRUCTION_LIMIT: Self = Self(522);
    pub const MEMORY_ACCESS_LIMIT: Self = Self(524);
    pub const CALL_GRAPH_TOO_DEEP: Self = Self(525);
    pub const CALL_GRAPH_INSTRUCTION_LIMIT: Self = Self(526);
    pub const COMPOSITE_QUERY_AS_UPDATE: Self = Self(527);
    pub const METHOD_NOT_FOUND: Self = Self(536);
    pub const MODULE_NOT_FOUND: Self = Self(537);
    pub const ALREADY_INSTALLED: Self = Self(538);
    pub const WASM_MEMORY_LIMIT: Self = Self(539);
    pub const STATUS_DENIED: Self = Self(542);
    pub const DEADLINE_EXPIRED: Self = Self(601);

    /// The commonest error for each reject code, for a reject that was stored without its own.
    pub(super) const BY_REJECT_CODE: [Self; 6] = [
        Self::SUBNET_OVERSUBSCRIBED,
        Self::STOP_TIMED_OUT,
        Self::CANISTER_NOT_FOUND,
        Self::REJECTED,
        Self::TRAPPED,
        Self::DEADLINE_EXPIRED,
    ];
}
