//! Passes what canisters print on to the server's log, at a bounded rate.

use std::cell::Cell;
use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use candid::Principal;
use host_runtime::{Call, Log, LogKind};
use parking_lot::Mutex;

use crate::limits::CANISTER_LOG_LINES_PER_SECOND;

const REMEMBERED_METHODS: usize = 1_024;

thread_local! {
    /// The listener runs on the thread that executes.
    static HAS_LOGGED: Cell<bool> = const { Cell::new(false) };
}

pub fn listener() -> impl Fn(Log) + Send + Sync + 'static {
    let window = Mutex::new((Instant::now(), 0_u32));
    move |Log { canister, kind, text, .. }| {
        HAS_LOGGED.set(true);
        let lines = {
            let (began, lines) = &mut *window.lock();
            if began.elapsed() > Duration::from_secs(1) {
                (*began, *lines) = (Instant::now(), 0);
            }
            *lines += 1;
            *lines
        };
        if kind == LogKind::Warning {
            return tracing::warn!("canister {canister}: {text}");
        }
        // `Debug` escapes the text, so that it cannot pass for lines of the server's.
        if lines <= CANISTER_LOG_LINES_PER_SECOND {
            let kind = if kind == LogKind::Trap { "trap" } else { "log" };
            tracing::info!(target: "canister", "{canister}: {kind}: {text:?}");
        } else if lines == CANISTER_LOG_LINES_PER_SECOND + 1 {
            tracing::warn!(target: "canister", "too many lines; dropping the rest of this second's");
        }
    }
}

/// Says once why a query that used to log has fallen silent.
#[derive(Default)]
pub struct SilentHits {
    /// Canisters and their methods.
    have_logged: Mutex<HashSet<(Principal, Vec<u8>)>>,
    /// Whether a hit has to look there.
    is_watching: AtomicBool,
}

impl SilentHits {
    /// Runs a query's execution, and remembers its method if it logs.
    pub fn observe<T>(&self, call: &Call<'_>, execute: impl FnOnce() -> T) -> T {
        HAS_LOGGED.set(false);
        let result = execute();
        if HAS_LOGGED.get() {
            let mut have_logged = self.have_logged.lock();
            self.is_watching.fetch_or(have_logged.is_empty(), Relaxed);
            if have_logged.len() < REMEMBERED_METHODS {
                have_logged.insert(method_of(call));
            }
        }
        result
    }

    pub fn note_hit(&self, call: &Call<'_>) {
        if self.is_watching.load(Relaxed)
            && let method @ (canister, name) = &method_of(call)
            && self.have_logged.lock().contains(method)
            && self.is_watching.swap(false, Relaxed)
        {
            tracing::info!(
                target: "canister",
                "{canister}: {:?} was a cache hit. A hit executes nothing, so it logs nothing; \
                 at the tracking level `off`, every query logs",
                String::from_utf8_lossy(name)
            );
        }
    }
}

fn method_of(call: &Call<'_>) -> (Principal, Vec<u8>) {
    (Principal::from_slice(call.key().receiver()), call.key().method().to_vec())
}
