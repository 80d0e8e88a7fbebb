//! An HTTP client that costs as little as it can, since it shares the cores with the server.

use std::borrow::Cow;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use host_runtime::{Call, Principal};
use ic_transport_types::{Envelope, EnvelopeContent};

/// A request in one of the IC's envelopes.
pub struct Request(pub Envelope<'static>);

impl Request {
    /// Unsigned. It expires in five minutes.
    pub fn query(call: &Call<'_>) -> Self {
        let (ingress_expiry, sender, canister_id, method_name, arg) = parts(call);
        let (nonce, sender_info) = (None, None);
        Self::of(EnvelopeContent::Query {
            ingress_expiry,
            sender,
            canister_id,
            method_name,
            arg,
            nonce,
            sender_info,
        })
    }

    /// Unsigned, and different from every other.
    pub fn update(call: &Call<'_>) -> Self {
        static SERIAL: AtomicU64 = AtomicU64::new(0);
        let (ingress_expiry, sender, canister_id, method_name, arg) = parts(call);
        let (nonce, sender_info) =
            (Some(SERIAL.fetch_add(1, Relaxed).to_le_bytes().to_vec()), None);
        Self::of(EnvelopeContent::Call {
            ingress_expiry,
            sender,
            canister_id,
            method_name,
            arg,
            nonce,
            sender_info,
        })
    }

    fn of(content: EnvelopeContent) -> Self {
        let content = Cow::Owned(content);
        Self(Envelope { content, sender_pubkey: None, sender_sig: None, sender_delegation: None })
    }

    /// As it goes on the wire. An update takes the asynchronous route. Each of `headers` ends in CRLF.
    pub fn to_http(&self, headers: &str) -> Vec<u8> {
        match &*self.0.content {
            EnvelopeContent::Query { canister_id, .. }
            | EnvelopeContent::Call { canister_id, .. } => self.to_http_for(*canister_id, headers),
            EnvelopeContent::ReadState { .. } => unreachable!("no constructor makes one"),
        }
    }

    /// The same, for a call to the management canister about this one.
    pub fn to_http_for(&self, canister: Principal, headers: &str) -> Vec<u8> {
        let path = match &*self.0.content {
            EnvelopeContent::Query { .. } => format!("v3/canister/{canister}/query"),
            _ => format!("v2/canister/{canister}/call"),
        };
        let body = self.0.encode_bytes();
        let head = format!(
            "POST /api/{path} HTTP/1.1\r\nhost: localhost\r\ncontent-type: application/cbor\r\n\
             content-length: {}\r\n{headers}\r\n",
            body.len()
        );
        [head.into_bytes(), body].concat()
    }
}

fn parts(call: &Call<'_>) -> (u64, Principal, Principal, String, Vec<u8>) {
    let key = call.key();
    let expiry =
        SystemTime::UNIX_EPOCH.elapsed().expect("it is past 1970") + Duration::from_secs(300);
    let (sender, canister) =
        (Principal::from_slice(key.source()), Principal::from_slice(key.receiver()));
    let method = String::from_utf8_lossy(key.method()).into_owned();
    (expiry.as_nanos() as u64, sender, canister, method, key.payload().to_vec())
}

/// What came back.
#[derive(Default)]
pub struct Reply {
    /// The HTTP status.
    pub status: u16,
    /// Whether the server called it a hit.
    pub is_hit: bool,
    /// The height that it was served at.
    pub height: u64,
    /// The body.
    pub body: Vec<u8>,
}

/// A connection that is kept alive.
pub struct Connection {
    stream: BufReader<TcpStream>,
    line: String,
}

impl Connection {
    /// Connects.
    pub fn new(address: SocketAddr) -> Self {
        let stream = TcpStream::connect(address).expect("the server listens");
        stream.set_nodelay(true).expect("it is TCP");
        Self { stream: BufReader::new(stream), line: String::new() }
    }

    /// Sends a request, and does not wait.
    pub fn send(&mut self, request: &[u8]) {
        self.stream.get_mut().write_all(request).expect("the server reads");
    }

    /// Waits for the next response.
    pub fn receive(&mut self) -> Reply {
        let mut reply = Reply::default();
        loop {
            self.line.clear();
            self.stream.read_line(&mut self.line).expect("the server answers");
            match self.line.trim_end().split_once(' ') {
                Some(("HTTP/1.1", status)) => reply.status = status[..3].parse().expect("a status"),
                Some(("content-length:", length)) => {
                    reply.body = vec![0; length.parse().expect("a length")]
                }
                Some(("x-replica-height:", height)) => {
                    reply.height = height.parse().expect("a height")
                }
                Some(("x-replica-cache:", outcome)) => reply.is_hit = outcome == "hit",
                Some(_) => {}
                None => break,
            }
        }
        self.stream.read_exact(&mut reply.body).expect("the body is whole");
        reply
    }

    /// Sends a request, and waits for a response that is a success.
    pub fn ask(&mut self, request: &[u8]) -> Reply {
        self.send(request);
        let reply = self.receive();
        assert!(matches!(reply.status, 200 | 202), "{}", String::from_utf8_lossy(&reply.body));
        reply
    }
}

/// Keeps one request open on each connection until `count` have been answered.
pub fn drive<R: AsRef<[u8]>>(
    connections: &mut [Connection],
    count: u64,
    mut request: impl FnMut() -> R,
    mut check: impl FnMut(Reply),
) {
    let width = connections.len() as u64;
    for turn in 0..count + width {
        let connection = &mut connections[(turn % width) as usize];
        if turn >= width {
            check(connection.receive());
        }
        if turn < count {
            connection.send(request().as_ref());
        }
    }
}

/// The time below which this share of `times` lies.
pub fn percentile(times: &mut [Duration], share: f64) -> Duration {
    times.sort();
    times[((times.len() - 1) as f64 * share) as usize]
}
