//! The replies that downloads are reading. Each is held once, however many clients read it.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use host_runtime::Response;
use parking_lot::Mutex;
use tokio::sync::OwnedSemaphorePermit;

use crate::auth::hash::Hash;
use crate::http::Refusal;
use crate::http::bodies::BodyBudget;

#[derive(Clone, Default)]
pub struct Lender(Arc<Mutex<HashMap<Hash, Weak<Held>>>>);

/// The cache may drop its entry while a slow client reads on, so the bytes count against the budget.
struct Held {
    response: Response,
    hash: Hash,
    lender: Lender,
    _share: OwnedSemaphorePermit,
}

struct Loan(Arc<Held>);

impl AsRef<[u8]> for Loan {
    fn as_ref(&self) -> &[u8] {
        self.0.response.reply().unwrap_or_default()
    }
}

impl Lender {
    /// The bytes of a reply with this hash. They count until the last slice of them is dropped.
    pub fn lend(
        &self,
        response: &Response,
        hash: Hash,
        budget: &BodyBudget,
    ) -> Result<Bytes, Refusal> {
        let mut all = self.0.lock();
        let held = match all.get(&hash).and_then(Weak::upgrade) {
            Some(held) => held,
            None => Arc::new(Held {
                _share: budget.charge(response.reply().map_or(0, <[u8]>::len))?,
                response: response.clone(),
                hash,
                lender: self.clone(),
            }),
        };
        all.insert(hash, Arc::downgrade(&held));
        Ok(Bytes::from_owner(Loan(held)))
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        let mut all = self.lender.0.lock();
        // Another download may have lent the same reply again by now.
        if all.get(&self.hash).is_some_and(|held| held.strong_count() == 0) {
            all.remove(&self.hash);
        }
    }
}
