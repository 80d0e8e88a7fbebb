//! A temporary folder with the samples in it.

use std::fs;
use std::path::{Path, PathBuf};

use candid::Principal;
use tempfile::TempDir;

pub struct Folder(TempDir);

impl Folder {
    pub fn empty() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub fn new() -> Self {
        let folder = Self::empty();
        for sample in
            fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("../replica-cli/tests/samples"))
                .unwrap()
        {
            let sample = sample.unwrap();
            fs::copy(sample.path(), folder.0.path().join(sample.file_name())).unwrap();
        }
        folder
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> &Self {
        fs::write(self.path(name), content).unwrap();
        self
    }

    /// The binary form of a module in the text format.
    pub fn binary(&self, name: &str) -> Vec<u8> {
        host_runtime::Module::new(self.read(name)).unwrap().bytes().to_vec()
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// Copies one of the test canisters to `NAME.wasm`.
    pub fn with_canister(&self, name: &str) -> &Self {
        self.write(&format!("{name}.wasm"), test_canisters::wasm(name))
    }
}

/// The ids of the first two canisters of a trace.
pub const FIRST: Principal = Principal::from_slice(&[0, 0, 0, 0, 0, 0, 0, 0, 1, 1]);
pub const SECOND: Principal = Principal::from_slice(&[0, 0, 0, 0, 0, 0, 0, 1, 1, 1]);

/// A folder in which `start.jsonl` installs two journals.
pub fn journals() -> Folder {
    let folder = Folder::new();
    let install = |name| format!(r#"{{"install": "{name}", "wasm": "journal.wat"}}"#);
    folder.write("start.jsonl", ["first", "second"].map(install).join("\n"));
    folder
}
