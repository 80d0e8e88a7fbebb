//! A request that gets no answer, and why, in plain text.

use std::net::IpAddr;

use axum::http::StatusCode;
use axum::http::header::{CONTENT_TYPE, RETRY_AFTER, X_CONTENT_TYPE_OPTIONS};
use axum::response::{IntoResponse, Response};

use super::App;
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

    /// The cause may come from the system, whose paths and addresses are not for clients.
    pub fn unavailable(cause: impl ToString) -> Self {
        let cause = cause.to_string();
        let public: String = cause.split_inclusive(char::is_whitespace).map(hide_place).collect();
        if public != cause {
            tracing::debug!("a request is refused: {cause}");
        }
        Self::new(StatusCode::SERVICE_UNAVAILABLE, public)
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
}

impl App {
    /// For a cause from the log or from the node's health, which the server has logged in full.
    pub fn unavailable(&self, cause: &str) -> Refusal {
        // The folder's path may be relative or have spaces, so it cannot be told by its looks.
        let mut cause = cause.to_owned();
        if let Some(folder) = &self.node.settings.data {
            cause = cause.replace(&*folder.join("").to_string_lossy(), "");
            if folder.iter().count() > 1 {
                cause = cause.replace(&*folder.to_string_lossy(), "the data folder");
            }
        }
        Refusal::unavailable(cause)
    }
}

/// Leaves a word as it is, unless it is a path, a URL or an address.
fn hide_place(word: &str) -> String {
    let start = word.trim_start_matches(['(', '"', '\'', '`']);
    let core = start.trim_end().trim_end_matches([')', '"', '\'', '`', '.', ',', ':', ';']);
    let has_port = core.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
    let is_path = ["/", "./", "../"].iter().any(|root| core.starts_with(root));
    match is_path || has_port || core.contains("://") || core.parse::<IpAddr>().is_ok() {
        true => word.replacen(core, "[hidden]", 1),
        false => word.to_owned(),
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let may_pass = [StatusCode::TOO_MANY_REQUESTS, StatusCode::SERVICE_UNAVAILABLE];
        let retry = may_pass.contains(&self.status).then_some([(RETRY_AFTER, "1")]);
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cause_loses_its_paths_and_addresses_and_nothing_else() {
        let cause = "cannot reach a.internal:4222, [::1]:4222 (10.0.0.1) or tls://u:p@b.internal: \
                     I/O error at \"/tmp/x\".\nSee ./y; it is 3.5s late at height 12: retry";

        assert_eq!(
            Refusal::unavailable(cause).cause,
            "cannot reach [hidden], [hidden] ([hidden]) or [hidden]: \
             I/O error at \"[hidden]\".\nSee [hidden]; it is 3.5s late at height 12: retry"
        );
    }
}
