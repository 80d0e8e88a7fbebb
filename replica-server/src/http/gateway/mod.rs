//! The HTTP gateway, which serves canisters' web pages through the query cache.
//!
//! A browser's request becomes the argument of the canister's query `http_request`. The canister may
//! upgrade it to an update, or send a large body in chunks or in ranges.

mod certification;
mod page;
mod protocol;
mod site;
mod visit;

use std::convert::Infallible;
use std::sync::Arc;

use axum::body::Body;
use axum::http::header::{CONTENT_LENGTH, CONTENT_RANGE, RANGE};
use axum::http::{Request, StatusCode};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use hyper::body::Incoming;

use self::page::Page;
pub use self::page::Pages;
use self::protocol::HttpRequest;
pub use self::site::Site;
use self::visit::{Visit, bad_gateway};
use super::{App, Refusal};

pub async fn answer(
    app: Arc<App>,
    site: Site,
    request: Request<Incoming>,
) -> Result<Response, Infallible> {
    Ok(serve(&app, site, request).await.into_response())
}

async fn serve(
    app: &Arc<App>,
    site: Site,
    request: Request<Incoming>,
) -> Result<Response, Refusal> {
    let (parts, body) = request.into_parts();
    let body = app.read_body(Body::new(body)).await?;
    let request = HttpRequest::new(&parts, &body)?;
    let mut visit = Visit::new(app, site, app.head_for(&parts.headers).await?);
    let page = visit.page(&request, Some(&body)).await?;

    let mut response = Response::default();
    *response.headers_mut() = page.headers.clone();
    if page.status == StatusCode::PARTIAL_CONTENT && !parts.headers.contains_key(RANGE) {
        let ranges = Box::pin(all_ranges(&mut visit, &request, page)).await?;
        let held = ranges.into_iter().map(|range| app.responses.hold(range));
        let ranges: Vec<Bytes> = held.collect::<Result<_, _>>()?;
        response.headers_mut().remove(CONTENT_RANGE);
        response
            .headers_mut()
            .insert(CONTENT_LENGTH, ranges.iter().map(Bytes::len).sum::<usize>().into());
        let ranges = ranges.into_iter().map(Ok::<_, Infallible>);
        *response.body_mut() = Body::from_stream(futures_lite::stream::iter(ranges));
    } else {
        *response.status_mut() = page.status;
        *response.body_mut() = app.responses.hold(page.body.clone())?.into();
    }
    app.describe(&visit.head, visit.source, response.headers_mut());
    Ok(response)
}

/// A canister sends the first range of a large body unasked. Each range has its own certification.
async fn all_ranges(
    visit: &mut Visit<'_>,
    request: &HttpRequest<'_>,
    mut page: Arc<Page>,
) -> Result<Vec<Bytes>, Refusal> {
    let (mut ranges, mut length, mut whole) = (Vec::new(), 0, None);
    loop {
        let continues = |&(first, total): &(usize, usize)| {
            (first..first + page.body.len()).contains(&length)
                && *whole.get_or_insert(total) == total
        };
        let Some((first, total)) = page.range().filter(continues) else {
            return Err(bad_gateway(format!(
                "the canister sends no valid range from byte {length} on"
            )));
        };
        ranges.push(page.body.slice(length - first..));
        length = first + page.body.len();
        if length == total {
            return Ok(ranges);
        }
        let mut next = request.clone();
        next.headers.push(("range", format!("bytes={length}-").into()));
        page = visit.page(&next, None).await?;
    }
}
