//! The JSON of one query or update.

use host_runtime::Outcome;
use serde::Serialize;

use crate::trace::{Action, Effect, Ran, Served};

#[derive(Default, Serialize)]
pub struct Record<'a> {
    line: u64,
    kind: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    cache: Option<Served>,
    #[serde(skip_serializing_if = "Option::is_none")]
    cause: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    age_ns: Option<u128>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    outlived_update: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    reply_hex: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    reject: Option<Reject<'a>>,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    failures: &'a [String],
}

#[derive(Serialize)]
struct Reject<'a> {
    code: u32,
    error_code: String,
    message: &'a str,
}

impl<'a> Record<'a> {
    /// `None` for any other step.
    pub fn new(line: u64, ran: &'a Ran) -> Option<Self> {
        let kind = match ran.action {
            Action::Query(_) => "query",
            Action::Update(..) => "update",
            _ => return None,
        };
        let mut record = Self { line, kind, failures: &ran.failures, ..Self::default() };
        if let Effect::Answered(answer) = &ran.effect {
            record.cache = Some(Served::of(answer.as_ref()));
            record.outlived_update = answer.as_ref().is_some_and(|answer| answer.outlived_update());
            (record.cause, record.age_ns) = match answer.as_ref().map(|answer| answer.outcome()) {
                Some(Outcome::Miss(cause)) => (Some(cause.as_str()), None),
                Some(Outcome::Stale { cause, age, .. }) => {
                    (Some(cause.as_str()), Some(age.as_nanos()))
                }
                _ => (None, None),
            };
        }
        match ran.effect.reply() {
            Some(Ok(reply)) => record.reply_hex = Some(hex::encode(reply)),
            Some(Err(reject)) => {
                record.reject = Some(Reject {
                    code: reject.code().number(),
                    error_code: reject.error_code(),
                    message: reject.message(),
                });
            }
            None => {}
        }
        Some(record)
    }
}
