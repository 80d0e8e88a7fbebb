//! Builds the canisters that tests and benchmarks run, when they are first asked for.
//!
//! The names are in this crate's README.

pub mod forum;
pub mod ledger;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Mutex, PoisonError};

/// One call of a synthetic workload.
pub struct Request {
    /// Whether it is an update, and not a query.
    pub is_update: bool,
    /// The method's name.
    pub method: &'static str,
    /// Who calls.
    pub caller: candid::Principal,
    /// In Candid.
    pub arg: Vec<u8>,
}

/// The path of the module `name`, which is built first if its sources have changed.
///
/// Any number of threads and processes may call this at once.
///
/// # Panics
///
/// With the build's output, if it fails or there is no such canister.
pub fn path(name: &str) -> PathBuf {
    // Failures are kept too, or every test would sit through the same broken build.
    static BUILDS: Mutex<BTreeMap<String, Result<(), String>>> = Mutex::new(BTreeMap::new());

    let built = BUILDS
        .lock()
        .unwrap_or_else(PoisonError::into_inner)
        .entry(name.to_owned())
        .or_insert_with(|| build(name))
        .clone();
    if let Err(output) = built {
        panic!("cannot build the canister `{name}`: {output}");
    }
    output_folder().join(format!("{name}.wasm"))
}

/// The bytes of the module at [`path`].
///
/// # Panics
///
/// As [`path`] does, or if the file cannot be read.
pub fn wasm(name: &str) -> Vec<u8> {
    let path = path(name);
    fs::read(&path).unwrap_or_else(|error| panic!("cannot read {}: {error}", path.display()))
}

fn build(name: &str) -> Result<(), String> {
    let folder = output_folder();
    let _lock = fs::create_dir_all(&folder)
        .and_then(|()| File::create(folder.join("build.lock")))
        .and_then(|file| file.lock().map(|()| file))
        .map_err(|error| format!("cannot lock {}: {error}", folder.display()))?;
    run(script().arg(name)).map(drop)
}

/// Returns the command's standard output, or all that it printed if it fails.
fn run(command: &mut Command) -> Result<Vec<u8>, String> {
    let output = command.output().map_err(|error| format!("cannot run {command:?}: {error}"))?;
    if output.status.success() {
        return Ok(output.stdout);
    }
    Err(format!(
        "{command:?} failed ({})\n{}{}",
        output.status,
        String::from_utf8_lossy(&output.stdout),
        String::from_utf8_lossy(&output.stderr),
    ))
}

fn script() -> Command {
    Command::new(repository().join("scripts/build-canisters"))
}

fn output_folder() -> PathBuf {
    repository().join("target/canisters")
}

fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("the crate is inside the repository")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample_file(name: &str) -> PathBuf {
        repository().join("replica-cli/canisters").join(name)
    }

    #[test]
    fn the_samples_were_made_from_the_present_sources() {
        let present = run(script().arg("--sample-sources")).unwrap();

        assert_eq!(
            fs::read_to_string(sample_file("sources.sha256")).unwrap(),
            String::from_utf8(present).unwrap(),
            "run `scripts/build-canisters --samples` and commit what it writes",
        );
    }

    #[test]
    fn the_samples_hold_no_local_path() {
        for name in ["event", "ledger", "store", "../../replica-server/canisters/cycles"] {
            let sample = sample_file(&format!("{name}.wasm.gz"));
            let module = run(Command::new("gzip").arg("-dc").arg(sample)).unwrap();
            let text = String::from_utf8_lossy(&module);

            assert!(text.contains("/deps/candid-"), "{name} has no renamed path");
            // The samples may have been made on another machine, so look for anyone's paths.
            for part in [
                env!("CARGO_MANIFEST_DIR"),
                "/test-canisters/",
                "/home/",
                "/root/",
                "/Users/",
                ".cargo/",
                ".rustup/",
                "registry/src/",
            ] {
                assert!(!text.contains(part), "{name} holds `{part}`");
            }
        }
    }

    #[test]
    #[should_panic(expected = "unknown canister or option 'legder'")]
    fn a_failed_build_panics_with_the_output_of_the_script() {
        path("legder");
    }
}
