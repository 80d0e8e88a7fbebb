//! A setting that every miss reads, and that most caches never set.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use arc_swap::{ArcSwap, Guard};

/// An `ArcSwap` that costs no atomic write to read while it still has its default value.
#[derive(Default)]
pub(crate) struct RarelySet<T> {
    is_set: AtomicBool,
    value: ArcSwap<T>,
}

impl<T> RarelySet<T> {
    pub fn new(value: Arc<T>) -> Self {
        Self { is_set: true.into(), value: value.into() }
    }

    /// Returns `None` if the value has never been set.
    #[inline]
    pub fn get(&self) -> Option<Guard<Arc<T>>> {
        self.is_set.load(SeqCst).then(|| self.value.load())
    }

    /// Replaces the value. `change` is called again if another thread replaced it first.
    pub fn update(&self, change: impl Fn(&T) -> T) {
        self.is_set.store(true, SeqCst);
        self.value.rcu(|value| change(value));
    }
}
