//! Finds what looks like a replica's data in a folder, under any name.
//!
//! An operator who restores a backup under the wrong name must get an error, and not an empty replica
//! that reports ready.

use std::collections::{HashSet, VecDeque};
use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};

/// The search goes breadth first, and ends here.
const MAX_ENTRIES: usize = 10_000;
const MAX_NAMED: usize = 5;

/// Parts of a name, in lower case.
const NAMES: [&str; 5] = [".checkpoint", ".redb", "acknowledged", "answers.cache", "on-nats"];
const ARCHIVE_EXTENSIONS: [&str; 10] =
    ["7z", "bz2", "gz", "lz4", "rar", "tar", "tgz", "xz", "zip", "zst"];

const CHECKPOINT_START: &[u8] = b"replicastate";
/// How a block log and a saved cache start, and then gzip, zip, xz, zstd, bzip2, 7z, lz4 and rar.
const STARTS: [&[u8]; 10] = [
    b"redb\x1a",
    b"RQCACHE\n",
    b"\x1f\x8b",
    b"PK\x03\x04",
    b"\xfd7zXZ",
    b"\x28\xb5\x2f\xfd",
    b"BZh",
    b"7z\xbc\xaf",
    b"\x04\x22\x4d\x18",
    b"Rar!\x1a",
];
const TAR_MARK: (usize, &[u8]) = (257, b"ustar");

/// The first bytes of a regular file. Opening a pipe would block.
fn start_of(path: &Path) -> Vec<u8> {
    let mut start = Vec::new();
    if path.is_file() {
        let _ = File::open(path).and_then(|file| file.take(512).read_to_end(&mut start));
    }
    start
}

fn lower_case_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().to_lowercase()
}

pub fn looks_like_checkpoint(path: &Path) -> bool {
    lower_case_name(path).contains(".checkpoint") || start_of(path).starts_with(CHECKPOINT_START)
}

fn looks_like_data(path: &Path) -> bool {
    let (name, start) = (lower_case_name(path), start_of(path));
    // A starting trace may lie in the data folder, with its modules.
    if name.ends_with(".wasm.gz") {
        return false;
    }
    looks_like_checkpoint(path)
        || NAMES.iter().any(|part| name.contains(part))
        || name.rsplit_once('.').is_some_and(|(_, end)| ARCHIVE_EXTENSIONS.contains(&end))
        || STARTS.iter().any(|magic| start.starts_with(magic))
        || start.get(TAR_MARK.0..).is_some_and(|rest| rest.starts_with(TAR_MARK.1))
}

/// Every such file in `folder` and below it. What cannot be read, such as `lost+found`, is skipped.
pub fn find(folder: &Path) -> Vec<PathBuf> {
    let (mut found, mut folders) = (Vec::new(), VecDeque::from([folder.to_owned()]));
    let (mut entries_left, mut visited) = (MAX_ENTRIES, HashSet::new());
    while let Some(folder) = folders.pop_front() {
        // A link can lead back to a folder that has been searched.
        if !visited.insert(folder.canonicalize().ok()) {
            continue;
        }
        for entry in fs::read_dir(folder).into_iter().flatten().flatten().take(entries_left) {
            entries_left -= 1;
            match entry.path() {
                path if path.is_dir() => folders.push_back(path),
                path if looks_like_data(&path) => found.push(path),
                _ => {}
            }
        }
    }
    found
}

/// The paths for a message, or `None` if there are none.
pub fn listed(mut paths: Vec<PathBuf>) -> Option<String> {
    paths.sort_by_cached_key(|path| (!looks_like_checkpoint(path), path.clone()));
    let mut names: Vec<_> = paths.iter().take(MAX_NAMED).map(|path| format!("{path:?}")).collect();
    names.extend((paths.len() > MAX_NAMED).then(|| format!("{} more", paths.len() - MAX_NAMED)));
    (!names.is_empty()).then(|| names.join(", "))
}
