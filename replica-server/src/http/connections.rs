//! Accepts a bounded number of connections, and drops clients that are too slow.

use std::io::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::Request;
use futures_util::FutureExt;
use futures_util::future::Either;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::GracefulShutdown;
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use super::gateway::{self, Site};
use super::socket::Socket;
use super::{App, HEIGHT, Port, query, route_name, router};
use crate::limits::HEAD_BYTES;
use crate::metrics::Responded;

const TOO_MANY_CONNECTIONS: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\n\
    retry-after: 1\r\naccess-control-allow-origin: *\r\ncontent-length: 21\r\n\r\ntoo many connections\n";
/// Accepting fails while the process has no file descriptor left.
const ACCEPT_RETRY: Duration = Duration::from_millis(250);

/// Returns once the server is draining and each connection has finished its request.
pub async fn serve(listener: std::net::TcpListener, port: Port, app: Arc<App>) {
    let listener = match TcpListener::from_std(listener) {
        Ok(listener) => listener,
        Err(cause) => return tracing::error!("cannot accept connections: {cause}"),
    };
    let (settings, open) = (&app.node.settings, GracefulShutdown::new());
    let router = router(&app, port);
    let room = Arc::new(Semaphore::new(settings.connections));
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new())
        .header_read_timeout(settings.client_deadline)
        .max_header_size(HEAD_BYTES)
        .max_buf_size(HEAD_BYTES);
    loop {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            () = app.draining() => break,
        };
        let stream = match accepted {
            Ok((stream, _)) => stream,
            Err(cause) if cause.kind() == io::ErrorKind::ConnectionAborted => continue,
            Err(cause) => {
                tracing::warn!("cannot accept a connection: {cause}");
                tokio::time::sleep(ACCEPT_RETRY).await;
                continue;
            }
        };
        let Ok(place) = Arc::clone(&room).try_acquire_owned() else {
            app.node.metrics.refused_connections.inc();
            let _ = stream.into_std().and_then(|mut stream| stream.write(TOO_MANY_CONNECTIONS));
            continue;
        };
        let _ = stream.set_nodelay(true);
        let stream = Socket::new(stream, settings.client_deadline);
        let (router, app) = (TowerToHyperService::new(router.clone()), Arc::clone(&app));
        let service = service_fn(move |request: Request<Incoming>| {
            let app = Arc::clone(&app);
            let (route, response) = match Site::of(&request, port, &app.node) {
                Some(site) => {
                    let page = gateway::answer(Arc::clone(&app), site, request);
                    ("gateway", Either::Left(page.boxed()))
                }
                None if port != Port::Metrics && query::is_for_route(&request) => {
                    let answer = query::answer(Arc::clone(&app), request.map(Body::new));
                    ("query", Either::Left(answer.boxed()))
                }
                None => (route_name(request.uri().path()), Either::Right(router.call(request))),
            };
            async move {
                let Ok(mut response) = response.await;
                response.headers_mut().entry(HEIGHT).or_insert_with(|| app.node.height().into());
                let status = response.status().as_u16();
                app.node.metrics.responses.get_or_create(&Responded { route, status }).inc();
                Ok::<_, io::Error>(response)
            }
        });
        let connection = open.watch(http.serve_connection(TokioIo::new(stream), service));
        tokio::spawn(async move {
            if let Err(cause) = connection.await {
                tracing::debug!("a connection has ended: {cause}");
            }
            drop(place);
        });
    }
    drop(listener);
    open.shutdown().await;
}
