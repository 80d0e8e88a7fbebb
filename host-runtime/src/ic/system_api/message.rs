//! Reading the current message, answering it, and logging.

use super::api::{Api, Result};
use super::execution::Execution;
use crate::ic::ic0::Trap;
use crate::ic::state::nanos_or_zero;
use crate::limits::{QUERY_REPLY_BYTES, REPLY_BYTES, TEXT_BYTES};
use crate::message::{ErrorCode, Reject, Response};
use crate::text::printed;

impl Api<'_> {
    pub fn msg_reject_code(&mut self) -> Result<u64> {
        Ok(self.input().reject.as_ref().map_or(0, |reject| reject.code().number().into()))
    }

    pub fn msg_deadline(&mut self) -> Result<u64> {
        Ok(nanos_or_zero(self.input().deadline))
    }

    pub fn accept_message(&mut self) -> Result {
        match std::mem::replace(&mut self.output().accepted, true) {
            true => Err(self.misuse("the message is accepted already")),
            false => Ok(()),
        }
    }

    /// The most bytes that a response may have, if one is still due.
    fn response_limit(&mut self) -> Result<usize> {
        let execution = self.execution();
        match (execution.may_respond(), execution.input.context.is_replicated()) {
            (false, _) => Err(self.misuse("the call has been answered, or needs no answer")),
            (true, true) => Ok(REPLY_BYTES),
            (true, false) => Ok(QUERY_REPLY_BYTES),
        }
    }

    pub fn msg_reply_data_append(&mut self, src: u64, size: u64) -> Result {
        let limit = self.response_limit()?;
        let total = size.saturating_add(self.execution().reply.len() as u64);
        self.at_most(limit, "the reply", total)?;
        let (bytes, execution) = self.heap(src, size)?;
        execution.reply.extend_from_slice(bytes);
        Ok(())
    }

    pub fn msg_reply(&mut self) -> Result {
        self.response_limit()?;
        let reply = std::mem::take(&mut self.execution().reply);
        self.output().response = Some(Response(Ok(reply.into())));
        Ok(())
    }

    pub fn msg_reject(&mut self, src: u64, size: u64) -> Result {
        let limit = self.response_limit()?;
        let message = self.text((src, size), limit, "the message")?;
        self.output().response = Some(Reject::new(ErrorCode::REJECTED, message).into());
        Ok(())
    }

    /// The start of a text for people, or `None` if that is outside the memory.
    fn readable(&mut self, src: u64, size: u64) -> Result<Option<(&[u8], &mut Execution)>> {
        match self.heap(src, size.min(TEXT_BYTES as u64 + 1)) {
            Err(Trap::Misuse { .. }) => Ok(None),
            result => result.map(Some),
        }
    }

    pub fn debug_print(&mut self, src: u64, size: u64) -> Result {
        match self.readable(src, size)? {
            Some((bytes, execution)) => execution.output.log.push(|| bytes.to_vec()),
            None => self.output().log.push(|| OUTSIDE_MEMORY.into()),
        }
        Ok(())
    }

    pub fn trap(&mut self, src: u64, size: u64) -> Result {
        let message = self.readable(src, size)?.map(|(bytes, _)| printed(bytes));
        Err(Trap::Explicit(message.unwrap_or_else(|| OUTSIDE_MEMORY.to_owned())))
    }
}

const OUTSIDE_MEMORY: &str = "(the message is outside the memory)";
