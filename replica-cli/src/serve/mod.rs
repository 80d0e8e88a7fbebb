//! `replica serve`.

mod args;
mod candid_text;
mod genesis;
mod logging;

use std::net::{Ipv4Addr, SocketAddr};

use anyhow::{Context, Result};
use replica_server::Server;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

pub use self::args::Args;
use self::candid_text::TypedText;
use crate::terminal::{Output, background};
use crate::verdict::Verdict;

pub fn run(args: &Args) -> Result<Verdict> {
    logging::start(args.log_level)?;
    raise_file_limit();
    let mut server =
        args.server().candid_text(TypedText).dropped_log_lines(background::dropped_lines);
    if let Some(trace) = args.trace.clone() {
        let replayed = server.replayed_calls();
        server = server.genesis_from(move |builder| {
            genesis::make(builder, &trace, replayed).map_err(|error| format!("{error:#}").into())
        });
    }
    // Until it has started, a signal ends it at once, which loses nothing.
    let server = server.start()?;
    let mut signals = Signals::new([SIGINT, SIGTERM]).context("cannot catch signals")?;
    announce(&server, args);

    signals.forever().next();
    tracing::info!("stopping; another signal ends the process at once");
    std::thread::spawn(move || {
        signals.forever().next().map(|signal| std::process::exit(128 + signal))
    });
    match server.stop() {
        Ok(()) => Ok(Verdict::Held),
        Err(error) => {
            tracing::error!("{error}");
            Ok(Verdict::Failed)
        }
    }
}

/// Prints on a thread of its own, since standard output may be a pipe that nobody reads.
fn announce(server: &Server, args: &Args) {
    let mut text = format!("listening on http://{}\n", server.address());
    if server.metrics_address() != server.address() {
        text.insert_str(0, &format!("metrics on http://{}\n", server.metrics_address()));
    }
    if let Some(address) = server.gateway_address().filter(|it| *it != server.address()) {
        text.insert_str(0, &format!("gateway on http://{address}\n"));
    }
    if args.dev {
        text += &dev_instructions(server.address(), args.gateway_domain.trim());
    }
    std::thread::spawn(move || {
        // Whoever waits for this line then finds all that the start has logged.
        background::flush();
        if let Err(error) = Output::new().text(&text) {
            tracing::warn!("{error:#}");
        }
    });
}

fn dev_instructions(address: SocketAddr, domain: &str) -> String {
    // With a host name, `icp` prints the addresses of pages as subdomains.
    let port = address.port();
    let host = match address.ip() {
        ip if ip == Ipv4Addr::LOCALHOST || ip.is_unspecified() => format!("{domain}:{port}"),
        _ => address.to_string(),
    };
    format!(
        "
Put these lines in icp.yaml, and run `icp deploy`:

networks:
  - name: local
    mode: connected
    url: http://{host}
    root-key: fetch

A canister's pages are at http://ID.{domain}:{port}/
"
    )
}

/// The usual soft limit is below the server's own limit on connections.
fn raise_file_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}
