//! The fields of a request, as the interface specification names them.

use candid::Principal;
use ciborium::Value;
use ic_transport_types::{RequestId, SignedDelegation, to_request_id};
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

#[derive(Deserialize)]
pub struct Envelope {
    pub content: Content,
    pub sender_pubkey: Option<Blob>,
    pub sender_sig: Option<Blob>,
    pub sender_delegation: Option<Vec<SignedDelegation>>,
}

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum RequestType {
    Call,
    Query,
    ReadState,
}

impl RequestType {
    pub fn name(self) -> &'static str {
        match self {
            Self::Call => "call",
            Self::Query => "query",
            Self::ReadState => "read_state",
        }
    }
}

/// What the sender signs. Each type of request needs some of the optional fields.
#[derive(Deserialize, Serialize)]
pub struct Content {
    pub request_type: RequestType,
    pub sender: Principal,
    pub ingress_expiry: u64,
    pub nonce: Option<Blob>,
    pub canister_id: Option<Principal>,
    pub method_name: Option<String>,
    pub arg: Option<Blob>,
    pub paths: Option<Vec<Vec<Blob>>>,
    #[serde(skip_serializing)]
    pub sender_info: Option<IgnoredAny>,
}

impl Content {
    pub fn id(&self) -> RequestId {
        to_request_id(self).expect("every field has a hash")
    }
}

/// Bytes. The IC also takes a text or a list of numbers for them.
#[derive(Deserialize, Serialize)]
#[serde(try_from = "Value")]
pub struct Blob(#[serde(with = "serde_bytes")] pub Vec<u8>);

impl TryFrom<Value> for Blob {
    type Error = &'static str;

    fn try_from(value: Value) -> Result<Self, Self::Error> {
        let byte = |item: &Value| u8::try_from(item.as_integer()?).ok();
        let bytes = match value {
            Value::Bytes(bytes) => Some(bytes),
            Value::Text(text) => Some(text.into()),
            Value::Array(items) => items.iter().map(byte).collect(),
            Value::Tag(_, inner) => return (*inner).try_into(),
            _ => None,
        };
        bytes.map(Self).ok_or("expected bytes")
    }
}
