//! How much memory the canisters can be given on this machine.

use sysinfo::{ProcessRefreshKind, ProcessesToUpdate, System};

/// The cache, the buffers of requests and the program itself take about this much.
const OTHER_BYTES: u64 = 1 << 30;
/// Beside the state there are idle instances, running queries, long messages, and the older state that
/// a checkpoint is being written from. Each can take as much again.
const COPIES: u64 = 5;

/// The memory limit that the machine and the process's control group leave room for.
pub fn affordable_limit() -> Option<u64> {
    let (mut system, pid) = (System::new().ok()?, sysinfo::get_current_pid().ok()?);
    system.refresh_memory();
    let only_this = ProcessesToUpdate::Some(&[pid]);
    system.refresh_processes_specifics(only_this, false, ProcessRefreshKind::nothing());
    let of_group = system.process(pid).and_then(|process| process.cgroup_limits());
    let bytes = system.total_memory().min(of_group.map_or(u64::MAX, |it| it.total_memory));
    (bytes > 0).then(|| limit_within(bytes))
}

fn limit_within(bytes: u64) -> u64 {
    ((bytes - OTHER_BYTES.min(bytes / 2)) / COPIES) >> 20 << 20
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_limit_leaves_room_for_the_copies_and_the_rest() {
        let mebibytes = [512, 2048, 24 << 10].map(|it| super::limit_within(it << 20) >> 20);
        assert_eq!(mebibytes, [51, 204, 4710]);
    }
}
