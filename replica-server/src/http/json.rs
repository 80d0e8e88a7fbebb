//! Anonymous queries over plain HTTP and JSON.

use std::sync::Arc;

use axum::extract::{Path, Query, State};
use axum::http::header::{CACHE_CONTROL, ETAG, IF_NONE_MATCH};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use candid::Principal;
use host_runtime::{Answer, Call, Module, Snapshot};
use replica_trace::steps::JsonResponse;
use replica_trace::{encode_arguments, print_reply};
use serde::{Deserialize, Serialize};

use super::app::Chore;
use super::request::principal;
use super::{App, Refusal};

/// A larger reply is given only as bytes, since its text can be many times as large.
const MAX_TEXT_REPLY_BYTES: usize = 64 << 10;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Argument {
    arg: Option<String>,
    arg_hex: Option<String>,
}

#[derive(Serialize, Default)]
pub struct Json {
    #[serde(skip_serializing_if = "Option::is_none")]
    reply: Option<String>,
    #[serde(flatten)]
    response: Option<JsonResponse>,
    /// For events, which have no headers.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub outlived_update: bool,
}

impl Json {
    /// One line of ASCII, so that a canister's text cannot steer a terminal.
    pub fn to_line(&self) -> String {
        let json = serde_json::to_string(self).expect("it holds only texts and numbers");
        let mut line = String::with_capacity(json.len() + 1);
        for unit in json.encode_utf16() {
            match u8::try_from(unit) {
                Ok(byte @ b' '..=b'~') => line.push(byte.into()),
                _ => line += &format!("\\u{unit:04x}"),
            }
        }
        line + "\n"
    }
}

pub async fn query(
    State(app): State<Arc<App>>,
    Path((canister, method)): Path<(String, String)>,
    Query(argument): Query<Argument>,
    headers: HeaderMap,
) -> Result<Response, Refusal> {
    let head = app.head_for(&headers).await?;
    let call = app.anonymous_call(&head.state.snapshot, &canister, method, argument).await?;
    app.check_query(app.access(&headers), &head.state.snapshot, &call).await?;
    let answer = app.answer(&head, &call).await?;
    let body = app.to_json(&head.state.snapshot, &call, &answer).await?.to_line();

    // Of the body itself, so that nothing which the answer depends on can be left out.
    let tag = format!("\"{}\"", &blake3::hash(body.as_bytes()).to_hex()[..32]);
    let known = headers.get_all(IF_NONE_MATCH).into_iter().filter_map(|list| list.to_str().ok());
    let is_known = (known.flat_map(|list| list.split(',')).map(str::trim))
        .any(|known| known == "*" || known.trim_start_matches("W/") == tag);
    let mut response = match is_known {
        true => StatusCode::NOT_MODIFIED.into_response(),
        false => app.respond("application/json", body.into())?,
    };
    app.describe(&head, &answer, response.headers_mut());
    Ok(([(ETAG, &*tag), (CACHE_CONTROL, "no-cache")], response).into_response())
}

fn service(module: Option<&Module>) -> Option<&str> {
    str::from_utf8(module?.public_metadata("candid:service")?).ok()
}

impl App {
    pub async fn anonymous_call(
        &self,
        snapshot: &Snapshot,
        canister: &str,
        method: String,
        argument: Argument,
    ) -> Result<Call<'static>, Refusal> {
        let canister = principal(canister)?;
        let call = Call::new(canister, method.clone());
        let bytes = match (argument.arg, argument.arg_hex) {
            (None, None) => return Ok(call),
            (Some(_), Some(_)) => Err("give only one of `arg` and `arg_hex`".to_owned()),
            (None, Some(hex)) => hex::decode(hex).map_err(|cause| format!("`arg_hex`: {cause}")),
            (Some(text), None) => {
                let module = snapshot.module(canister).cloned();
                let encode = move || encode_arguments(service(module.as_ref()), &method, &text);
                self.chore(Chore::CANDID, encode).await?.map_err(|cause| format!("`arg`: {cause}"))
            }
        };
        Ok(call.arg(bytes.map_err(Refusal::bad_request)?))
    }

    pub async fn to_json(
        &self,
        snapshot: &Snapshot,
        call: &Call<'_>,
        answer: &Answer<host_runtime::Response>,
    ) -> Result<Json, Refusal> {
        let mut json = Json { response: Some(answer.reply().into()), ..Json::default() };
        if let Some(bytes) = answer.reply().ok().filter(|it| it.len() <= MAX_TEXT_REPLY_BYTES) {
            let module = snapshot.module(Principal::from_slice(call.key().receiver())).cloned();
            let (method, bytes) =
                (String::from_utf8_lossy(call.key().method()).into_owned(), bytes.to_vec());
            let print = move || print_reply(service(module.as_ref()), &method, &bytes).ok();
            json.reply = self.chore(Chore::CANDID, print).await?;
        }
        Ok(json)
    }
}
