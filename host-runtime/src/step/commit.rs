//! Takes over what an execution changed in its own canister.

use crate::state::{Canister, Image};
use crate::system_api::ExecutionOutput;

pub(super) fn apply(canister: &mut Canister, output: ExecutionOutput, image: Option<Image>) {
    canister.balance = output.balance;
    canister.timer = output.timer;
    if let Some(data) = output.certified_data {
        canister.certified_data = data.into();
    }
    if let Some(image) = image {
        canister.image = image;
    }
}
