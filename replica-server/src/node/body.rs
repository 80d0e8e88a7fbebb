//! What a block holds.

use bincode::config::{self, Configuration, Limit, LittleEndian, Varint};
use bincode::{Decode, Encode};
pub use host_runtime::Id;
use host_runtime::{Call, Distrust, Feature, Protocol, Rules};

const MAGIC: &[u8] = b"rblk";

/// It bounds what a decoder allocates, and is far above any block or remembered call.
pub const CONFIG: Configuration<LittleEndian, Varint, Limit<{ 32 << 20 }>> =
    config::standard().with_limit();

pub type RequestId = [u8; 32];
pub type Hash = [u8; 32];
/// Random, and new for each process.
pub type ReplicaId = u64;

/// A block as it is stored: a magic word, the number of its protocol, its header and its body.
pub struct Contents {
    pub protocol: Protocol,
    /// Formats 1 and 2 have none.
    pub header: Option<Header>,
    pub body: Body,
}

#[derive(Clone, Copy, Encode, Decode)]
pub struct Header {
    /// What `raw_rand` comes from in this block.
    pub entropy: Hash,
    pub receipt: Receipt,
}

/// The last state that the block's author had shown to clients. A replay must reach the same.
#[derive(Clone, Copy, Encode, Decode)]
pub struct Receipt {
    pub height: u64,
    pub chain: Hash,
}

/// Every block first moves the time on and runs a round. One with no updates also runs some of the
/// backlog.
#[derive(Encode, Decode)]
pub enum Body {
    Updates(Vec<Update>),
    /// Asks for a checkpoint at this block. It counts only if `previous` is the height of the last one
    /// that did, so replicas that ask at once get one.
    Checkpoint {
        previous: u64,
        proposer: ReplicaId,
    },
    /// A replica's hash of its state at a checkpoint.
    Vote {
        height: u64,
        voter: ReplicaId,
        hash: Hash,
    },
    /// Commits a canister's long message, if it still has that one.
    Resume {
        canister: Id,
        message: u64,
        /// The executions that ran out of instructions, which no replica has to repeat.
        exhausted: Vec<bool>,
    },
    /// A replica has started, or wants other rules.
    Start {
        rules: Option<LoggedRules>,
        /// An earlier block that killed the replica. If it has no receipt, the rules hold from there on.
        since: Option<u64>,
    },
    /// An audit has found a declaration wrong.
    Distrust(LoggedDistrust),
}

/// The rules that an operator can choose.
#[derive(Clone, Copy, PartialEq, Encode, Decode)]
pub struct LoggedRules {
    instruction_limit: u64,
    memory_limit: u64,
    canister_memory_limit: u64,
    anonymous_may_control: bool,
    trusts_module_tags: bool,
}

impl LoggedRules {
    pub fn of(rules: Rules) -> Self {
        Self {
            instruction_limit: rules.instruction_limit,
            memory_limit: rules.memory_limit,
            canister_memory_limit: rules.canister_memory_limit,
            anonymous_may_control: rules.anonymous_may_control,
            trusts_module_tags: rules.tags.trusts_modules,
        }
    }

    pub fn over(self, mut rules: Rules) -> Rules {
        rules.instruction_limit = self.instruction_limit;
        rules.memory_limit = self.memory_limit;
        rules.canister_memory_limit = self.canister_memory_limit;
        rules.anonymous_may_control = self.anonymous_may_control;
        rules.tags.trusts_modules = self.trusts_module_tags;
        rules
    }
}

#[derive(Encode, Decode)]
pub struct LoggedDistrust(Id, String, Hash);

impl LoggedDistrust {
    pub fn of(distrust: &Distrust) -> Self {
        Self(Id(distrust.canister), distrust.query.clone(), distrust.tags)
    }

    pub fn restore(&self) -> Distrust {
        Distrust { canister: self.0.0, query: self.1.clone(), tags: self.2 }
    }
}

/// A call whose sender has been verified.
#[derive(Encode, Decode)]
pub struct Update {
    pub id: RequestId,
    pub expiry: u64,
    pub sender: Id,
    pub canister: Id,
    pub method: String,
    pub arg: Vec<u8>,
}

impl Update {
    pub fn call(&self) -> Call<'_> {
        Call::new(self.canister.0, &self.method).arg(&self.arg).caller(self.sender.0)
    }
}

pub enum Unreadable {
    /// No replica wrote it.
    Foreign,
    Version(u8),
}

impl Body {
    pub const TICK: Self = Self::Updates(Vec::new());

    pub fn to_bytes(&self, header: Header) -> Vec<u8> {
        let mut bytes = [MAGIC, &[Protocol::LATEST as u8]].concat();
        bincode::encode_into_std_write((header, self), &mut bytes, CONFIG)
            .expect("a vector takes any bytes");
        bytes
    }
}

impl Contents {
    /// What a block that no replica wrote counts as: an empty one, under the protocol of the last.
    pub fn foreign(protocol: Protocol) -> Self {
        Self { protocol, header: None, body: Body::TICK }
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Unreadable> {
        let Some([version, rest @ ..]) = bytes.strip_prefix(MAGIC) else {
            return Err(Unreadable::Foreign);
        };
        let protocol = Protocol::numbered(*version).ok_or(Unreadable::Version(*version))?;
        let decoded = match protocol.has(Feature::Receipts) {
            true => {
                bincode::decode_from_slice(rest, CONFIG).map(|((it, body), _)| (Some(it), body))
            }
            false => bincode::decode_from_slice(rest, CONFIG).map(|(body, _)| (None, body)),
        };
        let (header, body) = decoded.map_err(|_| Unreadable::Foreign)?;
        Ok(Self { protocol, header, body })
    }
}
