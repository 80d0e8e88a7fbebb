//! A log on NATS JetStream. A block's height is its sequence in the stream, and its time is the
//! stream's stamp, so no replica's clock counts.
//!
//! Message 1 names the first checkpoint. A block that is too large for a message is an object, which
//! its message names.

mod bucket;
mod connect;
mod reader;
mod request;
mod safety;
mod stream;

use std::io::{BufReader, BufWriter, Read, Seek, Write};
use std::time::Duration;

use async_nats::jetstream::message::PublishMessage;
use async_nats::{Client, jetstream};
use parking_lot::Mutex;
use tokio::runtime::Runtime;

use self::bucket::Bucket;
use self::reader::Reader;
use self::request::{REQUEST_WAIT, in_time, patiently};
use self::stream::FollowedStream;
use super::nats_settings::Nats;
use super::{Block, Checkpoint, GENESIS, Log, LogError, WriteCheckpoint, unavailable};
use crate::secret;

const OBJECT_HEADER: &str = "Replica-Object";
/// NATS allows 1 MiB unless it is set otherwise. This leaves room for headers.
const MAX_MESSAGE_BYTES: usize = 960 << 10;
/// A block's object is stored before its message. This covers the time between, and clocks that differ.
const OBJECT_MARGIN: Duration = Duration::from_secs(3600);

pub struct NatsLog {
    client: Client,
    followed: FollowedStream,
    checkpoints: Bucket,
    large_blocks: Bucket,
    reader: Mutex<Reader>,
    /// Its own, so that a flood of requests does not starve the log.
    runtime: Runtime,
}

fn unique_name() -> Result<String, LogError> {
    Ok(hex::encode(&secret::random().map_err(unavailable("name a block"))?[..16]))
}

/// A checkpoint's name is its height, a dash, and a part that tells replicas' uploads apart.
fn height_of(name: &str) -> Option<u64> {
    name.split_once('-')?.0.parse().ok()
}

fn message_bytes(client: &Client) -> usize {
    (client.max_payload() / 16 * 15).clamp(1, MAX_MESSAGE_BYTES)
}

impl NatsLog {
    pub fn connect(settings: &Nats) -> Result<Self, LogError> {
        let mut runtime = tokio::runtime::Builder::new_multi_thread();
        let runtime = runtime.worker_threads(1).thread_name("nats").enable_all().build();
        let runtime = runtime.map_err(unavailable("start a thread"))?;
        let name = &settings.stream;
        let (client, followed, checkpoints, large_blocks) = runtime.block_on(async {
            let client = settings.connect().await?;
            let copies = settings.copies.unwrap_or(check_server(&client)?);
            let mut context = jetstream::new(client.clone());
            context.set_timeout(REQUEST_WAIT);
            let followed =
                FollowedStream::open(client.clone(), context.clone(), name, copies).await?;
            safety::warn_of_risks(followed.config(), copies, message_bytes(&client));
            let copies = followed.config().num_replicas;
            let bucket = async |part| {
                let open = async || Bucket::open(&context, format!("{name}-{part}"), copies).await;
                let bucket = patiently(open).await?;
                safety::warn_of_risks(bucket.config(), copies, message_bytes(&client));
                Ok::<_, LogError>(bucket)
            };
            let (checkpoints, large_blocks) =
                (bucket("checkpoints").await?, bucket("blocks").await?);
            Ok::<_, LogError>((client, followed, checkpoints, large_blocks))
        })?;
        let reader = Mutex::default();
        let log = Self { client, followed, checkpoints, large_blocks, reader, runtime };
        // If the stream and its bucket do not belong together, this fails before anything is written.
        log.checkpoints().map(|_| log)
    }

    /// Replicas that start at once each upload a first checkpoint, and one gets to name its own.
    async fn genesis_name(&self) -> Result<Option<String>, LogError> {
        let first = self.followed.stream.get_raw_message(GENESIS);
        let first = in_time("read the stream", first).await?;
        Ok(first.headers.get(OBJECT_HEADER).map(ToString::to_string))
    }

    async fn list_checkpoints(&self) -> Result<Vec<Checkpoint>, LogError> {
        // Other replicas go on meanwhile. A checkpoint is stored before its log begins, and after the
        // block that asks for it, so the listing lies between two looks at the stream.
        let before = self.followed.state().await?;
        let has_genesis = before.first_sequence == GENESIS && before.last_sequence >= GENESIS;
        let genesis = if has_genesis { self.genesis_name().await? } else { None };
        let mut checkpoints: Vec<_> = (self.checkpoints.list().await?.into_iter())
            .filter_map(|object| {
                Some(Checkpoint { height: height_of(&object.name)?, name: object.name })
            })
            .filter(|it| it.height != GENESIS || genesis.as_ref() == Some(&it.name))
            .collect();
        checkpoints.sort_by_key(|checkpoint| std::cmp::Reverse(checkpoint.height));
        let end = self.followed.state().await?.last_sequence;

        let name = &self.followed.config().name;
        let mismatch = |cause: &str| {
            format!(
                "the stream {name} ends at height {end}, and the bucket {name}-checkpoints {cause}. \
                 Restore NATS's store from a backup. Or begin a new log: give the replica another \
                 stream name, or delete this stream and its two buckets"
            )
        };
        match checkpoints.first() {
            Some(newest) if newest.height > end => {
                let cause = mismatch(&format!("has a checkpoint of height {}", newest.height));
                let may_catch_up = end > 0 && self.followed.config().num_replicas > 1;
                Err(if may_catch_up {
                    LogError::Unavailable(cause)
                } else {
                    LogError::Damaged(cause)
                })
            }
            None if before.last_sequence > 0 => {
                Err(LogError::Damaged(mismatch("has no checkpoint of it")))
            }
            _ => Ok(checkpoints),
        }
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

impl Log for NatsLog {
    fn append(&self, body: &[u8]) -> Result<u64, LogError> {
        let name = unique_name()?;
        // With its id, a retry is stored once. Past the window, an update still executes once.
        let mut message = PublishMessage::build().message_id(&name);
        let message_bytes = message_bytes(&self.client);
        self.runtime.block_on(async {
            if body.len() > message_bytes {
                patiently(async || {
                    self.large_blocks.put(&self.followed, &name, message_bytes, &mut &*body).await
                })
                .await?;
                message = message.header(OBJECT_HEADER, &*name);
            } else {
                message = message.payload(body.to_vec().into());
            }
            patiently(async || self.followed.publish(message.clone()).await).await
        })
    }

    fn read(&self, height: u64) -> Result<Option<Block>, LogError> {
        self.followed.check_not_lost()?;
        let reader = &mut *self.reader.lock();
        self.runtime.block_on(async {
            let Some((message, time)) = reader.read(&self.followed, height).await? else {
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
        Ok(self.runtime.block_on(self.followed.state())?.last_sequence)
    }

    fn checkpoints(&self) -> Result<Vec<Checkpoint>, LogError> {
        self.runtime.block_on(patiently(async || self.list_checkpoints().await))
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
            let (followed, chunk_bytes) = (&self.followed, message_bytes(&self.client));
            if let Err(error) = self.checkpoints.put(followed, &name, chunk_bytes, &mut file).await
            {
                let _ = followed.guard(self.checkpoints.drop_abandoned_uploads()).await;
                return Err(error);
            }
            if height != GENESIS {
                return Ok(());
            }
            let message =
                PublishMessage::build().header(OBJECT_HEADER, &*name).expected_last_sequence(0);
            patiently(async || match followed.publish(message.clone()).await {
                Err(error) if followed.state().await?.last_sequence == 0 => Err(error),
                _ => Ok(()),
            })
            .await
        })
    }

    fn trim(&self, height: u64) -> Result<(), LogError> {
        if height == GENESIS {
            return Ok(());
        }
        self.runtime.block_on(self.followed.guard(async {
            let mut kept = self.checkpoints.list().await?;
            kept.retain(|object| height_of(&object.name) >= Some(height));
            self.checkpoints.keep_only(kept.iter()).await?;
            in_time("trim the stream", self.followed.stream.purge().sequence(height + 1)).await?;

            let needed_from = self.followed.state().await?.first_timestamp - OBJECT_MARGIN;
            let objects = self.large_blocks.list().await?;
            let unneeded =
                objects.iter().take_while(|it| it.modified.is_some_and(|at| at < needed_from));
            self.large_blocks.keep_only(unneeded.last().into_iter()).await
        }))
    }

    fn is_shared(&self) -> bool {
        true
    }
}
