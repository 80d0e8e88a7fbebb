//! A bucket of JetStream's object store.

use async_nats::jetstream::Context;
use async_nats::jetstream::object_store::{Config, ObjectInfo, ObjectMetadata, ObjectStore};
use async_nats::jetstream::stream::{self, Stream};
use futures_lite::StreamExt;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::request::{REQUEST_WAIT, in_time};
use super::safety;
use super::stream::FollowedStream;
use crate::log::{LogError, unavailable};

pub struct Bucket {
    name: String,
    store: ObjectStore,
    /// The one that holds the bucket.
    stream: Stream,
}

impl Bucket {
    pub async fn open(context: &Context, name: String, copies: usize) -> Result<Self, LogError> {
        let doing = format!("open the bucket {name}");
        let store = match context.get_object_store(&name).await {
            Ok(store) => store,
            Err(_) => {
                let config =
                    Config { bucket: name.clone(), num_replicas: copies, ..Config::default() };
                in_time(&doing, context.create_object_store(config)).await?
            }
        };
        let stream = in_time(&doing, context.get_stream(format!("OBJ_{name}"))).await?;
        let bucket = Self { name, store, stream };
        bucket.check(bucket.config()).map_err(LogError::Damaged)?;
        Ok(bucket)
    }

    pub fn config(&self) -> &stream::Config {
        &self.stream.cached_info().config
    }

    fn check(&self, config: &stream::Config) -> Result<(), String> {
        safety::check(config, &["C", "M"].map(|kind| format!("$O.{}.{kind}.>", self.name)))
    }

    pub async fn put(
        &self,
        followed: &FollowedStream,
        name: &str,
        chunk_bytes: usize,
        content: &mut (impl AsyncRead + Unpin),
    ) -> Result<(), LogError> {
        let about = ObjectMetadata { chunk_size: Some(chunk_bytes), ..name.into() };
        let doing = format!("store {name} in {}", self.name);
        let info = in_time(&doing, self.stream.get_info()).await?;
        self.check(&info.config).map_err(LogError::Unavailable)?;
        let upload = async { self.store.put(about, content).await.map_err(unavailable(&doing)) };
        followed.guard(upload).await.map(drop)
    }

    pub async fn get(
        &self,
        name: &str,
        out: &mut (impl AsyncWrite + Unpin),
    ) -> Result<(), LogError> {
        let doing = format!("fetch {name:?} from {}", self.name);
        let mut object = in_time(&doing, self.store.get(name)).await?;
        let mut buffer = vec![0; 1 << 18];
        loop {
            match in_time(&doing, object.read(&mut buffer)).await? {
                0 => return out.flush().await.map_err(unavailable(&doing)),
                read => out.write_all(&buffer[..read]).await.map_err(unavailable(&doing))?,
            }
        }
    }

    pub async fn list(&self) -> Result<Vec<ObjectInfo>, LogError> {
        let doing = format!("list {}", self.name);
        let objects = in_time(&doing, self.store.list()).await?;
        in_time(&doing, objects.try_collect()).await
    }

    /// An upload that fails leaves its chunks, which may hold the very room that the log needs. Another
    /// replica's upload is told apart by its growth.
    pub async fn drop_abandoned_uploads(&self) -> Result<(), LogError> {
        let (doing, prefix) = (format!("clean up {}", self.name), format!("$O.{}.C.", self.name));
        let count_chunks = async || -> Result<Vec<(String, usize)>, LogError> {
            let subjects =
                in_time(&doing, self.stream.info_with_subjects(format!("{prefix}>"))).await?;
            in_time(&doing, subjects.try_collect()).await
        };
        let before = count_chunks().await?;
        tokio::time::sleep(2 * REQUEST_WAIT).await;
        let (after, whole) = (count_chunks().await?, self.list().await?);
        for (subject, _) in after.iter().filter(|upload| before.contains(upload)) {
            if whole.iter().all(|object| subject.strip_prefix(&prefix) != Some(&object.nuid)) {
                in_time(&doing, self.stream.purge().filter(subject)).await?;
            }
        }
        Ok(())
    }

    /// Drops all that was stored before any of `kept` began. Deleting by name would leave a marker
    /// for each object, and the chunks of uploads that never finished.
    pub async fn keep_only(&self, kept: impl Iterator<Item = &ObjectInfo>) -> Result<(), LogError> {
        let doing = format!("trim {}", self.name);
        let mut starts = Vec::new();
        for object in kept {
            let chunks = format!("$O.{}.C.{}", self.name, object.nuid);
            let first = self.stream.get_first_raw_message_by_subject(chunks, 1);
            starts.push(in_time(&doing, first).await?.sequence);
        }
        match starts.into_iter().min() {
            // To JetStream, a purge up to 1 is a purge of everything.
            Some(start @ 2..) => {
                in_time(&doing, self.stream.purge().sequence(start)).await.map(drop)
            }
            _ => Ok(()),
        }
    }
}
