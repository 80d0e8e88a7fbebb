//! HTTP by hand, for what no client would send.

use std::io::{Read, Write};
use std::net::TcpStream;

use super::FIRST;
use super::client::{Client, MINUTE};

pub fn connect(served: &Client, start: &str) -> TcpStream {
    let mut stream = TcpStream::connect(served.address()).unwrap();
    stream.set_read_timeout(Some(MINUTE)).unwrap();
    stream.write_all(start.as_bytes()).unwrap();
    stream
}

/// All that comes until the server closes the connection.
pub fn rest(mut stream: TcpStream) -> String {
    let mut bytes = Vec::new();
    if let Err(error) = stream.read_to_end(&mut bytes) {
        assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
    }
    String::from_utf8_lossy(&bytes).into_owned()
}

pub fn post_head(fields: &str) -> String {
    format!("POST /api/v3/canister/{FIRST}/query HTTP/1.1\r\nhost: x\r\n{fields}\r\n\r\n")
}
