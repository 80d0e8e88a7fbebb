//! Deadlines and retries for requests to NATS.

use std::fmt::Display;
use std::time::{Duration, Instant};

use crate::log::{LogError, unavailable};

pub const REQUEST_WAIT: Duration = Duration::from_secs(2);
pub const RETRY: Duration = Duration::from_millis(100);
/// Long enough for the servers to elect a leader, and well within the duplicate window.
pub const PATIENCE: Duration = Duration::from_secs(20);

pub async fn in_time<T, E: Display>(
    doing: &str,
    request: impl IntoFuture<Output = Result<T, E>>,
) -> Result<T, LogError> {
    let answered = tokio::time::timeout(3 * REQUEST_WAIT, request).await;
    answered.map_err(|_| unavailable(doing)("NATS does not answer"))?.map_err(unavailable(doing))
}

/// Tries again while the servers may be electing a leader.
pub async fn patiently<T>(attempt: impl AsyncFn() -> Result<T, LogError>) -> Result<T, LogError> {
    let began = Instant::now();
    loop {
        match attempt().await {
            Err(LogError::Unavailable(_)) if began.elapsed() < PATIENCE => {
                tokio::time::sleep(RETRY).await;
            }
            result => return result,
        }
    }
}
