//! The JSON of one query or update.

use host_runtime::Outcome;
use replica_trace::Ran;
use replica_trace::steps::{Action, Effect, JsonResponse, Served};
use serde::Serialize;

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
    #[serde(flatten)]
    response: Option<JsonResponse>,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    failures: &'a [String],
}

impl<'a> Record<'a> {
    /// `None` for any other step.
    pub fn new(ran: &'a Ran) -> Option<Self> {
        let kind = match ran.action {
            Action::Query(_) => "query",
            Action::Update(..) => "update",
            _ => return None,
        };
        let mut record = Self { line: ran.line, kind, failures: &ran.failures, ..Self::default() };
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
        record.response = ran.effect.reply().map(Into::into);
        Some(record)
    }
}
