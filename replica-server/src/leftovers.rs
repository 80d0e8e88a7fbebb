//! Finds what may be a backup in a data folder.
//!
//! An operator who restores a backup under the wrong name must get an error, and not an empty replica
//! that reports ready.

use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};

use host_runtime::CHECKPOINT_START;

const MAX_NAMED: usize = 5;
/// How the names end of a starting trace and its files, of keys and logs, and of what a system leaves.
const HARMLESS: [&str; 12] = [
    ".jsonl",
    ".wasm",
    ".wasm.gz",
    ".wat",
    ".did",
    ".toml",
    ".key",
    ".log",
    "/lock",
    "/lost+found",
    "/.DS_Store",
    "/.gitkeep",
];

pub fn looks_like_checkpoint(path: &Path) -> bool {
    let (name, mut start) = (path.file_name().unwrap_or_default().to_string_lossy(), [0; 12]);
    // Opening a pipe would block.
    let _ = path.is_file().then(|| File::open(path)?.read_exact(&mut start));
    name.to_lowercase().contains(".checkpoint") || start == *CHECKPOINT_START
}

/// Every file in `folder` that is not known to be harmless, and every folder with something in it.
pub fn find(folder: &Path) -> Vec<PathBuf> {
    let entries = |folder: &Path| fs::read_dir(folder).into_iter().flatten().flatten();
    let is_unknown = |path: &PathBuf| {
        let is_harmless = HARMLESS.iter().any(|end| path.to_string_lossy().ends_with(end));
        let holds_data = path.is_file() || entries(path).next().is_some();
        holds_data && !is_harmless || looks_like_checkpoint(path)
    };
    entries(folder).map(|entry| entry.path()).filter(is_unknown).collect()
}

/// The paths for a message, or `None` if there are none.
pub fn listed(mut paths: Vec<PathBuf>) -> Option<String> {
    paths.sort_by_cached_key(|path| (!looks_like_checkpoint(path), path.clone()));
    let mut names: Vec<_> = paths.iter().take(MAX_NAMED).map(|path| format!("{path:?}")).collect();
    names.extend((paths.len() > MAX_NAMED).then(|| format!("{} more", paths.len() - MAX_NAMED)));
    (!names.is_empty()).then(|| names.join(", "))
}
