//! What a block holds.

use bincode::config::{self, Configuration, Limit, LittleEndian, Varint};
use bincode::de::Decoder;
use bincode::enc::Encoder;
use bincode::error::{DecodeError, EncodeError};
use bincode::{Decode, Encode};
use candid::Principal;
use host_runtime::Call;

const MAGIC: &[u8] = b"rblk";
const FORMAT_VERSION: u8 = 2;

/// It bounds what a decoder allocates, and is far above any block or remembered call.
pub const CONFIG: Configuration<LittleEndian, Varint, Limit<{ 32 << 20 }>> =
    config::standard().with_limit();

pub type RequestId = [u8; 32];
pub type Hash = [u8; 32];
/// Random, and new for each process.
pub type ReplicaId = u64;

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

    /// The steps of a block of format 1 are not sliced: each runs to its end.
    pub fn is_format_1(bytes: &[u8]) -> bool {
        bytes.strip_prefix(MAGIC).is_some_and(|rest| rest.first() == Some(&1))
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = [MAGIC, &[FORMAT_VERSION]].concat();
        bincode::encode_into_std_write(self, &mut bytes, CONFIG).expect("a vector takes any bytes");
        bytes
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Unreadable> {
        match bytes.strip_prefix(MAGIC) {
            Some([1..=FORMAT_VERSION, rest @ ..]) => {
                Ok(bincode::decode_from_slice(rest, CONFIG).map_err(|_| Unreadable::Foreign)?.0)
            }
            Some([version, ..]) => Err(Unreadable::Version(*version)),
            _ => Err(Unreadable::Foreign),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Id(pub Principal);

impl Encode for Id {
    fn encode<E: Encoder>(&self, encoder: &mut E) -> Result<(), EncodeError> {
        self.0.as_slice().encode(encoder)
    }
}

impl<Context> Decode<Context> for Id {
    fn decode<D: Decoder<Context = Context>>(decoder: &mut D) -> Result<Self, DecodeError> {
        let id = Principal::try_from_slice(&Vec::decode(decoder)?);
        id.map(Self).map_err(|_| DecodeError::Other("a principal is too long"))
    }
}

bincode::impl_borrow_decode!(Id);
