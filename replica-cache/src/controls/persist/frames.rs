//! The outer layer of a saved cache: a magic word, a version, frames, and a blake3 checksum of all that.
//!
//! The version is a `u32`. A frame is a `u64` length and that many bytes. Numbers are little-endian.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek, Take, Write};

use super::{LoadError, VERSION};

const MAGIC: &[u8; 8] = b"RQCACHE\n";

pub(super) struct Writer<W> {
    out: W,
    written: blake3::Hasher,
}

impl<W: Write> Writer<W> {
    pub fn create(out: W) -> io::Result<Self> {
        let mut writer = Self { out, written: blake3::Hasher::new() };
        writer.write(MAGIC)?;
        writer.write(&VERSION.to_le_bytes())?;
        Ok(writer)
    }

    pub fn put(&mut self, frame: &[u8]) -> io::Result<()> {
        self.write(&(frame.len() as u64).to_le_bytes())?;
        self.write(frame)
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.out.write_all(self.written.finalize().as_bytes())?;
        self.out.flush()
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.written.update(bytes);
        self.out.write_all(bytes)
    }
}

pub(super) struct Reader {
    /// It ends before the checksum.
    input: Take<BufReader<File>>,
    pub version: u32,
}

impl Reader {
    /// Checks the whole file before any frame is read.
    pub fn open(mut file: File) -> Result<Self, LoadError> {
        let mut magic = Vec::new();
        (&file).take(MAGIC.len() as u64).read_to_end(&mut magic)?;
        if !MAGIC.starts_with(&magic) {
            return Err(LoadError::Foreign);
        }
        let version = u32::from_le_bytes(read(&mut file)?);
        if !(1..=VERSION).contains(&version) {
            return Err(LoadError::Version(version));
        }
        let length = file.metadata()?.len().saturating_sub(blake3::OUT_LEN as u64);
        file.rewind()?;
        let actual = blake3::Hasher::new().update_reader((&file).take(length))?.finalize();
        if actual != read::<{ blake3::OUT_LEN }>(&mut file)? {
            return Err(LoadError::Damaged);
        }
        file.rewind()?;
        let mut input = BufReader::new(file).take(length);
        read::<{ MAGIC.len() + size_of::<u32>() }>(&mut input)?;
        Ok(Self { input, version })
    }

    pub fn has_more(&self) -> bool {
        self.input.limit() > 0
    }

    /// Reads the next frame, or skips it if it is longer than `most`.
    pub fn get(&mut self, most: usize) -> Result<Option<Vec<u8>>, LoadError> {
        let length = u64::from_le_bytes(read(&mut self.input)?);
        if length > self.input.limit() {
            return Err(LoadError::Damaged);
        }
        if length > most as u64 {
            io::copy(&mut self.input.by_ref().take(length), &mut io::sink())?;
            return Ok(None);
        }
        let mut frame = vec![0; length as usize];
        self.input.read_exact(&mut frame)?;
        Ok(Some(frame))
    }
}

fn read<const N: usize>(input: &mut impl Read) -> Result<[u8; N], LoadError> {
    let mut bytes = [0; N];
    match input.read_exact(&mut bytes) {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(LoadError::Damaged),
        result => Ok(result.map(|()| bytes)?),
    }
}
