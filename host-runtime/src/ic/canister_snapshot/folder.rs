//! Reads the folder that `icp canister snapshot download` writes.

use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

use super::SavedMemory;
use crate::engine::memory::Pages;
use crate::ic::module::Module;
use crate::limits::MIB;
use crate::message::Error;
use crate::text::clipped;

const METADATA: &str = "metadata.json";
/// It is there until the download is complete, while the other files may have their full size.
const PROGRESS: &str = ".download_progress.json";
const MAX_METADATA_BYTES: u64 = 16 * MIB as u64;

/// The chunk store is left out, since no code of the canister can read it.
pub fn read_folder(folder: &Path, max_bytes: u64) -> Result<(Module, SavedMemory), Error> {
    let flaw = |file: &str, cause: &dyn Display| {
        let (path, cause) = (folder.join(file), cause.to_string());
        Error::InvalidSnapshot(format!("{}: {}", path.display(), clipped(&cause, 1024)))
    };
    if folder.join(PROGRESS).exists() {
        return Err(flaw(PROGRESS, &"the download is unfinished; run it again with --resume"));
    }
    let mut saved = read_metadata(&folder.join(METADATA)).map_err(|it| flaw(METADATA, &it))?;

    let file = "wasm_module.bin";
    let module = read_module(&folder.join(file), saved.metadata.wasm_module_size);
    let module = module.map_err(|cause| flaw(file, &cause))?;
    saved.fit(&module).map_err(|cause| flaw(METADATA, &cause))?;

    let mut room = max_bytes;
    for (file, size, pages) in [
        ("wasm_memory.bin", saved.metadata.wasm_memory_size, &mut saved.heap),
        ("stable_memory.bin", saved.metadata.stable_memory_size, &mut saved.stable),
    ] {
        *pages = read_memory(&folder.join(file), size, room).map_err(|cause| flaw(file, &cause))?;
        room -= pages.resident_bytes();
    }
    Ok((module, saved))
}

fn open(path: &Path, size: Option<u64>) -> io::Result<File> {
    // Opening a pipe can wait for ever.
    let found = fs::metadata(path)?;
    match size {
        _ if !found.is_file() => Err(io::Error::other("it is not a regular file")),
        Some(size) if size != found.len() => Err(io::Error::other(format!(
            "it has {} bytes, and {METADATA} says {size}",
            found.len()
        ))),
        _ => File::open(path),
    }
}

fn read_metadata(path: &Path) -> io::Result<SavedMemory> {
    let text = io::read_to_string(open(path, None)?.take(MAX_METADATA_BYTES))?;
    let metadata = serde_json::from_str(text.trim_start_matches('\u{feff}'))?;
    SavedMemory::blank(metadata).map_err(io::Error::other)
}

fn read_module(path: &Path, size: u64) -> io::Result<Module> {
    let mut bytes = vec![0; size as usize];
    open(path, Some(size))?.read_exact(&mut bytes)?;
    Module::new(bytes).map_err(io::Error::other)
}

fn read_memory(path: &Path, size: u64, room: u64) -> io::Result<Pages> {
    let mut pages = Pages::default();
    // No file is written for an empty heap.
    if size == 0 && !path.exists() {
        return Ok(pages);
    }
    let (mut file, mut buffer) = (open(path, Some(size))?, vec![0; MIB]);
    for offset in (0..size).step_by(MIB) {
        let part = &mut buffer[..MIB.min((size - offset) as usize)];
        file.read_exact(part)?;
        pages.write_sparsely(offset, part);
        if pages.resident_bytes() > room {
            return Err(io::Error::other("the canister holds more than the memory limit allows"));
        }
    }
    Ok(pages)
}
