//! How to reach a NATS cluster.

use std::fmt;
use std::path::PathBuf;

/// A log on NATS JetStream, which any number of replicas can share. `docs/operator/scaling.md` has the settings
/// that the NATS servers need. Without the feature `nats`, a server that is given one refuses to start.
#[derive(Clone)]
#[cfg_attr(not(feature = "nats"), allow(dead_code))]
#[must_use]
pub struct Nats {
    pub(super) urls: String,
    pub(super) stream: String,
    pub(super) copies: Option<usize>,
    pub(super) credentials: Option<PathBuf>,
    pub(super) ca: Option<PathBuf>,
    pub(super) client_certificate: Option<(PathBuf, PathBuf)>,
}

impl Nats {
    /// Takes `nats://` or `tls://` URLs, separated by commas. One may start with `USER:PASSWORD@` or
    /// `TOKEN@`.
    pub fn new(urls: impl Into<String>) -> Self {
        Self {
            urls: urls.into(),
            stream: "replica".to_owned(),
            copies: None,
            credentials: None,
            ca: None,
            client_certificate: None,
        }
    }

    /// Sets the name of the stream, which also starts those of its subject and buckets. The default is
    /// `replica`.
    pub fn stream(mut self, name: impl Into<String>) -> Self {
        self.stream = name.into();
        self
    }

    /// Sets how many NATS servers hold a new stream. The default is 3 in a cluster, and else 1.
    pub fn copies(mut self, copies: usize) -> Self {
        self.copies = Some(copies);
        self
    }

    /// Signs in with a `.creds` file, or a file that holds only an NKey's seed.
    pub fn credentials(mut self, file: impl Into<PathBuf>) -> Self {
        self.credentials = Some(file.into());
        self
    }

    /// Requires TLS, and trusts the authorities in this PEM file.
    pub fn ca(mut self, file: impl Into<PathBuf>) -> Self {
        self.ca = Some(file.into());
        self
    }

    /// Requires TLS, and presents this certificate. Both files are PEM.
    pub fn client_certificate(
        mut self,
        chain: impl Into<PathBuf>,
        key: impl Into<PathBuf>,
    ) -> Self {
        self.client_certificate = Some((chain.into(), key.into()));
        self
    }
}

/// Without the URLs, which may hold a password.
impl fmt::Debug for Nats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Nats").field("stream", &self.stream).finish_non_exhaustive()
    }
}
