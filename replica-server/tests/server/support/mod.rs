//! What the tests of the server share with those of `replica serve`.

#![allow(dead_code, reason = "each of the two uses a part")]

pub mod client;
mod folder;
pub mod management;
pub mod sessions;
pub mod sockets;

use std::time::{Duration, Instant};

pub use self::folder::{FIRST, Folder, SECOND, journals};

/// Polls until `look` gives something. The patience only keeps a broken test from hanging.
pub async fn eventually<T>(what: &str, mut look: impl AsyncFnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(found) = look().await {
            return found;
        }
        assert!(began.elapsed() < Duration::from_secs(120), "it never happened that {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

pub async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    eventually(what, async || holds().await.then_some(())).await;
}

#[track_caller]
pub fn assert_mentions(text: impl ToString, part: &str) {
    let text = text.to_string();
    assert!(text.contains(part), "{part:?} is not in:\n{text}");
}
