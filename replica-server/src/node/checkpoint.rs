//! A server's checkpoint: the host's, and then a part of its own. So a trace can restore one too.
//!
//! That part is a magic word, a version, a length, the bytes of a [`Header`] and of the remembered
//! calls, and their checksum.

use std::io::{self, Read, Write};
use std::sync::Arc;

use bincode::{Decode, Encode};
use host_runtime::{Error, Replica};

use super::body::{CONFIG, Hash};
use super::calls::Calls;
use super::state::NodeState;

const MAGIC: [u8; 12] = *b"replicacalls";
const FORMAT_VERSION: u32 = 2;

/// The settings that can change what a block does.
#[derive(Encode, Decode, PartialEq)]
pub struct Rules {
    /// The public one.
    pub root_key: Vec<u8>,
    pub instruction_limit: u64,
    pub memory_limit: u64,
    pub canister_memory_limit: u64,
}

impl Rules {
    pub fn of(replica: &Replica) -> Self {
        Self {
            root_key: replica.root_key().to_vec(),
            instruction_limit: replica.instruction_limit(),
            memory_limit: replica.memory_limit(),
            canister_memory_limit: replica.canister_memory_limit(),
        }
    }
}

/// Who wrote a checkpoint.
#[derive(Encode, Decode)]
pub struct Author {
    pub rules: Rules,
    pub release: String,
}

pub const RELEASE: &str = env!("CARGO_PKG_VERSION");

#[derive(Encode, Decode)]
struct Header {
    author: Author,
    height: u64,
    chain: Hash,
    checkpoint_height: u64,
    calls: u64,
}

/// Format 1 has fewer rules. The others are then as they are by default.
#[derive(Decode)]
struct HeaderV1 {
    root_key: Vec<u8>,
    instruction_limit: u64,
    memory_limit: u64,
    release: String,
    height: u64,
    chain: Hash,
    checkpoint_height: u64,
    calls: u64,
}

impl From<HeaderV1> for Header {
    fn from(old: HeaderV1) -> Self {
        let HeaderV1 {
            root_key,
            instruction_limit,
            memory_limit,
            release,
            height,
            chain,
            checkpoint_height,
            calls,
        } = old;
        let rules =
            Rules { root_key, instruction_limit, memory_limit, canister_memory_limit: u64::MAX };
        Self { author: Author { rules, release }, height, chain, checkpoint_height, calls }
    }
}

pub fn write(state: &NodeState, out: &mut dyn Write) -> io::Result<()> {
    state.snapshot.write_checkpoint(&mut *out)?;
    let NodeState { height, chain, checkpoint_height, .. } = *state;
    let author = Author { rules: Rules::of(&state.replica), release: RELEASE.to_owned() };
    let calls = state.calls.len() as u64;
    let header = Header { author, height, chain, checkpoint_height, calls };
    let mut bytes = bincode::encode_to_vec(header, CONFIG).map_err(io::Error::other)?;
    for call in state.calls.iter() {
        bincode::encode_into_std_write(call, &mut bytes, CONFIG).map_err(io::Error::other)?;
    }
    let (length, checksum) = ((bytes.len() as u64).to_le_bytes(), blake3::hash(&bytes));
    [&MAGIC[..], &FORMAT_VERSION.to_le_bytes(), &length, &bytes, checksum.as_bytes()]
        .into_iter()
        .try_for_each(|part| out.write_all(part))
}

/// `replica` must be new.
pub fn read(replica: Replica, input: &mut dyn Read) -> Result<(NodeState, Author), Error> {
    replica.restore(&mut *input)?;
    let (header, calls) = read_own_part(input).map_err(|error| {
        Error::InvalidCheckpoint(match error.kind() {
            io::ErrorKind::UnexpectedEof => "it is cut short".to_owned(),
            _ => error.to_string(),
        })
    })?;
    let Header { author, height, chain, checkpoint_height, .. } = header;
    let (snapshot, replica) = (replica.snapshot(), Arc::new(replica));
    Ok((
        NodeState {
            height,
            chain,
            checkpoint_height,
            late_response_height: height,
            snapshot,
            calls,
            replica,
        },
        author,
    ))
}

fn read_own_part(input: &mut dyn Read) -> io::Result<(Header, Calls)> {
    fn array<const N: usize>(input: &mut dyn Read) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        input.read_exact(&mut bytes).map(|()| bytes)
    }
    let damaged = || io::Error::other("it is damaged: its calls do not match their checksum");
    if array(input)? != MAGIC {
        return Err(damaged());
    }
    let version = u32::from_le_bytes(array(input)?);
    if !(1..=FORMAT_VERSION).contains(&version) {
        return Err(io::Error::other(format!(
            "it has version {version}, and this release reads up to version {FORMAT_VERSION}"
        )));
    }
    let (length, mut bytes) = (u64::from_le_bytes(array(input)?), Vec::new());
    input.take(length).read_to_end(&mut bytes)?;
    if blake3::hash(&bytes) != array::<32>(input)? {
        return Err(damaged());
    }

    let rest = &mut bytes.as_slice();
    let header = match version {
        1 => bincode::decode_from_std_read::<HeaderV1, _, _>(rest, CONFIG).map(Header::from),
        _ => bincode::decode_from_std_read(rest, CONFIG),
    };
    let header = header.map_err(io::Error::other)?;
    let mut calls = Calls::default();
    for _ in 0..header.calls {
        calls.insert(bincode::decode_from_std_read(rest, CONFIG).map_err(io::Error::other)?);
    }
    Ok((header, calls))
}
