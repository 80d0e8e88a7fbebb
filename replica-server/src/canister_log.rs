//! Passes what canisters print on to the server's log, at a bounded rate.

use std::time::{Duration, Instant};

use host_runtime::{Log, LogKind};
use parking_lot::Mutex;

use crate::limits::CANISTER_LOG_LINES_PER_SECOND;

pub fn listener() -> impl Fn(Log) + Send + Sync + 'static {
    let window = Mutex::new((Instant::now(), 0_u32));
    move |Log { canister, kind, text, .. }| {
        let lines = {
            let (began, lines) = &mut *window.lock();
            if began.elapsed() > Duration::from_secs(1) {
                (*began, *lines) = (Instant::now(), 0);
            }
            *lines += 1;
            *lines
        };
        // `Debug` escapes the text, so that it cannot pass for lines of the server's.
        if lines <= CANISTER_LOG_LINES_PER_SECOND {
            let kind = if kind == LogKind::Trap { "trap" } else { "log" };
            tracing::info!(target: "canister", "{canister}: {kind}: {text:?}");
        } else if lines == CANISTER_LOG_LINES_PER_SECOND + 1 {
            tracing::warn!(target: "canister", "too many lines; dropping the rest of this second's");
        }
    }
}
