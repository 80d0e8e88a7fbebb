//! Runs the starting trace so that it ends at the present time.
//!
//! The first block moves the time to the present. From the fixed start of `replica run` that would be
//! a jump of years, and every timer that the trace has set would fire.

use std::path::Path;
use std::time::SystemTime;

use candid::Principal;
use host_runtime::{Replica, ReplicaBuilder, Time};
use replica_trace::Runner;
use replica_trace::steps::{Action, Effect, Source, request_of};

use crate::clock;

const MAX_PIPED_BYTES: u64 = 256 << 20;

pub type BoxedError = Box<dyn std::error::Error + Send + Sync>;
pub type Genesis = Box<dyn FnOnce(ReplicaBuilder) -> Made + Send>;
type Made = Result<(Replica, Vec<ReplayedCall>), BoxedError>;

/// A client's call that the starting state has run already, so the server must not run it again.
pub struct ReplayedCall {
    pub id: [u8; 32],
    pub expiry: u64,
    pub sender: Principal,
    pub canister: Principal,
}

pub fn from_trace(builder: ReplicaBuilder, trace: &Path) -> Made {
    let source = Source::open(trace, MAX_PIPED_BYTES).map_err(|error| format!("{error:#}"))?;
    let (now, length) = (SystemTime::UNIX_EPOCH.elapsed()?, source.reader()?.time_advanced());
    let start = length.and_then(|length| now.checked_sub(length));
    let start = start.map(|start| Time(start.as_nanos() as u64));
    let replica = start.into_iter().fold(builder, ReplicaBuilder::time).build();
    let (mut installed, mut replayed, mut policy) = (Vec::new(), Vec::new(), None);
    let mut runner = Runner::new(source.reader()?, &replica);
    runner.checks_expect_cache = false;
    for ran in runner {
        let ran = ran?;
        if !ran.failures.is_empty() {
            return Err(format!("{}: {}", ran.place, ran.failures.join("\n")).into());
        }
        match (ran.action, ran.effect) {
            (Action::Install(code), Effect::Installed(id)) if code.target.is_new() => {
                installed.push((code.name, id));
            }
            (Action::Update(call, _), _) => {
                let request =
                    request_of(&ran.text).map_err(|it| format!("{}: {it:#}", ran.place))?;
                let [sender, canister] =
                    [call.key().source(), call.key().receiver()].map(Principal::from_slice);
                let request = request.filter(|(_, expiry)| *expiry >= clock::now());
                replayed.extend(request.map(|(id, expiry)| ReplayedCall {
                    id,
                    expiry,
                    sender,
                    canister,
                }));
            }
            (Action::SetPolicy(..), _) => _ = policy.get_or_insert(ran.place),
            _ => {}
        }
    }
    installed.iter().for_each(|(name, id)| tracing::info!("canister `{name}` is {id}"));
    policy.inspect(|place| tracing::warn!("{place}: a policy lasts only while the trace runs"));
    Ok((replica, replayed))
}
