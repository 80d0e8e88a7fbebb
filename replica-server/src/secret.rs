//! The secret that the root key and the node's key come from.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use aws_lc_rs::rand::{SystemRandom, generate};

use crate::error::Error;
use crate::folder::Folder;

const FILE: &str = "root.key";

pub fn random() -> Result<[u8; 32], Error> {
    let bytes = generate(&SystemRandom::new());
    bytes.map(|bytes| bytes.expose()).map_err(|_| Error::new("the system has no random bytes"))
}

pub fn read(path: &Path) -> Result<[u8; 32], Error> {
    let mut text = Vec::new();
    File::open(path)
        .and_then(|file| file.take(1024).read_to_end(&mut text))
        .map_err(|cause| Error::new(format!("cannot read {}: {cause}", path.display())))?;
    let digits = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&text).trim_ascii();
    hex::FromHex::from_hex(digits).map_err(|_| {
        Error::new(format!(
            "{} is not a root key: it must hold 64 hexadecimal digits in ASCII, as \
             `openssl rand -hex 32` prints",
            path.display()
        ))
    })
}

/// The folder's own secret, which is made when its log is new.
pub fn of_folder(folder: &Folder, is_new: bool) -> Result<[u8; 32], Error> {
    let path = folder.join(FILE);
    if is_new && !path.exists() {
        let digits = hex::encode(random()?);
        folder
            .write_atomically(&path, |file| writeln!(file, "{digits}"))
            .map_err(|cause| Error::new(format!("cannot write {}: {cause}", path.display())))?;
    }
    read(&path)
}
