//! The HTTP gateway, which serves canisters' web pages through the query cache.
//!
//! A browser's request becomes the argument of the canister's query `http_request`. The canister may
//! upgrade it to an update, or send a large body in chunks or in ranges.

mod certification;
mod cors;
mod lent;
mod page;
mod protocol;
mod site;
mod visit;
mod wire;

use std::convert::Infallible;
use std::sync::Arc;

use axum::body::Body;
use axum::http::header::{CONTENT_LENGTH, CONTENT_RANGE, RANGE};
use axum::http::{Request, StatusCode};
use axum::response::{IntoResponse, Response};
use bytes::{Buf, Bytes};
use hyper::body::Incoming;

pub use self::lent::Lender;
pub use self::page::Pages;
use self::page::{Page, length};
use self::protocol::HttpRequest;
pub use self::site::{Site, unknown_host};
use self::visit::{Visit, bad_gateway};
use super::{App, Refusal};
use crate::dev;

pub async fn answer(
    app: Arc<App>,
    site: Site,
    request: Request<Incoming>,
) -> Result<Response, Infallible> {
    let method = request.method().clone();
    let response = match site.redirect(&request) {
        Some(redirect) => redirect,
        None => serve(&app, site, request).await.into_response(),
    };
    Ok(cors::complete(&method, response))
}

async fn serve(
    app: &Arc<App>,
    site: Site,
    request: Request<Incoming>,
) -> Result<Response, Refusal> {
    let (parts, body) = request.into_parts();
    let body = app.read_body(Body::new(body)).await?;
    let request = HttpRequest::new(&parts, &body)?;
    let (access, head) = (app.access(&parts.headers), app.head_for(&parts.headers).await?);
    if app.node.settings.is_dev
        && let Some(advice) = dev::advice_on_missing(&head.state.snapshot, site.canister)
    {
        return Err(Refusal::new(StatusCode::NOT_FOUND, advice));
    }
    let mut visit = Visit::new(app, site, access, head);
    let (page, mut body) = visit.page(&request, Some(&body)).await?;

    let mut response = Response::default();
    *response.headers_mut() = page.headers.clone();
    if page.status == StatusCode::PARTIAL_CONTENT && !parts.headers.contains_key(RANGE) {
        body = Box::pin(all_ranges(&mut visit, &request, (page, body))).await?;
        response.headers_mut().remove(CONTENT_RANGE);
    } else {
        *response.status_mut() = page.status;
    }
    body.retain(|part| !part.is_empty());
    *response.body_mut() = if body.len() > 1 {
        response.headers_mut().insert(CONTENT_LENGTH, length(&body).into());
        Body::from_stream(futures_lite::stream::iter(body.into_iter().map(Ok::<_, Infallible>)))
    } else {
        body.pop().unwrap_or_default().into()
    };
    app.describe(&visit.head, visit.source, response.headers_mut());
    Ok(response)
}

/// A canister sends the first range of a large body unasked. Each range has its own certification.
async fn all_ranges(
    visit: &mut Visit<'_>,
    request: &HttpRequest<'_>,
    (mut page, mut body): (Arc<Page>, Vec<Bytes>),
) -> Result<Vec<Bytes>, Refusal> {
    let (mut ranges, mut known, mut whole) = (Vec::new(), 0, None);
    loop {
        let bytes = length(&body);
        let continues = |&(first, total): &(usize, usize)| {
            (first..first + bytes).contains(&known) && *whole.get_or_insert(total) == total
        };
        let Some((first, total)) = page.range().filter(continues) else {
            return Err(bad_gateway(format!(
                "the canister sends no valid range from byte {known} on"
            )));
        };
        let mut overlap = known - first;
        for mut part in body {
            let repeated = overlap.min(part.len());
            part.advance(repeated);
            overlap -= repeated;
            ranges.push(part);
        }
        known = first + bytes;
        if known == total {
            return Ok(ranges);
        }
        let mut next = request.clone();
        next.headers.push(("range", format!("bytes={known}-").into()));
        (page, body) = visit.page(&next, None).await?;
    }
}
