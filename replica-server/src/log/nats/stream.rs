//! The stream that a replica follows, and the check that it still is that stream.
//!
//! NATS knows a stream by its name alone. If its store is wiped or restored, another history takes the
//! name, and a block or checkpoint of ours would corrupt that one. So every write asks first.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use async_nats::Client;
use async_nats::connection::State;
use async_nats::jetstream::Context;
use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::stream::{self, Config, DiscardPolicy, Info, Stream};
use parking_lot::Mutex;

use super::request::{in_time, patiently};
use super::safety;
use crate::log::{LogError, unavailable};

const DUPLICATE_WINDOW: Duration = Duration::from_secs(120);
const CONNECTION_POLL: Duration = Duration::from_millis(10);
const REMEDY: &str = "Restore NATS's store from a backup, or to follow the stream as it is \
                      now, restart the replica without the file `acknowledged` in its data folder";

pub struct FollowedStream {
    pub stream: Stream,
    client: Client,
    context: Context,
    subject: String,
    /// The last height that NATS has told us of.
    known_end: AtomicU64,
    last_check: Mutex<Option<Check>>,
    /// Set for good once the stream has turned out to be another.
    loss: OnceLock<LogError>,
}

/// The stream as it was when it last passed the check. Times are in nanoseconds since 1970.
#[derive(Clone, Copy)]
struct Check {
    /// How many times the client had connected.
    connection: u64,
    created: i128,
    end: u64,
    end_time: i128,
}

impl FollowedStream {
    pub async fn open(
        client: Client,
        context: Context,
        name: &str,
        copies: usize,
    ) -> Result<Self, LogError> {
        let subject = format!("{name}.blocks");
        let config = Config {
            name: name.to_owned(),
            subjects: vec![subject.clone()],
            num_replicas: copies,
            discard: DiscardPolicy::New,
            deny_delete: true,
            duplicate_window: DUPLICATE_WINDOW,
            ..Config::default()
        };
        let doing = format!("open the stream {name}");
        let open = async || in_time(&doing, context.get_or_create_stream(config.clone())).await;
        let stream = patiently(open).await?;
        safety::check(&stream.cached_info().config, &config.subjects).map_err(LogError::Damaged)?;
        let (known_end, last_check, loss) = Default::default();
        Ok(Self { stream, client, context, subject, known_end, last_check, loss })
    }

    pub fn config(&self) -> &Config {
        &self.stream.cached_info().config
    }

    pub fn known_end(&self) -> u64 {
        self.known_end.load(Relaxed)
    }

    /// Fails if an earlier check has found another stream.
    pub fn check_not_lost(&self) -> Result<(), LogError> {
        self.loss.get().cloned().map_or(Ok(()), Err)
    }

    /// Records that NATS has lost blocks. Nothing is read or written after that.
    pub fn lose(&self, cause: &str) -> LogError {
        let error = || LogError::Damaged(format!("the log has lost blocks: {cause}. {REMEDY}"));
        self.loss.get_or_init(error).clone()
    }

    /// Which connection is open, if any is.
    fn connection(&self) -> Result<u64, LogError> {
        match self.client.connection_state() {
            State::Connected => Ok(self.client.statistics().connects.load(Relaxed)),
            _ => Err(unavailable("reach the stream")("the connection to NATS is lost")),
        }
    }

    /// The stream's state, if it still has the history that we know and is safe to write to.
    pub async fn state(&self) -> Result<stream::State, LogError> {
        self.check_not_lost()?;
        let doing = "reach the stream";
        let (connection, known_end) = (self.connection()?, self.known_end());
        let before = *self.last_check.lock();
        let info = in_time(doing, self.stream.get_info()).await.map_err(|error| {
            let is_gone = error.to_string().contains("stream not found");
            if is_gone { LogError::Unavailable(format!("{error}. {REMEDY}")) } else { error }
        })?;
        if info.config.num_replicas > 1
            && info.cluster.as_ref().is_some_and(|it| it.leader.is_none())
        {
            return Err(unavailable(doing)("it has no leader"));
        }
        let now = Check {
            connection,
            created: info.created.unix_timestamp_nanos(),
            end: info.state.last_sequence,
            end_time: info.state.last_timestamp.unix_timestamp_nanos(),
        };
        if let Some(before) = before.filter(|before| before.end > 0) {
            self.compare(before, now, known_end, &info).await?;
        }
        if self.connection()? != connection {
            return Err(unavailable(doing)("the connection to NATS has changed"));
        }
        *self.last_check.lock() = Some(now);
        self.known_end.fetch_max(now.end, Relaxed);
        safety::check(&info.config, std::slice::from_ref(&self.subject))
            .map_err(LogError::Unavailable)?;
        Ok(info.state)
    }

    /// The time of creation cannot decide alone. A restored backup keeps it, and the servers of a
    /// cluster may each give their own.
    async fn compare(
        &self,
        before: Check,
        now: Check,
        known_end: u64,
        info: &Info,
    ) -> Result<(), LogError> {
        let is_younger = now.created != before.created && now.created > before.end_time;
        if now.end < known_end {
            let cause = format!("it ends at height {}, and has been at {known_end}", now.end);
            // A new leader may answer before it has applied all that the cluster has stored.
            return Err(match is_younger || info.config.num_replicas == 1 {
                true => self.lose(&cause),
                false => LogError::Unavailable(format!("{cause}. If that lasts: {REMEDY}")),
            });
        }
        let is_same = if (now.connection, now.created) == (before.connection, before.created) {
            true
        } else if info.state.first_sequence > before.end {
            !is_younger
        } else {
            let message = in_time("read the stream", self.stream.get_raw_message(before.end));
            message.await?.time.unix_timestamp_nanos() == before.end_time
        };
        if is_same { Ok(()) } else { Err(self.lose_height(before.end)) }
    }

    pub fn lose_height(&self, height: u64) -> LogError {
        self.lose(&format!("height {height} is not the one that was applied"))
    }

    /// Checks the stream, and then runs `write` for as long as that connection lasts. The client
    /// would carry on with the next one, where the stream may be another.
    pub async fn guard<T>(
        &self,
        write: impl Future<Output = Result<T, LogError>>,
    ) -> Result<T, LogError> {
        let connection = self.connection()?;
        self.state().await?;
        let broken = async {
            while self.connection()? == connection {
                tokio::time::sleep(CONNECTION_POLL).await;
            }
            Err(unavailable("write to NATS")("the connection has changed"))
        };
        futures_lite::future::or(broken, write).await
    }

    /// Returns the message's sequence.
    pub async fn publish(&self, message: PublishMessage) -> Result<u64, LogError> {
        let doing = "append to the stream";
        let write = async {
            let sent = self.context.send_publish(self.subject.clone(), message);
            in_time(doing, in_time(doing, sent).await?).await
        };
        match self.guard(write).await?.sequence {
            // This is how a cluster of 2.10.14 to 2.10.29 answers a retry whose first try is pending.
            0 => Err(unavailable(doing)("NATS is still replicating the block")),
            sequence => {
                self.known_end.fetch_max(sequence, Relaxed);
                Ok(sequence)
            }
        }
    }
}
