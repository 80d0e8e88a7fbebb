//! The outer layer of a stored file: a magic word, a version, and frames with checksums.
//!
//! The version is a `u32`, and a frame is a length and that many bytes. Numbers are little-endian.
//! The host's and the server's checkpoints use this module too. It is not part of the stable API.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek, Take, Write};
use std::ops::RangeInclusive;

/// A kind of file.
pub struct Format {
    /// The bytes that such a file starts with.
    pub magic: &'static [u8],
    /// The versions that this release reads.
    pub versions: RangeInclusive<u32>,
    /// How its frames are protected.
    pub checksum: Checksum,
}

/// Where a file has its blake3 checksums.
#[derive(Clone, Copy, PartialEq)]
pub enum Checksum {
    /// One at the end, over the whole file. A frame's length is a `u64`.
    WholeFile,
    /// One after each frame, over that frame. A frame's length is a `u64`.
    EachFrame,
    /// One after each frame, keyed with the checksum before it, so that no frame can be dropped or
    /// moved. A frame's length is a `u32`.
    Chained,
}

/// Why a file cannot be read.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs)]
pub enum Error {
    #[error("it is a file of another kind")]
    Foreign,
    #[error("it has version {found}, and this release reads up to version {latest}")]
    Version { found: u32, latest: u32 },
    #[error("it is cut short")]
    CutShort,
    #[error("it is damaged: a record is too long")]
    TooLong(u64),
    #[error("it is damaged: a checksum does not match")]
    Checksum,
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Writes the frames of a file to `S`, or reads them from it.
pub struct Frames<S> {
    /// The file, at the start of the next frame.
    pub stream: S,
    /// The file's version.
    pub version: u32,
    checksum: Checksum,
    last_checksum: [u8; 32],
    /// What has been written so far, for [`Checksum::WholeFile`].
    written: Option<blake3::Hasher>,
}

impl<S> Frames<S> {
    fn new(format: &Format, version: u32, stream: S) -> Self {
        let written = (format.checksum == Checksum::WholeFile).then(blake3::Hasher::new);
        Self { stream, version, checksum: format.checksum, last_checksum: [0; 32], written }
    }

    fn length_bytes(&self) -> usize {
        if self.checksum == Checksum::Chained { 4 } else { 8 }
    }

    fn checksum_after(&mut self, frame: &[u8]) -> Option<[u8; 32]> {
        self.last_checksum = match self.checksum {
            Checksum::WholeFile => return None,
            Checksum::EachFrame => blake3::hash(frame).into(),
            Checksum::Chained => blake3::keyed_hash(&self.last_checksum, frame).into(),
        };
        Some(self.last_checksum)
    }
}

impl<W: Write> Frames<W> {
    /// Writes the header of a file of this version.
    pub fn create(format: &Format, version: u32, out: W) -> io::Result<Self> {
        let mut frames = Self::new(format, version, out);
        frames.write(&[format.magic, &version.to_le_bytes()].concat())?;
        Ok(frames)
    }

    /// Writes one frame.
    pub fn put(&mut self, frame: &[u8]) -> io::Result<()> {
        if self.length_bytes() == 4 {
            u32::try_from(frame.len()).map_err(io::Error::other)?;
        }
        self.write(&(frame.len() as u64).to_le_bytes()[..self.length_bytes()])?;
        self.write(frame)?;
        self.checksum_after(frame).map_or(Ok(()), |checksum| self.write(&checksum))
    }

    /// Ends the file and flushes it.
    pub fn finish(mut self) -> io::Result<()> {
        if let Some(written) = &self.written {
            self.stream.write_all(written.finalize().as_bytes())?;
        }
        self.stream.flush()
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.written.as_mut().map(|hasher| hasher.update(bytes));
        self.stream.write_all(bytes)
    }
}

impl<R: Read> Frames<R> {
    /// Reads and checks the header.
    pub fn open(format: &Format, mut input: R) -> Result<Self, Error> {
        let mut magic = Vec::new();
        input.by_ref().take(format.magic.len() as u64).read_to_end(&mut magic)?;
        if !format.magic.starts_with(&magic) {
            return Err(Error::Foreign);
        }
        match u32::from_le_bytes(read(&mut input, 4)?) {
            version if format.versions.contains(&version) => Ok(Self::new(format, version, input)),
            found => Err(Error::Version { found, latest: *format.versions.end() }),
        }
    }

    /// Reads one frame of at most `most` bytes. Of a longer frame, only the length is read.
    pub fn get(&mut self, most: u64) -> Result<Vec<u8>, Error> {
        let length_bytes = self.length_bytes();
        let length = u64::from_le_bytes(read(&mut self.stream, length_bytes)?);
        if length > most {
            return Err(Error::TooLong(length));
        }
        // The length has not been checked yet, so the buffer grows only with what is there.
        let mut frame = Vec::with_capacity(length.min(1 << 16) as usize);
        if self.stream.by_ref().take(length).read_to_end(&mut frame)? as u64 != length {
            return Err(Error::CutShort);
        }
        match self.checksum_after(&frame) {
            Some(checksum) if checksum != read(&mut self.stream, 32)? => Err(Error::Checksum),
            _ => Ok(frame),
        }
    }
}

impl Frames<Take<BufReader<File>>> {
    /// Opens a file with [`Checksum::WholeFile`], and checks it before any frame is read. The
    /// stream ends after the last frame.
    pub(crate) fn open_whole(format: &Format, mut file: File) -> Result<Self, Error> {
        Frames::open(format, &mut file)?;
        let length = file.metadata()?.len().saturating_sub(32);
        file.rewind()?;
        let actual = blake3::Hasher::new().update_reader((&file).take(length))?.finalize();
        if actual != read::<32>(&mut file, 32)? {
            return Err(Error::Checksum);
        }
        file.rewind()?;
        Self::open(format, BufReader::new(file).take(length))
    }
}

/// Reads `length` bytes into the start of an array of zeros.
fn read<const N: usize>(input: &mut impl Read, length: usize) -> Result<[u8; N], Error> {
    let mut bytes = [0; N];
    match input.read_exact(&mut bytes[..length]) {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(Error::CutShort),
        result => Ok(result.map(|()| bytes)?),
    }
}
