//! The check of a file that a command is told to write.
//!
//! A trace can name any file as an input, at any line. So a command keeps no list of its inputs, and
//! replaces a file only if it is of the kind that the command writes.

use std::fs::{self, File};
use std::io::{ErrorKind, Read};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};

/// Refuses a `path` that cannot be a file, or whose file is no `kind`. A file of that kind begins
/// like one of `starts`, though it may be cut short or empty.
pub fn check(path: &Path, kind: &str, starts: &[&[u8]]) -> Result<()> {
    let (name, cannot_write) = (path.display(), || format!("cannot write {}", path.display()));
    let metadata = match fs::metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
            return fs::metadata(folder.unwrap_or(".".as_ref()))
                .map(drop)
                .with_context(cannot_write);
        }
        metadata => metadata.with_context(cannot_write)?,
    };
    ensure!(!metadata.is_dir(), "cannot write {name}: it is a folder");
    // A pipe or a terminal holds nothing that could be lost.
    if !metadata.is_file() {
        return Ok(());
    }
    let (mut begins, longest) = (Vec::new(), starts.iter().map(|it| it.len() as u64).max());
    File::open(path)
        .and_then(|file| file.take(longest.unwrap_or(0)).read_to_end(&mut begins))
        .with_context(cannot_write)?;
    ensure!(
        starts.iter().any(|start| begins.starts_with(start) || start.starts_with(&begins)),
        "{name} exists and is not {kind}; name another file, or delete this one first"
    );
    Ok(())
}

/// Refuses a `path` that is `input` under any name. It is for an input of the kind that is written.
pub fn check_is_not(path: &Path, input: &Path) -> Result<()> {
    let identity = |path| fs::metadata(path).map(|it| (it.dev(), it.ino())).ok();
    ensure!(
        identity(path).is_none_or(|file| identity(input) != Some(file)),
        "{} is the input {}; name another file",
        path.display(),
        input.display()
    );
    Ok(())
}
