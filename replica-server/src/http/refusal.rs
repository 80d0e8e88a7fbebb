//! A request that gets no answer, and why, in plain text.

use axum::http::StatusCode;
use axum::http::header::{CONTENT_TYPE, RETRY_AFTER, X_CONTENT_TYPE_OPTIONS};
use axum::response::{IntoResponse, Response};

use crate::queue::Overload;

#[derive(Debug)]
pub struct Refusal {
    pub status: StatusCode,
    pub cause: String,
}

impl Refusal {
    pub fn new(status: StatusCode, cause: impl Into<String>) -> Self {
        Self { status, cause: cause.into() }
    }

    pub fn bad_request(cause: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, cause)
    }

    pub fn forbidden(cause: impl Into<String>) -> Self {
        Self::new(StatusCode::FORBIDDEN, cause)
    }

    pub fn unavailable(cause: impl ToString) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, cause.to_string())
    }

    pub fn no_such_route() -> Self {
        let cause = "there is no such route; with curl, try /v1/query/CANISTER/METHOD";
        Self::new(StatusCode::NOT_FOUND, cause)
    }

    /// For `map_err`. `work` is a plural, such as "updates".
    pub fn overload(work: &str) -> impl FnOnce(Overload) -> Self {
        move |overload| match overload {
            Overload::LaneIsFull => {
                Self::new(StatusCode::TOO_MANY_REQUESTS, format!("too many {work} are waiting"))
            }
            Overload::QueueIsFull => Self::unavailable(format!("the queue with {work} is full")),
            Overload::WaitedTooLong => Self::unavailable(format!("{work} have waited too long")),
            Overload::Failed => {
                Self::new(StatusCode::INTERNAL_SERVER_ERROR, format!("a worker for {work} failed"))
            }
        }
    }

    pub fn may_pass(&self) -> bool {
        [StatusCode::TOO_MANY_REQUESTS, StatusCode::SERVICE_UNAVAILABLE].contains(&self.status)
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let retry = self.may_pass().then_some([(RETRY_AFTER, "1")]);
        (self.status, retry, plain_text(&self.cause)).into_response()
    }
}

/// The text may quote the request, so it is escaped for terminals, and no browser takes it for a page.
pub fn plain_text(text: &str) -> Response {
    let mut line = String::new();
    for c in text.chars().take(4096) {
        match c {
            ' '..='~' | '\n' => line.push(c),
            _ => line.extend(c.escape_debug()),
        }
    }
    let headers =
        [(CONTENT_TYPE, "text/plain; charset=utf-8"), (X_CONTENT_TYPE_OPTIONS, "nosniff")];
    (headers, line + "\n").into_response()
}
