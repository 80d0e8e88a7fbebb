//! Compiled modules on disk. The folder is only a cache: whatever goes wrong with it, we compile.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Write};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use wasmtime::{Engine, Module};

use crate::engine::memory::sys;
use crate::message::Error;

const EXTENSION: &str = "compiled";
/// Past this, the files that were written first are removed.
const MAX_FOLDER_BYTES: u64 = 1 << 30;
/// Pruning looks at every file. So a process prunes after its first, and then after this many bytes.
const PRUNE_PERIOD: u64 = MAX_FOLDER_BYTES / 64;

/// Loads into `engine` the code that `compiler` makes of `binary`.
pub fn load_or(
    folder: Option<&Path>,
    engine: &Engine,
    compiler: &Engine,
    binary: &[u8],
    compile: impl FnOnce() -> Result<Vec<u8>, Error>,
) -> Result<Module, Error> {
    let mut target = DefaultHasher::new();
    compiler.precompile_compatibility_hash().hash(&mut target);
    let name = blake3::Hasher::new_derive_key("compiled canister 1")
        .update(&target.finish().to_le_bytes())
        .update(binary)
        .finalize();
    let path = |folder: &Path| folder.join(name.to_hex().as_str()).with_extension(EXTENSION);

    let saved = folder.and_then(|folder| read(&path(folder)));
    if let Some(Ok(module)) = saved.map(|file| sys::load_sealed(engine, &name, &file)) {
        return Ok(module);
    }
    let file = sys::sealed(&name, &compile()?);
    if let Some(folder) = folder
        && save(folder, &path(folder), &file).is_ok()
        && is_time_to_prune(file.len() as u64)
    {
        let _ = prune(folder);
    }
    sys::load_sealed(engine, &name, &file).map_err(Error::host_fault)
}

fn read(path: &Path) -> Option<Vec<u8>> {
    let is_plausible =
        fs::metadata(path).is_ok_and(|file| file.is_file() && file.len() <= MAX_FOLDER_BYTES);
    is_plausible.then(|| fs::read(path).ok()).flatten()
}

fn save(folder: &Path, path: &Path, bytes: &[u8]) -> io::Result<()> {
    fs::create_dir_all(folder)?;
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    file.write_all(bytes)?;
    file.persist(path)?;
    Ok(())
}

fn is_time_to_prune(saved_bytes: u64) -> bool {
    static SAVED_BYTES: AtomicU64 = AtomicU64::new(0);
    let before = SAVED_BYTES.fetch_add(saved_bytes, Relaxed);
    before == 0 || before / PRUNE_PERIOD != (before + saved_bytes) / PRUNE_PERIOD
}

fn prune(folder: &Path) -> io::Result<()> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        if path.extension().is_some_and(|extension| extension == EXTENSION) {
            let metadata = fs::metadata(&path)?;
            files.push((metadata.modified()?, metadata.len(), path));
        }
    }
    files.sort();
    let mut bytes = 0;
    for (_, size, path) in files.into_iter().rev() {
        bytes += size;
        if bytes > MAX_FOLDER_BYTES {
            fs::remove_file(path)?;
        }
    }
    Ok(())
}
