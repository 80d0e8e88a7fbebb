//! A log on NATS JetStream. A block's height is its sequence in the stream, and its time is the
//! stream's stamp, so no replica's clock counts.
//!
//! Message 1 names the first checkpoint. A block that is too large for a message is an object, which
//! its message names.

mod bucket;
mod reader;
mod settings;

use std::fmt::Display;
use std::io::{BufReader, BufWriter, Read, Seek, Write};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use async_nats::Client;
use async_nats::connection::State;
use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::stream::{self, DiscardPolicy, RetentionPolicy, StorageType, Stream};
use async_nats::jetstream::{self, Context};
use parking_lot::Mutex;
use tokio::runtime::Runtime;

use self::bucket::Bucket;
use self::reader::Reader;
pub use self::settings::Nats;
use super::{Block, Checkpoint, GENESIS, Log, LogError, WriteCheckpoint, unavailable};
use crate::secret;

const OBJECT_HEADER: &str = "Replica-Object";
/// NATS allows 1 MiB unless it is set otherwise. This leaves room for headers.
const MAX_MESSAGE_BYTES: usize = 960 << 10;
const REQUEST_WAIT: Duration = Duration::from_secs(2);
/// Long enough for the servers to elect a leader, and well within the duplicate window.
const APPEND_PATIENCE: Duration = Duration::from_secs(20);
const DUPLICATE_WINDOW: Duration = Duration::from_secs(120);
const RETRY: Duration = Duration::from_millis(100);
/// A block's object is stored before its message. This covers the time between, and clocks that differ.
const OBJECT_MARGIN: Duration = Duration::from_secs(3600);

pub struct NatsLog {
    client: Client,
    context: Context,
    subject: String,
    stream: Stream,
    checkpoints: Bucket,
    large_blocks: Bucket,
    reader: Mutex<Reader>,
    known_end: AtomicU64,
    /// Its own, so that a flood of requests does not starve the log.
    runtime: Runtime,
}

async fn in_time<T, E: Display>(
    doing: &str,
    request: impl IntoFuture<Output = Result<T, E>>,
) -> Result<T, LogError> {
    let answered = tokio::time::timeout(3 * REQUEST_WAIT, request).await;
    answered.map_err(|_| unavailable(doing)("NATS does not answer"))?.map_err(unavailable(doing))
}

fn unique_name() -> Result<String, LogError> {
    Ok(hex::encode(&secret::random().map_err(unavailable("name a block"))?[..16]))
}

/// A checkpoint's name is its height, a dash, and a part that tells replicas' uploads apart.
fn height_of(name: &str) -> Option<u64> {
    name.split_once('-')?.0.parse().ok()
}

/// Tries again while the servers may be electing a leader.
async fn patiently<T>(attempt: impl AsyncFn() -> Result<T, LogError>) -> Result<T, LogError> {
    let began = Instant::now();
    loop {
        match attempt().await {
            Err(LogError::Unavailable(_)) if began.elapsed() < APPEND_PATIENCE => {
                tokio::time::sleep(RETRY).await;
            }
            result => return result,
        }
    }
}

impl NatsLog {
    pub fn connect(settings: &Nats) -> Result<Self, LogError> {
        let mut runtime = tokio::runtime::Builder::new_multi_thread();
        let runtime = runtime.worker_threads(1).thread_name("nats").enable_all().build();
        let runtime = runtime.map_err(unavailable("start a thread"))?;
        let (name, subject) = (&settings.stream, format!("{}.blocks", settings.stream));
        let (client, context, stream, checkpoints, large_blocks) = runtime.block_on(async {
            let client = settings.connect().await?;
            let copies = settings.copies.unwrap_or(check_server(&client)?);
            let mut context = jetstream::new(client.clone());
            context.set_timeout(REQUEST_WAIT);
            let stream =
                patiently(async || open_stream(&context, name, &subject, copies).await).await?;
            let copies = stream.cached_info().config.num_replicas;
            let bucket = async |part| {
                patiently(async || Bucket::open(&context, format!("{name}-{part}"), copies).await)
                    .await
            };
            let (checkpoints, large_blocks) =
                (bucket("checkpoints").await?, bucket("blocks").await?);
            Ok::<_, LogError>((client, context, stream, checkpoints, large_blocks))
        })?;
        let (reader, known_end) = Default::default();
        Ok(Self {
            client,
            context,
            subject,
            stream,
            checkpoints,
            large_blocks,
            reader,
            known_end,
            runtime,
        })
    }

    fn message_bytes(&self) -> usize {
        (self.client.max_payload() / 16 * 15).clamp(1, MAX_MESSAGE_BYTES)
    }

    fn check_connection(&self, doing: &str) -> Result<(), LogError> {
        match self.client.connection_state() {
            State::Connected => Ok(()),
            _ => Err(unavailable(doing)("the connection to NATS is lost")),
        }
    }

    async fn publish(&self, message: PublishMessage) -> Result<u64, LogError> {
        let doing = "append to the stream";
        self.check_connection(doing)?;
        let sent = in_time(doing, self.context.send_publish(self.subject.clone(), message)).await?;
        Ok(in_time(doing, sent).await?.sequence)
    }

    async fn info(&self) -> Result<stream::State, LogError> {
        let doing = "reach the stream";
        self.check_connection(doing)?;
        let info = in_time(doing, self.stream.get_info()).await?;
        match info.cluster {
            Some(cluster) if info.config.num_replicas > 1 && cluster.leader.is_none() => {
                Err(unavailable(doing)("it has no leader"))
            }
            _ => Ok(info.state),
        }
    }

    /// Replicas that start at once each upload a first checkpoint, and one gets to name its own.
    async fn genesis_name(&self) -> Result<Option<String>, LogError> {
        if self.info().await?.first_sequence != GENESIS {
            return Ok(None);
        }
        let first = in_time("read the stream", self.stream.get_raw_message(GENESIS)).await?;
        Ok(first.headers.get(OBJECT_HEADER).map(ToString::to_string))
    }
}

/// Returns how many copies a stream should have.
fn check_server(client: &Client) -> Result<usize, LogError> {
    let server = client.server_info();
    if !server.jetstream {
        return Err(unavailable("use NATS")("the server does not have JetStream enabled"));
    }
    if !client.is_server_compatible(2, 10, 0) {
        tracing::warn!(
            "nats-server {:?} cannot sync a message before it acknowledges it, so a power cut can \
             lose acknowledged updates; use 2.10 or later, with `sync_interval: always`",
            server.version
        );
    }
    Ok(if server.cluster.is_some() { 3 } else { 1 })
}

async fn open_stream(
    context: &Context,
    name: &str,
    subject: &str,
    copies: usize,
) -> Result<Stream, LogError> {
    let config = stream::Config {
        name: name.to_owned(),
        subjects: vec![subject.to_owned()],
        num_replicas: copies,
        discard: DiscardPolicy::New,
        deny_delete: true,
        duplicate_window: DUPLICATE_WINDOW,
        ..stream::Config::default()
    };
    let stream =
        in_time(&format!("open the stream {name}"), context.get_or_create_stream(config)).await?;
    let config = &stream.cached_info().config;
    let keeps_everything = config.subjects == [subject]
        && config.storage == StorageType::File
        && config.retention == RetentionPolicy::Limits
        && config.max_age.is_zero()
        && config.max_messages_per_subject <= 0
        && (config.discard == DiscardPolicy::New || config.max_bytes.max(config.max_messages) <= 0);
    match keeps_everything {
        true => Ok(stream),
        false => Err(LogError::Damaged(format!(
            "the stream {name} cannot be a log: it needs file storage, the one subject {subject}, \
             and no rule that drops messages"
        ))),
    }
}

impl Log for NatsLog {
    fn append(&self, body: &[u8]) -> Result<u64, LogError> {
        let name = unique_name()?;
        // With its id, a retry is stored once. Past the window, an update still executes once.
        let mut message = PublishMessage::build().message_id(&name);
        let height = self.runtime.block_on(async {
            if body.len() > self.message_bytes() {
                patiently(async || {
                    self.large_blocks.put(&name, self.message_bytes(), &mut &*body).await
                })
                .await?;
                message = message.header(OBJECT_HEADER, &*name);
            } else {
                message = message.payload(body.to_vec().into());
            }
            patiently(async || self.publish(message.clone()).await).await
        })?;
        self.known_end.fetch_max(height, Relaxed);
        Ok(height)
    }

    fn read(&self, height: u64) -> Result<Option<Block>, LogError> {
        let is_known = height <= self.known_end.load(Relaxed);
        let reader = &mut *self.reader.lock();
        self.runtime.block_on(async {
            let Some((message, time)) = reader.read(&self.stream, height, is_known).await? else {
                return Ok(None);
            };
            let mut body = message.payload.to_vec();
            if let Some(name) = message.headers.as_ref().and_then(|it| it.get(OBJECT_HEADER)) {
                self.large_blocks
                    .get(name.as_str(), &mut body)
                    .await
                    .inspect_err(|_| reader.unsubscribe())?;
            }
            Ok(Some(Block { height, time, body }))
        })
    }

    fn end(&self) -> Result<u64, LogError> {
        let end = self.runtime.block_on(self.info())?.last_sequence;
        self.known_end.fetch_max(end, Relaxed);
        Ok(end)
    }

    fn checkpoints(&self) -> Result<Vec<Checkpoint>, LogError> {
        let list = async || Ok((self.genesis_name().await?, self.checkpoints.list().await?));
        let (genesis, objects) = self.runtime.block_on(patiently(list))?;
        let mut checkpoints: Vec<_> = (objects.into_iter())
            .filter_map(|object| {
                Some(Checkpoint { height: height_of(&object.name)?, name: object.name })
            })
            .filter(|it| it.height != GENESIS || genesis.as_ref() == Some(&it.name))
            .collect();
        checkpoints.sort_by_key(|checkpoint| std::cmp::Reverse(checkpoint.height));
        Ok(checkpoints)
    }

    fn open(&self, checkpoint: &Checkpoint) -> Result<Box<dyn Read>, LogError> {
        let spooling = "use a temporary file";
        let download = async || {
            let mut file =
                tokio::fs::File::from_std(tempfile::tempfile().map_err(unavailable(spooling))?);
            self.checkpoints.get(&checkpoint.name, &mut file).await?;
            Ok(file.into_std().await)
        };
        let mut file = self.runtime.block_on(patiently(download))?;
        file.rewind().map_err(unavailable(spooling))?;
        Ok(Box::new(BufReader::new(file)))
    }

    fn store(&self, height: u64, write: WriteCheckpoint<'_>) -> Result<(), LogError> {
        let spool = || {
            let mut file = BufWriter::new(tempfile::tempfile()?);
            write(&mut file as &mut dyn Write)?;
            let mut file = file.into_inner()?;
            file.rewind().map(|()| tokio::fs::File::from_std(file))
        };
        let mut file = spool().map_err(unavailable("write a checkpoint to a temporary file"))?;
        let name = format!("{height:020}-{}", unique_name()?);
        self.runtime.block_on(async {
            if let Err(error) = self.checkpoints.put(&name, self.message_bytes(), &mut file).await {
                let _ = self.checkpoints.drop_abandoned_uploads().await;
                return Err(error);
            }
            if height != GENESIS {
                return Ok(());
            }
            let message =
                PublishMessage::build().header(OBJECT_HEADER, &*name).expected_last_sequence(0);
            patiently(async || match self.publish(message.clone()).await {
                Err(error) if self.info().await?.last_sequence == 0 => Err(error),
                _ => Ok(()),
            })
            .await
        })
    }

    fn trim(&self, height: u64) -> Result<(), LogError> {
        if height == GENESIS {
            return Ok(());
        }
        self.runtime.block_on(async {
            let mut kept = self.checkpoints.list().await?;
            kept.retain(|object| height_of(&object.name) >= Some(height));
            self.checkpoints.keep_only(kept.iter()).await?;
            in_time("trim the stream", self.stream.purge().sequence(height + 1)).await?;

            let needed_from = self.info().await?.first_timestamp - OBJECT_MARGIN;
            let objects = self.large_blocks.list().await?;
            let unneeded =
                objects.iter().take_while(|it| it.modified.is_some_and(|at| at < needed_from));
            self.large_blocks.keep_only(unneeded.last().into_iter()).await
        })
    }

    fn is_shared(&self) -> bool {
        true
    }
}
