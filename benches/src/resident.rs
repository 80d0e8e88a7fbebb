//! How much physical memory this process takes.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::process::Command;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

/// A size in the `status` file of a process, in bytes.
pub fn status(process: impl std::fmt::Display, field: &str) -> u64 {
    let status = fs::read_to_string(format!("/proc/{process}/status")).expect("Linux has it");
    let value = |line: &str| {
        line.strip_prefix(field)?.strip_prefix(':')?.strip_suffix("kB")?.trim().parse::<u64>().ok()
    };
    status.lines().find_map(value).expect("a known field") << 10
}

/// Each page once: private memory, code, page tables, and all that the process's memory files hold.
///
/// RSS counts a shared page once for each mapping of it, and PSS leaves out one that is not mapped.
pub fn bytes() -> u64 {
    let descriptors = fs::read_dir("/proc/self/fd").expect("Linux has it");
    let memory_files = descriptors.filter_map(|descriptor| {
        let path = descriptor.ok()?.path();
        let is_memory = fs::read_link(&path).ok()?.to_str()?.starts_with("/memfd:");
        Some(fs::metadata(path).ok().filter(|_| is_memory)?.blocks() * 512)
    });
    let mapped = ["RssAnon", "RssFile", "VmPTE"].map(|field| status("self", field));
    mapped.into_iter().chain(memory_files).sum()
}

/// The highest of [`bytes`] while `action` runs, sampled every 5 ms.
pub fn peak(action: impl FnOnce()) -> u64 {
    let (running, finished) = mpsc::channel::<()>();
    let sampler = thread::spawn(move || {
        let mut peak = 0;
        while finished.recv_timeout(Duration::from_millis(5)) == Err(RecvTimeoutError::Timeout) {
            peak = peak.max(bytes());
        }
        peak.max(bytes())
    });
    action();
    drop(running);
    sampler.join().expect("no panic")
}

/// Runs each case in a process of its own, since an allocator keeps what an earlier case has freed.
/// A word on the command line selects the cases whose names hold it.
pub fn isolate(cases: &[(&str, fn())]) {
    const CASE: &str = "BENCH_CASE";
    if let Ok(wanted) = std::env::var(CASE) {
        return cases.iter().filter(|(name, _)| *name == wanted).for_each(|(_, run)| run());
    }
    for (name, _) in cases.iter().filter(|(name, _)| crate::is_chosen(name)) {
        let mut process = Command::new(std::env::current_exe().expect("it has a path"));
        assert!(process.env(CASE, name).status().expect("it starts").success(), "{name} failed");
    }
}
