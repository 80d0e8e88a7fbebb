//! Compiled modules on disk. The folder is only a cache: whatever goes wrong with it, we compile.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Write};
use std::path::Path;

use wasmtime::{Engine, Module};

use crate::memory::sys;
use crate::message::Error;

const EXTENSION: &str = "compiled";
/// Past this, the files that were written first are removed.
const MAX_FOLDER_BYTES: u64 = 1 << 30;

pub fn load_or(
    folder: &Path,
    engine: &Engine,
    binary: &[u8],
    compile: impl FnOnce() -> Result<Module, Error>,
) -> Result<Module, Error> {
    let mut target = DefaultHasher::new();
    engine.precompile_compatibility_hash().hash(&mut target);
    let name = blake3::Hasher::new_derive_key("compiled canister 1")
        .update(&target.finish().to_le_bytes())
        .update(binary)
        .finalize();
    let path = folder.join(name.to_hex().as_str()).with_extension(EXTENSION);

    let is_plausible =
        fs::metadata(&path).is_ok_and(|file| file.is_file() && file.len() <= MAX_FOLDER_BYTES);
    let file = is_plausible.then(|| fs::read(&path).ok()).flatten();
    if let Some(module) = file.and_then(|file| sys::load_sealed(engine, &name, &file)) {
        return Ok(module);
    }
    let module = compile()?;
    if let Ok(artifact) = module.serialize() {
        let _ = save(folder, &path, &sys::seal(&name, &artifact), &artifact)
            .and_then(|()| prune(folder));
    }
    Ok(module)
}

fn save(folder: &Path, path: &Path, seal: &blake3::Hash, artifact: &[u8]) -> io::Result<()> {
    fs::create_dir_all(folder)?;
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    file.write_all(seal.as_bytes())?;
    file.write_all(artifact)?;
    file.persist(path)?;
    Ok(())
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
