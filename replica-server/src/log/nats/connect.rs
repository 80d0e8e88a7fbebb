//! Connects to NATS, and signs in.

use std::time::{Duration, Instant};

use async_nats::{Client, ConnectErrorKind, ConnectOptions, ServerAddr};

use super::request::RETRY;
use crate::log::nats_settings::Nats;
use crate::log::{LogError, unavailable};

/// For a server that is being started along with the replica.
const START_WAIT: Duration = Duration::from_secs(5);

impl Nats {
    pub(super) async fn connect(&self) -> Result<Client, LogError> {
        let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-_".contains(c);
        if !(1..=100).contains(&self.stream.len()) || !self.stream.chars().all(is_allowed) {
            let advice = "give up to 100 letters, digits, `-` and `_`";
            return Err(unavailable(&format!("name a stream {:?}", self.stream))(advice));
        }
        let addresses: Result<Vec<ServerAddr>, _> = self.urls.split(',').map(str::parse).collect();
        let addresses = addresses.map_err(unavailable("connect to NATS"))?;
        let hosts: Vec<_> =
            addresses.iter().map(|it| format!("{}:{}", it.host(), it.port())).collect();
        let began = Instant::now();
        loop {
            match self.options(&addresses).await?.connect(&addresses).await {
                Err(error)
                    if error.kind() == ConnectErrorKind::Io && began.elapsed() < START_WAIT =>
                {
                    tokio::time::sleep(RETRY).await;
                }
                result => {
                    let doing = format!("connect to NATS at {}", hosts.join(", "));
                    return result.map_err(unavailable(&doing));
                }
            }
        }
    }

    async fn options(&self, addresses: &[ServerAddr]) -> Result<ConnectOptions, LogError> {
        // rustls picks none by itself if the program links two.
        let _ = async_nats::rustls::crypto::aws_lc_rs::default_provider().install_default();
        let requires_tls = self.ca.is_some()
            || self.client_certificate.is_some()
            || addresses.iter().any(ServerAddr::tls_required);
        let mut options = ConnectOptions::new()
            .name("replica")
            .require_tls(requires_tls)
            .ping_interval(Duration::from_secs(2))
            .max_reconnects(None);
        let decoded =
            |text| percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned();
        options = match addresses.iter().find_map(|it| Some((it.username()?, it.password()))) {
            Some((user, Some(password))) => {
                options.user_and_password(decoded(user), decoded(password))
            }
            Some((token, None)) => options.token(decoded(token)),
            None => options,
        };
        if let Some(path) = &self.credentials {
            let reading = format!("read {}", path.display());
            let text = tokio::fs::read_to_string(path).await.map_err(unavailable(&reading))?;
            options = match text.trim() {
                seed if seed.starts_with("SU") => options.nkey(seed.to_owned()),
                _ => options.credentials(&text).map_err(unavailable(&reading))?,
            };
        }
        if let Some(path) = &self.ca {
            options = options.add_root_certificates(path.clone());
        }
        if let Some((chain, key)) = &self.client_certificate {
            options = options.add_client_certificate(chain.clone(), key.clone());
        }
        Ok(options)
    }
}
