//! A certified page through the gateway.

use benches::client::Connection;
use benches::{Target, canisters, race, row};
use criterion::Criterion;
use host_runtime::{Call, Principal, Replica};
use replica_server::Server;

use crate::{fixed, load};

const ASSETS: Principal = Principal::from_slice(b"assets");
const PAGE_BYTES: usize = 10_000;
/// What a browser sends when it opens a page.
const HEADERS: &str = "connection: keep-alive\r\n\
    upgrade-insecure-requests: 1\r\n\
    user-agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/156.0.0.0 Safari/537.36\r\n\
    accept: text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,image/webp,*/*;q=0.8\r\n\
    sec-fetch-site: none\r\nsec-fetch-mode: navigate\r\nsec-fetch-dest: document\r\n\
    accept-encoding: gzip, deflate, br, zstd\r\naccept-language: en-US,en;q=0.9\r\n";

pub fn run(criterion: &mut Criterion) {
    let genesis = |replica: &Replica| {
        replica.install(&canisters::install("assets").id(ASSETS))?;
        replica
            .update(&Call::new(ASSETS, "upload").candid(("/page.html", vec![b'x'; PAGE_BYTES]))?)?;
        Ok(())
    };
    let any_port = ([127, 0, 0, 1], 0).into();
    let server = Server::builder().listen(any_port).gateway_listen(any_port).genesis(genesis);
    let server = server.start().expect("it starts");
    let address = server.gateway_address().expect("it has a gateway");
    let request = format!("GET /page.html HTTP/1.1\r\nhost: {ASSETS}.localhost\r\n{HEADERS}\r\n")
        .into_bytes();

    let page = Connection::new(address).ask(&request).body;
    assert_eq!(page.len(), PAGE_BYTES);
    let (_runtime, peer) = fixed::serve(page, false);
    let times = race(
        criterion,
        "gateway",
        [
            ("fixed", &mut load(peer, vec![request.clone()])),
            ("page", &mut load(address, vec![request])),
        ],
    );
    if let Some([fixed, page]) = times {
        let measure = format!(
            "Throughput of a certified page of 10 kB against fixed bytes ({page} / {fixed} a request)"
        );
        row(&measure, fixed.over(&page), Target::Percent(70.0));
    }
}
