//! The fields of a request, as the interface specification names them.

use std::sync::LazyLock;

use candid::Principal;
use ciborium::Value;
use ic_transport_types::{RequestId, SignedDelegation};
use serde::Deserialize;
use serde::de::IgnoredAny;

use super::hash::{self, Fields};

#[derive(Deserialize)]
pub struct Envelope {
    pub content: Content,
    pub sender_pubkey: Option<Blob>,
    pub sender_sig: Option<Blob>,
    pub sender_delegation: Option<Vec<SignedDelegation>>,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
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
#[derive(Deserialize)]
pub struct Content {
    pub request_type: RequestType,
    pub sender: Principal,
    pub ingress_expiry: u64,
    pub nonce: Option<Blob>,
    pub canister_id: Option<Principal>,
    pub method_name: Option<String>,
    pub arg: Option<Blob>,
    pub paths: Option<Vec<Vec<Blob>>>,
    pub sender_info: Option<IgnoredAny>,
}

impl Content {
    pub fn id(&self) -> RequestId {
        let blob = |blob: &Blob| hash::of_bytes(&blob.0);
        let path = |labels: &Vec<Blob>| hash::of_list(labels.iter().map(blob));
        static FIELDS: LazyLock<Fields<8>> = LazyLock::new(|| {
            Fields::new([
                "request_type",
                "sender",
                "ingress_expiry",
                "nonce",
                "canister_id",
                "method_name",
                "arg",
                "paths",
            ])
        });
        RequestId::new(&FIELDS.hash([
            Some(hash::of_bytes(self.request_type.name())),
            Some(hash::of_bytes(self.sender)),
            Some(hash::of_number(self.ingress_expiry)),
            self.nonce.as_ref().map(blob),
            self.canister_id.map(hash::of_bytes),
            self.method_name.as_ref().map(hash::of_bytes),
            self.arg.as_ref().map(blob),
            self.paths.as_ref().map(|paths| hash::of_list(paths.iter().map(path))),
        ]))
    }
}

/// Bytes. The IC also takes a text or a list of numbers for them.
#[derive(Deserialize)]
#[serde(try_from = "Value")]
pub struct Blob(pub Vec<u8>);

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
