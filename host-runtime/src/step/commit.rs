//! Takes over what an execution changed in its own canister.

use crate::state::{Canister, Image};
use crate::system_api::Execution;

pub(super) fn apply(canister: &mut Canister, execution: Execution, image: Option<Image>) {
    canister.balance = execution.balance;
    canister.timer = execution.timer;
    if let Some(data) = execution.certified_data {
        canister.certified_data = data.into();
    }
    if let Some(image) = image {
        canister.image = image;
    }
}
