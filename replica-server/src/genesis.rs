//! Runs the starting trace so that it ends at the present time.
//!
//! The first block moves the time to the present. From the fixed start of `replica run` that would be
//! a jump of years, and every timer that the trace has set would fire.

use std::path::Path;
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use host_runtime::{Call, Replica, ReplicaBuilder, Time};

use crate::trace::{Action, Effect, Reader, Runner, request_of};

/// `replayed` gets each recorded update, with its request's id and expiry.
pub fn make(
    builder: ReplicaBuilder,
    trace: &Path,
    replayed: impl Fn([u8; 32], u64, &Call<'_>),
) -> Result<Replica> {
    let open = Reader::opener(trace)?;
    let (now, length) = (SystemTime::UNIX_EPOCH.elapsed()?, open()?.0.time_advanced());
    let start = length.and_then(|length| now.checked_sub(length));
    let start = start.map(|start| Time(start.as_nanos() as u64));
    let replica = start.into_iter().fold(builder, ReplicaBuilder::time).build();
    let ((mut reader, files), mut installed, mut policy) = (open()?, Vec::new(), None);
    let mut runner = Runner::new(&replica, files);
    runner.checks_expect_cache = false;
    while let Some(line) = reader.next_step()? {
        let ran = runner.run(&line).with_context(|| reader.place())?;
        ensure!(ran.failures.is_empty(), "{}: {}", reader.place(), ran.failures.join("\n"));
        match (ran.action, ran.effect) {
            (Action::Install(code), Effect::Installed(id)) if code.target.is_new() => {
                installed.push((code.name, id));
            }
            (Action::Update(call, _), _) => {
                let request = request_of(&line).with_context(|| reader.place())?;
                request.inspect(|(id, expiry)| replayed(*id, *expiry, &call));
            }
            (Action::SetPolicy(..), _) => _ = policy.get_or_insert_with(|| reader.place()),
            _ => {}
        }
    }
    installed.iter().for_each(|(name, id)| tracing::info!("canister `{name}` is {id}"));
    policy.inspect(|place| tracing::warn!("{place}: a policy lasts only while the trace runs"));
    Ok(replica)
}
