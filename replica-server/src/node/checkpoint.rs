//! A server's checkpoint: the host's, and then a part of its own. So a trace can restore one too.
//!
//! That part is a magic word, a version, a length, the bytes of a [`Header`] and of the remembered
//! calls, and their checksum.

use std::io::{self, Read, Write};
use std::sync::Arc;

use bincode::{Decode, Encode};
use host_runtime::{Error, Replica, read_array, read_version, unreadable};

use super::body::{CONFIG, Hash, LoggedDistrust, Receipt};
use super::calls::Calls;
use super::state::NodeState;

const MAGIC: [u8; 12] = *b"replicacalls";
const FORMAT_VERSION: u32 = 3;

pub const RELEASE: &str = env!("CARGO_PKG_VERSION");

/// Who wrote a checkpoint.
pub struct Author {
    /// The public one.
    pub root_key: Vec<u8>,
    pub release: String,
}

/// Up to format 2, the limits stand after the root key. Since then they are in the host's part.
#[derive(Encode, Decode)]
struct Header {
    release: String,
    height: u64,
    chain: Hash,
    checkpoint_height: u64,
    calls: u64,
}

pub struct OwnPart {
    root_key: Vec<u8>,
    /// On instructions, on all memory, and on that of one canister.
    old_limits: Option<(u64, u64, u64)>,
    header: Header,
    pub calls: Calls,
    starts: Vec<Receipt>,
    pub distrusted: Vec<LoggedDistrust>,
}

pub fn write(state: &NodeState, out: &mut dyn Write) -> io::Result<()> {
    state.snapshot.write_checkpoint(&mut *out)?;
    let NodeState { height, chain, checkpoint_height, .. } = *state;
    let (release, calls) = (RELEASE.to_owned(), state.calls.len() as u64);
    let header = Header { release, height, chain, checkpoint_height, calls };
    let distrusted: Vec<_> = state.distrusted.iter().map(LoggedDistrust::of).collect();
    let head = (state.replica.root_key(), header, &*state.starts, distrusted);
    let mut bytes = bincode::encode_to_vec(head, CONFIG).map_err(io::Error::other)?;
    for call in state.calls.iter() {
        bincode::encode_into_std_write(call, &mut bytes, CONFIG).map_err(io::Error::other)?;
    }
    let (length, checksum) = ((bytes.len() as u64).to_le_bytes(), blake3::hash(&bytes));
    [&MAGIC[..], &FORMAT_VERSION.to_le_bytes(), &length, &bytes, checksum.as_bytes()]
        .into_iter()
        .try_for_each(|part| out.write_all(part))?;
    out.flush()
}

/// `replica` must be new.
pub fn read(replica: Replica, input: &mut dyn Read) -> Result<(NodeState, Author), Error> {
    replica.restore_exactly(&mut *input)?;
    let OwnPart { root_key, old_limits, header, calls, starts, distrusted } = read_own_part(input)?;
    if let Some(limits) = old_limits {
        let mut rules = replica.rules();
        (rules.instruction_limit, rules.memory_limit, rules.canister_memory_limit) = limits;
        rules.tags.outlast_upgrades = true;
        replica.set_rules(rules);
    }
    let Header { release, height, chain, checkpoint_height, .. } = header;
    let state = NodeState {
        height,
        chain,
        checkpoint_height,
        late_response_height: height,
        starts: Arc::new(starts),
        distrusted: distrusted.iter().map(LoggedDistrust::restore).collect(),
        ..NodeState::genesis(replica, calls)
    };
    Ok((state, Author { root_key, release }))
}

pub fn read_own_part(input: &mut dyn Read) -> Result<OwnPart, Error> {
    decode_own_part(input).map_err(Error::InvalidCheckpoint)
}

fn decode_own_part(input: &mut dyn Read) -> Result<OwnPart, String> {
    fn next<T: Decode<()>>(rest: &mut &[u8]) -> Result<T, String> {
        bincode::decode_from_std_read(rest, CONFIG).map_err(|error| error.to_string())
    }
    let damaged = || "it is damaged: its calls do not match their checksum".to_owned();
    if read_array(input)? != MAGIC {
        return Err(damaged());
    }
    let version = read_version(input, FORMAT_VERSION)?;
    let (length, mut bytes) = (u64::from_le_bytes(read_array(input)?), Vec::new());
    input.take(length).read_to_end(&mut bytes).map_err(unreadable)?;
    if blake3::hash(&bytes) != read_array::<32>(input)? {
        return Err(damaged());
    }

    let rest = &mut bytes.as_slice();
    let root_key = next(rest)?;
    let old_limits = match version {
        1 => Some((next(rest)?, next(rest)?, u64::MAX)),
        2 => Some(next(rest)?),
        _ => None,
    };
    let header: Header = next(rest)?;
    let (starts, distrusted) = if version < 3 { Default::default() } else { next(rest)? };
    let mut calls = Calls::default();
    for _ in 0..header.calls {
        calls.insert(next(rest)?);
    }
    Ok(OwnPart { root_key, old_limits, header, calls, starts, distrusted })
}
