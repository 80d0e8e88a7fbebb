//! What is wrong with the replica right now.

use std::collections::BTreeMap;
use std::sync::Arc;

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;

/// Each fails readiness. The first two also stop the replica from answering.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Concern {
    /// For good.
    Halted,
    Doubt,
    Connection,
    Reading,
    Writing,
    Execution,
    Lag,
    Time,
}

#[derive(Default)]
pub struct Health {
    concerns: Mutex<BTreeMap<Concern, String>>,
    /// Apart, since every request looks at it.
    refusal: ArcSwapOption<String>,
}

impl Health {
    /// Logs a concern when it begins and when it ends.
    pub fn set(&self, concern: Concern, cause: Option<String>) {
        let mut concerns = self.concerns.lock();
        match cause {
            Some(cause) => {
                if !concerns.contains_key(&concern) {
                    tracing::error!("{cause}");
                }
                concerns.insert(concern, cause);
            }
            None => match concerns.remove(&concern) {
                Some(cause) => tracing::info!("no longer so: {cause}"),
                None => return,
            },
        }
        let gravest = concerns.range(..=Concern::Doubt).next();
        self.refusal.store(gravest.map(|(_, cause)| Arc::new(cause.clone())));
    }

    pub fn get(&self, concern: Concern) -> Option<String> {
        self.concerns.lock().get(&concern).cloned()
    }

    pub fn causes(&self) -> Vec<String> {
        self.concerns.lock().values().cloned().collect()
    }

    /// Why the replica must not answer.
    pub fn refusal(&self) -> Option<Arc<String>> {
        self.refusal.load_full()
    }
}
