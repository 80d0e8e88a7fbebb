//! The files that a trace names, read within limits.

use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use host_runtime::{DeclaredTags, Install, Module, clipped};

use crate::interface::Interface;

const MAX_CANDID_BYTES: usize = 16 << 20;

#[derive(Clone)]
pub enum Files {
    /// Relative paths start from this folder.
    Folder(PathBuf),
    /// Names and contents.
    Embedded(&'static [(&'static str, &'static [u8])]),
}

impl Files {
    /// Relative paths start from the working directory.
    pub fn here() -> Self {
        Self::Folder(PathBuf::new())
    }

    pub fn module(&self, path: &Path) -> Result<Module> {
        self.load(path, Module::MAX_BYTES, parse_module)
    }

    /// A folder that `icp canister snapshot download` wrote.
    pub fn snapshot(&self, path: &Path, max_bytes: u64) -> Result<Install> {
        let Self::Folder(folder) = self else { bail!("there is no folder {}", path.display()) };
        Ok(Install::from_snapshot(folder.join(path), max_bytes)?)
    }

    pub fn tags(&self, path: &Path) -> Result<DeclaredTags> {
        self.load(path, DeclaredTags::MAX_BYTES, |bytes| {
            Ok(DeclaredTags::from_toml(&decode(bytes)?)?)
        })
    }

    pub fn interface(&self, path: &Path) -> Result<Interface> {
        self.load(path, MAX_CANDID_BYTES, |bytes| Interface::parse(&decode(bytes)?))
    }

    pub fn text(&self, path: &Path) -> Result<String> {
        self.load(path, MAX_CANDID_BYTES, decode)
    }

    /// For a file that is too large to hold in memory.
    pub fn open(&self, path: &Path) -> Result<File> {
        let Self::Folder(folder) = self else { bail!("there is no file {}", path.display()) };
        let path = folder.join(path);
        open_regular(&path).with_context(|| format!("cannot read {}", path.display()))
    }

    fn load<T>(
        &self,
        path: &Path,
        limit: usize,
        parse: impl FnOnce(Vec<u8>) -> Result<T>,
    ) -> Result<T> {
        let (path, bytes) = match self {
            Self::Folder(folder) => (folder.join(path), read(&folder.join(path), limit)),
            Self::Embedded(files) => {
                let file = files.iter().find(|(name, _)| path == *name);
                (path.to_owned(), file.map(|(_, bytes)| bytes.to_vec()).context("no such file"))
            }
        };
        let bytes = bytes.with_context(|| format!("cannot read {}", path.display()))?;
        parse(bytes).with_context(|| path.display().to_string())
    }
}

/// Whether a file's name says that it is a module, whatever is in it.
pub fn is_named_as_module(path: &Path) -> bool {
    let name = path.to_string_lossy().to_lowercase();
    [".wasm", ".wasm.gz", ".wat"].iter().any(|end| name.ends_with(end))
}

/// A failed download leaves a pointer or an error page, so the message shows how such a text starts.
fn parse_module(bytes: Vec<u8>) -> Result<Module> {
    Module::new(&bytes).map_err(|error| match str::from_utf8(&bytes).map(str::trim) {
        Ok("") => anyhow!("{error}: the file is empty"),
        Ok(text) if !text.trim_start_matches('\u{feff}').starts_with(['(', ';', '\0']) => {
            anyhow!("{error}: it starts with {:?}", clipped(text, 60))
        }
        _ => error.into(),
    })
}

fn open_regular(path: &Path) -> Result<File> {
    // Opening a pipe can wait for ever.
    ensure!(fs::metadata(path)?.is_file(), "it is not a regular file");
    Ok(File::open(path)?)
}

fn read(path: &Path, limit: usize) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    open_regular(path)?.take(limit as u64 + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() <= limit, "it is larger than {} MiB", limit >> 20);
    Ok(bytes)
}

/// UTF-8, less a byte-order mark.
pub fn decode(bytes: Vec<u8>) -> Result<String> {
    ensure!(
        !matches!(*bytes, [0xff, 0xfe, ..] | [0xfe, 0xff, ..]),
        "the text is UTF-16; save it as UTF-8"
    );
    ensure!(
        !bytes.contains(&0),
        "it is a binary file, or else UTF-16 text that must be saved as UTF-8"
    );
    let text =
        String::from_utf8(bytes).map_err(|_| anyhow!("the text is not UTF-8; save it as that"))?;
    Ok(text.strip_prefix('\u{feff}').map(str::to_owned).unwrap_or(text))
}
