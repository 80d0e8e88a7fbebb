//! What a step expects, and whether that held.

use std::rc::Rc;

use anyhow::{Result, bail};
use candid::IDLArgs;
use host_runtime::{Answer, Outcome, Reject, Response, clipped};
use serde::{Deserialize, Serialize};

use super::action::Effect;
use crate::interface::{Interface, Signature, all_same, print};

const MAX_SHOWN_BYTES: usize = 1024;

pub struct Expectation {
    pub may_not_settle: bool,
    pub answer: Option<Expected>,
    pub cache: Option<Served>,
}

pub enum Expected {
    Values {
        values: IDLArgs,
        interface: Rc<Interface>,
        method: String,
    },
    Bytes(Vec<u8>),
    /// A part of the message.
    Reject(String),
}

/// Where a query's answer came from.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Served {
    Hit,
    Miss,
    Stale,
}

impl Served {
    pub fn of(answer: Option<&Answer<Response>>) -> Self {
        match answer.map(Answer::outcome) {
            Some(Outcome::Stale { .. }) => Self::Stale,
            Some(outcome) if outcome.is_hit() => Self::Hit,
            _ => Self::Miss,
        }
    }

    fn described(self) -> &'static str {
        match self {
            Self::Hit => "a hit",
            Self::Miss => "a miss",
            Self::Stale => "a stale answer",
        }
    }
}

/// A response as `replica run` and a server print it.
#[derive(Serialize)]
#[serde(rename_all = "snake_case")]
pub enum JsonResponse {
    ReplyHex(String),
    Reject { code: u32, error_code: String, message: String },
}

impl From<Result<&[u8], &Reject>> for JsonResponse {
    fn from(reply: Result<&[u8], &Reject>) -> Self {
        let reject = |it: &Reject| {
            let (code, message) = (it.code().number(), it.message().to_owned());
            Self::Reject { code, error_code: it.error_code(), message }
        };
        reply.map_or_else(reject, |bytes| Self::ReplyHex(hex::encode(bytes)))
    }
}

impl Expectation {
    /// A message for each way in which the step failed. An install that fails unforeseen is an error.
    pub fn check(&self, effect: &Effect) -> Result<Vec<String>> {
        let answer = match (effect, &self.answer) {
            (Effect::Unsettled(cause), _) => (!self.may_not_settle).then(|| cause.clone()),
            (Effect::NotInstalled(cause), None) => bail!("cannot install the module: {cause}"),
            (_, expected) => expected.as_ref().and_then(|expected| expected.check(effect)),
        };
        Ok(answer.into_iter().chain(self.check_cache(effect)).collect())
    }

    fn check_cache(&self, effect: &Effect) -> Option<String> {
        let (expected, Effect::Answered(answer)) = (self.cache?, effect) else { return None };
        let served = Served::of(answer.as_ref());
        let cause = match answer.as_ref().map(Answer::outcome) {
            Some(Outcome::Miss(cause)) => format!(" ({cause})"),
            _ => String::new(),
        };
        (served != expected).then(|| {
            format!("expected {}, got {}{cause}", expected.described(), served.described())
        })
    }
}

impl Expected {
    fn check(&self, effect: &Effect) -> Option<String> {
        let holds = match (self, effect.reply()) {
            (Self::Values { values, interface, method }, Some(Ok(reply))) => {
                let results = interface.results(method);
                match results.annotate(values.clone()) {
                    Ok(values) => {
                        results.decode(reply).is_ok_and(|reply| all_same(&values.args, &reply.args))
                    }
                    Err(error) => {
                        let failure = self.failure(effect);
                        return Some(format!(
                            "{failure}\n`expect` does not fit the method: {error:#}"
                        ));
                    }
                }
            }
            (Self::Bytes(bytes), Some(Ok(reply))) => bytes == reply,
            (Self::Reject(part), Some(Err(reject))) => reject.message().contains(part),
            (Self::Reject(part), None) => {
                matches!(effect, Effect::NotInstalled(cause) if cause.contains(part))
            }
            _ => false,
        };
        (!holds).then(|| self.failure(effect))
    }

    fn failure(&self, effect: &Effect) -> String {
        let unknown = Interface::default();
        let untyped = Some(unknown.untyped());
        let (expected, results) = match self {
            Self::Values { values, interface, method } => {
                (print(values), Some(interface.results(method)))
            }
            Self::Bytes(bytes) => (in_hex(bytes), None),
            Self::Reject(part) if part.is_empty() => ("a reject".to_owned(), untyped),
            Self::Reject(part) => (format!("a reject that contains {part:?}"), untyped),
        };
        let actual = match (effect, effect.reply()) {
            (_, Some(reply)) => shown(reply, results),
            (Effect::NotInstalled(cause), _) => cause.clone(),
            (Effect::Installed(_), _) => "the module was installed".to_owned(),
            _ => "no answer".to_owned(),
        };
        let [expected, actual] = [&expected, &actual].map(|text| clipped(text, MAX_SHOWN_BYTES));
        format!("the answer differs\nexpected: {expected}\n  actual: {actual}")
    }
}

/// In Candid if it decodes by `results`, or else in hex.
fn shown(reply: Result<&[u8], &Reject>, results: Option<Signature<'_>>) -> String {
    match reply {
        Ok(bytes) => results.and_then(|it| it.print(bytes).ok()).unwrap_or_else(|| in_hex(bytes)),
        Err(reject) => format!("{reject} ({})", reject.error_code()),
    }
}

fn in_hex(bytes: &[u8]) -> String {
    if bytes.is_empty() { "no bytes".to_owned() } else { hex::encode(bytes) }
}
