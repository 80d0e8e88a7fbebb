//! `replica serve`.

mod args;
mod logging;

use std::net::{Ipv4Addr, SocketAddr};
use std::process::ExitCode;

use anyhow::{Context, Result};
use replica_server::Server;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

pub use self::args::Args;
use crate::terminal::{Output, background};

pub fn run(args: &Args) -> Result<ExitCode> {
    logging::start(args.log_level)?;
    raise_file_limit();
    let server = args.server()?.dropped_log_lines(background::dropped_lines);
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
        Ok(()) => Ok(ExitCode::SUCCESS),
        Err(error) => {
            tracing::error!("{error}");
            Ok(ExitCode::FAILURE)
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
        if let Err(error) = Output::default().text(&text) {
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

A canister's pages are at http://ID.{domain}:{port}/ and http://NAME.local.{domain}:{port}/
"
    )
}

/// The usual soft limit is below the server's own limit on connections. On macOS the hard one is
/// unlimited, and a request for more than the kernel allows a process is refused. So this asks for less
/// and less.
fn raise_file_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let Rlimit { current: Some(soft), maximum } = getrlimit(Resource::Nofile) else { return };
    let mut wanted = maximum.unwrap_or(1 << 20);
    while wanted > soft
        && let Err(cause) = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum })
    {
        wanted /= 2;
        if wanted <= soft {
            tracing::warn!("cannot raise the limit of {soft} open files: {cause}");
        }
    }
}
