//! Reads the stream in order.
//!
//! The consumer acknowledges nothing and is thrown away at the first doubt. The replica's own height
//! says where it is, so a message that is lost or delivered again changes nothing.

use std::time::{Duration, Instant};

use async_nats::jetstream::Message;
use async_nats::jetstream::consumer::{AckPolicy, DeliverPolicy, pull};
use futures_lite::StreamExt;

use super::request::in_time;
use super::stream::FollowedStream;
use crate::log::{LogError, READ_WAIT, unavailable};

/// A consumer that keeps a known block back for this long has died with its server.
const SILENCE: Duration = Duration::from_secs(1);
const BUFFER_MESSAGES: usize = 1_024;
const BUFFER_BYTES: usize = 16 << 20;

#[derive(Default)]
pub struct Reader {
    messages: Option<pull::Stream>,
    overdue_since: Option<Instant>,
    /// The height and the stamp of the last message. A new consumer starts with that one, which shows
    /// whether NATS has lost it and given its height to another.
    last: Option<(u64, i128)>,
}

impl Reader {
    /// So that the last message can be read again.
    pub fn unsubscribe(&mut self) {
        self.messages = None;
    }

    /// The message at `height`, with its time.
    pub async fn read(
        &mut self,
        followed: &FollowedStream,
        height: u64,
    ) -> Result<Option<(Message, u64)>, LogError> {
        let is_known = height <= followed.known_end();
        let mut messages = match self.messages.take() {
            Some(messages) => messages,
            None => subscribe(followed, height).await?,
        };
        while let Ok(next) = tokio::time::timeout(READ_WAIT, messages.next()).await {
            self.overdue_since = None;
            let Some(Ok(message)) = next else { return Ok(None) };
            let info = message.info().map_err(unavailable("read the stream"))?;
            let (sequence, time) = (info.stream_sequence, info.published.unix_timestamp_nanos());
            if self.last.is_some_and(|last| last.0 == sequence && last.1 != time) {
                return Err(followed.lose_height(sequence));
            }
            if sequence == height {
                (self.messages, self.last) = (Some(messages), Some((sequence, time)));
                return Ok(Some((message, u64::try_from(time).unwrap_or(0))));
            }
            if sequence > height {
                let cause = format!("it went on at {sequence} instead of {height}");
                return Err(unavailable("read the stream")(cause));
            }
        }
        let is_dead =
            is_known && self.overdue_since.get_or_insert_with(Instant::now).elapsed() > SILENCE;
        match is_dead {
            true => self.overdue_since = None,
            false => self.messages = Some(messages),
        }
        Ok(None)
    }
}

async fn subscribe(followed: &FollowedStream, height: u64) -> Result<pull::Stream, LogError> {
    let doing = "follow the stream";
    if followed.state().await?.first_sequence > height {
        return Err(LogError::Trimmed(height));
    }
    let config = pull::Config {
        deliver_policy: DeliverPolicy::ByStartSequence { start_sequence: height - 1 },
        ack_policy: AckPolicy::None,
        num_replicas: 1,
        memory_storage: true,
        inactive_threshold: Duration::from_secs(30),
        ..pull::Config::default()
    };
    let consumer = in_time(doing, followed.stream.create_consumer(config)).await?;
    let messages =
        consumer.stream().max_messages_per_batch(BUFFER_MESSAGES).max_bytes_per_batch(BUFFER_BYTES);
    in_time(doing, messages.messages()).await
}
