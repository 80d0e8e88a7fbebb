//! A checkpoint's outer layer: a header, and then frames of a length, a record and a checksum.
//!
//! Each checksum is keyed with the one before it, so a frame cannot be dropped or moved. A record is
//! decoded only after its check.

use std::io::{self, Read, Write};

use bincode::config::{self, Configuration, Limit, LittleEndian, Varint};

use super::records::Record;
use crate::limits;

/// What a checkpoint begins with.
pub const MAGIC: &[u8; 12] = b"replicastate";
const FORMAT_VERSION: u32 = 3;
/// The largest record is a module.
const MAX_RECORD_BYTES: usize = 2 * limits::MODULE_BYTES;

pub const CONFIG: Configuration<LittleEndian, Varint, Limit<MAX_RECORD_BYTES>> =
    config::standard().with_limit();

pub struct FrameWriter<'a> {
    out: &'a mut dyn Write,
    checksum: [u8; 32],
    frame: Vec<u8>,
}

impl<'a> FrameWriter<'a> {
    pub fn new(out: &'a mut dyn Write) -> io::Result<Self> {
        out.write_all(&[MAGIC.as_slice(), &FORMAT_VERSION.to_le_bytes()].concat())?;
        Ok(Self { out, checksum: [0; 32], frame: Vec::new() })
    }

    pub fn put(&mut self, record: &Record) -> io::Result<()> {
        self.frame.clear();
        bincode::encode_into_std_write(record, &mut self.frame, CONFIG)
            .map_err(io::Error::other)?;
        self.checksum = blake3::keyed_hash(&self.checksum, &self.frame).into();
        let length = u32::try_from(self.frame.len()).map_err(io::Error::other)?;
        [length.to_le_bytes().as_slice(), &self.frame, &self.checksum]
            .into_iter()
            .try_for_each(|part| self.out.write_all(part))
    }
}

pub struct FrameReader<'a> {
    pub version: u32,
    input: &'a mut dyn Read,
    checksum: [u8; 32],
    frame: Vec<u8>,
}

impl<'a> FrameReader<'a> {
    pub fn new(input: &'a mut dyn Read) -> Result<Self, String> {
        if read_array(input)? != *MAGIC {
            return Err("it is not a checkpoint".to_owned());
        }
        let version = read_version(input, FORMAT_VERSION)?;
        Ok(Self { version, input, checksum: [0; 32], frame: Vec::new() })
    }

    pub fn next(&mut self) -> Result<Record, String> {
        let length = u32::from_le_bytes(read_array(self.input)?);
        if length as usize > MAX_RECORD_BYTES {
            return Err("it is damaged: a record is too long".to_owned());
        }
        self.frame.clear();
        self.input.take(length.into()).read_to_end(&mut self.frame).map_err(unreadable)?;
        self.checksum = blake3::keyed_hash(&self.checksum, &self.frame).into();
        if read_array(self.input)? != self.checksum {
            return Err("it is damaged: a checksum does not match".to_owned());
        }
        let decoded = bincode::decode_from_slice(&self.frame, CONFIG);
        decoded.map(|(record, _)| record).map_err(|error| format!("a record is malformed: {error}"))
    }
}

/// The number that follows a magic word, if it is of a format that this release reads.
pub fn read_version(input: &mut dyn Read, latest: u32) -> Result<u32, String> {
    match u32::from_le_bytes(read_array(input)?) {
        known if (1..=latest).contains(&known) => Ok(known),
        other => {
            Err(format!("it has version {other}, and this release reads up to version {latest}"))
        }
    }
}

/// The next bytes.
pub fn read_array<const N: usize>(input: &mut dyn Read) -> Result<[u8; N], String> {
    let mut bytes = [0; N];
    input.read_exact(&mut bytes).map(|()| bytes).map_err(unreadable)
}

/// Why a checkpoint cannot be read.
pub fn unreadable(error: io::Error) -> String {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => "it is cut short".to_owned(),
        _ => error.to_string(),
    }
}
