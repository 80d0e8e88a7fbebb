//! Calls that are under way.

use std::sync::Arc;

use candid::Principal;
use replica_cache::{Time, Value, Version};

use crate::ic::tags::Invalidates;
use crate::message::{Call, Response, Writer};

/// The System API and checkpoints give a deadline or a timer in nanoseconds, with zero for none.
pub fn time_or_none(nanos: u64) -> Option<Time> {
    (nanos != 0).then_some(Time(nanos))
}

pub fn nanos_or_zero(time: Option<Time>) -> u64 {
    time.map_or(0, |time| time.0)
}

/// Where a response goes.
#[derive(Clone, Copy)]
pub enum Origin {
    /// To the embedder, who made the call in the step of this height.
    Ingress(u64),
    Canister {
        id: Principal,
        callback: u64,
    },
}

#[derive(Clone)]
pub struct Request {
    pub origin: Origin,
    pub caller: Principal,
    pub callee: Principal,
    pub method: Arc<str>,
    pub arg: Arc<[u8]>,
    pub cycles: u128,
    /// `None` for an unbounded wait.
    pub deadline: Option<Time>,
}

impl Request {
    pub fn ingress(call: &Call<'_>, origin: Origin) -> Self {
        Self {
            origin,
            caller: call.caller,
            callee: call.canister,
            method: (&*call.method).into(),
            arg: (&*call.arg).into(),
            cycles: 0,
            deadline: None,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Task {
    Heartbeat,
    Timer,
    LowMemory,
}

#[derive(Clone)]
pub enum Message {
    Request(Request),
    Response { to: Principal, callback: u64, response: Arc<Response>, refund: u128 },
    Task(Principal, Task),
}

impl Message {
    /// The canister whose call it belongs to.
    pub fn caller(&self) -> Option<Principal> {
        match self {
            Self::Request(Request { origin: Origin::Canister { id, .. }, .. })
            | Self::Response { to: id, .. } => Some(*id),
            Self::Request(_) | Self::Task(..) => None,
        }
    }

    /// What it counts for against the replica's memory limit while it waits.
    pub fn bytes(&self) -> u64 {
        let content = match self {
            Self::Request(request) => request.method.len() + request.arg.len(),
            Self::Response { response, .. } => response.weight(),
            Self::Task(..) => 0,
        };
        (size_of::<Self>() + content) as u64
    }
}

/// A call or task that a canister is serving, from its first message to its last callback.
#[derive(Clone)]
pub struct CallContext {
    /// `None` once it is answered, and for a task.
    pub origin: Option<Origin>,
    pub caller: Principal,
    pub deadline: Option<Time>,
    pub available: u128,
    pub open_calls: usize,
    pub instructions: u64,
    pub writer: Writer,
    /// What each of its messages invalidates, by the tags that were declared for `setup`.
    pub invalidates: Invalidates,
    pub setup: Version,
}

/// A function in the canister's table, and the value to call it with. Checkpoints store it as it is.
#[derive(Clone, Copy, bincode::Encode, bincode::Decode)]
pub struct Closure {
    pub function: u64,
    pub env: u64,
}

/// What to do with the response to a call that a canister has made.
#[derive(Clone, Copy)]
pub struct Callback {
    pub context: u64,
    /// `None` for a call that the first release made, which did not keep it.
    pub callee: Option<Principal>,
    pub on_reply: Closure,
    pub on_reject: Closure,
    pub on_cleanup: Option<Closure>,
    /// `None` for an unbounded wait.
    pub deadline: Option<Time>,
}

#[derive(Clone, Copy)]
pub struct StopRequest {
    pub origin: Origin,
    pub refund: u128,
    pub deadline: Time,
}
