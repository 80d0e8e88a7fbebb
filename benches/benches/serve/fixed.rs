//! The peer: axum on hyper and tokio, which reads each body and returns fixed bytes. It has no
//! middleware, limit or deadline.

use std::hint::black_box;
use std::net::SocketAddr;
use std::sync::Arc;

use aws_lc_rs::signature::Ed25519KeyPair;
use axum::Router;
use axum::body::Bytes;
use axum::routing::{get, post};
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::runtime::Runtime;

/// A domain separator and a hash.
const SIGNED_BYTES: usize = 12 + 32;

/// If it `signs`, it makes one Ed25519 signature for each response, as the IC's clients demand. It hashes nothing.
pub fn serve(body: Vec<u8>, signs: bool) -> (Runtime, SocketAddr) {
    let runtime = Runtime::new().expect("it starts");
    let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).expect("a free port");
    let (address, body) = (listener.local_addr().expect("it is bound"), Bytes::from(body));
    let key = Arc::new(Ed25519KeyPair::generate().expect("there is randomness"));
    let answer = move |_: Bytes| {
        if signs {
            black_box(key.sign(black_box(&[0; SIGNED_BYTES])));
        }
        std::future::ready(([("content-type", "application/cbor")], body.clone()))
    };
    let router = Router::new().route("/{page}", get(answer.clone()));
    let router = router.route("/api/v3/canister/{id}/query", post(answer)).with_state(());
    runtime.spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            stream.set_nodelay(true).expect("it is TCP");
            let service = TowerToHyperService::new(router.clone());
            tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
        }
    });
    (runtime, address)
}
