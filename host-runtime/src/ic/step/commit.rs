//! Takes over what an execution changed in its own canister.

use replica_cache::Time;

use crate::ic::state::{Canister, Image};
use crate::ic::system_api::ExecutionOutput;

pub(super) fn apply(
    canister: &mut Canister,
    output: ExecutionOutput,
    image: Option<Image>,
    now: Option<Time>,
) {
    canister.balance = output.balance;
    canister.timer = output.timer;
    if let Some(data) = output.certified_data {
        canister.certified_data = data.into();
        canister.timestamps.certified = now;
    }
    if let Some(image) = image {
        canister.image = image;
    }
}
