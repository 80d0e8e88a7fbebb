//! The records of calls that are under way.

use std::sync::Arc;

use bincode::{Decode, Encode};
use replica_cache::{Persist, Version};

use super::id::Id;
use super::read::malformed;
use crate::ic::state::{
    CallContext, Callback, Closure, Message, Origin, Request, Task, nanos_or_zero, time_or_none,
};
use crate::ic::tags::Invalidates;
use crate::message::{Error, Response, Writer};

#[derive(Encode, Decode)]
pub enum OriginRecord {
    Ingress(u64),
    Canister { id: Id, callback: u64 },
}

impl OriginRecord {
    pub fn of(origin: Origin) -> Self {
        match origin {
            Origin::Ingress(height) => Self::Ingress(height),
            Origin::Canister { id, callback } => Self::Canister { id: Id(id), callback },
        }
    }

    pub fn restore(self) -> Origin {
        match self {
            Self::Ingress(height) => Origin::Ingress(height),
            Self::Canister { id, callback } => Origin::Canister { id: id.0, callback },
        }
    }
}

#[derive(Encode, Decode)]
pub struct ContextRecord {
    origin: Option<OriginRecord>,
    caller: Id,
    deadline: u64,
    available: u128,
    instructions: u64,
    writer: WriterRecord,
    /// `None` for everything.
    invalidates: Option<Arc<[String]>>,
}

#[derive(Encode, Decode)]
enum WriterRecord {
    Method(Arc<str>),
    Timer,
    Heartbeat,
    System,
}

impl ContextRecord {
    pub fn of(context: &CallContext, setup: Version) -> Self {
        Self {
            origin: context.origin.map(OriginRecord::of),
            caller: Id(context.caller),
            deadline: nanos_or_zero(context.deadline),
            available: context.available,
            instructions: context.instructions,
            writer: match &context.writer {
                Writer::Method(name) => WriterRecord::Method(Arc::clone(name)),
                Writer::Timer => WriterRecord::Timer,
                Writer::Heartbeat => WriterRecord::Heartbeat,
                Writer::System => WriterRecord::System,
            },
            invalidates: match &context.invalidates {
                Invalidates::Tags(tags) if context.setup == setup => Some(Arc::clone(tags)),
                _ => None,
            },
        }
    }

    pub fn restore(self, open_calls: usize, setup: Version) -> CallContext {
        CallContext {
            origin: self.origin.map(OriginRecord::restore),
            caller: self.caller.0,
            deadline: time_or_none(self.deadline),
            available: self.available,
            open_calls,
            instructions: self.instructions,
            writer: match self.writer {
                WriterRecord::Method(name) => Writer::Method(name),
                WriterRecord::Timer => Writer::Timer,
                WriterRecord::Heartbeat => Writer::Heartbeat,
                WriterRecord::System => Writer::System,
            },
            invalidates: self.invalidates.map_or(Invalidates::Everything, Invalidates::Tags),
            setup,
        }
    }
}

#[derive(Encode, Decode)]
pub struct CallbackRecord {
    pub context: u64,
    on_reply: Closure,
    on_reject: Closure,
    on_cleanup: Option<Closure>,
    deadline: u64,
}

impl CallbackRecord {
    pub fn of(callback: &Callback) -> Self {
        let Callback { context, on_reply, on_reject, on_cleanup, deadline, .. } = *callback;
        Self { context, on_reply, on_reject, on_cleanup, deadline: nanos_or_zero(deadline) }
    }

    pub fn restore(&self) -> Callback {
        let Self { context, on_reply, on_reject, on_cleanup, deadline } = *self;
        let deadline = time_or_none(deadline);
        Callback { context, callee: None, on_reply, on_reject, on_cleanup, deadline }
    }
}

#[derive(Encode, Decode)]
pub enum MessageRecord {
    Request {
        origin: OriginRecord,
        caller: Id,
        callee: Id,
        method: Arc<str>,
        arg: Arc<[u8]>,
        cycles: u128,
        deadline: u64,
    },
    Response {
        to: Id,
        callback: u64,
        response: Vec<u8>,
        refund: u128,
    },
    Heartbeat(Id),
    Timer(Id),
    LowMemory(Id),
}

impl MessageRecord {
    pub fn of(message: &Message) -> Self {
        match message.clone() {
            Message::Request(Request { origin, caller, callee, method, arg, cycles, deadline }) => {
                let (origin, caller, callee) = (OriginRecord::of(origin), Id(caller), Id(callee));
                let deadline = nanos_or_zero(deadline);
                Self::Request { origin, caller, callee, method, arg, cycles, deadline }
            }
            Message::Response { to, callback, response, refund } => {
                let response = response.to_bytes_without_error_code();
                Self::Response { to: Id(to), callback, response, refund }
            }
            Message::Task(id, Task::Heartbeat) => Self::Heartbeat(Id(id)),
            Message::Task(id, Task::Timer) => Self::Timer(Id(id)),
            Message::Task(id, Task::LowMemory) => Self::LowMemory(Id(id)),
        }
    }

    pub fn restore(self) -> Result<Message, Error> {
        Ok(match self {
            Self::Request { origin, caller, callee, method, arg, cycles, deadline } => {
                let (origin, caller, callee) = (origin.restore(), caller.0, callee.0);
                let deadline = time_or_none(deadline);
                Message::Request(Request { origin, caller, callee, method, arg, cycles, deadline })
            }
            Self::Response { to, callback, response, refund } => {
                let response =
                    Response::from_bytes(response).ok_or_else(|| malformed("a response"))?.into();
                Message::Response { to: to.0, callback, response, refund }
            }
            Self::Heartbeat(id) => Message::Task(id.0, Task::Heartbeat),
            Self::Timer(id) => Message::Task(id.0, Task::Timer),
            Self::LowMemory(id) => Message::Task(id.0, Task::LowMemory),
        })
    }
}
