//! The log of a replica that keeps nothing. A block is gone once it has been read.

use std::collections::VecDeque;
use std::io::{Cursor, Read};

use parking_lot::{Condvar, Mutex};

use super::{Block, Checkpoint, GENESIS, Log, LogError, READ_WAIT, WriteCheckpoint, unavailable};
use crate::clock;

#[derive(Default)]
pub struct MemoryLog {
    contents: Mutex<Contents>,
    appended: Condvar,
}

#[derive(Default)]
struct Contents {
    end: u64,
    unread: VecDeque<Block>,
    genesis: Vec<u8>,
}

impl Log for MemoryLog {
    fn append(&self, body: &[u8]) -> Result<u64, LogError> {
        let contents = &mut *self.contents.lock();
        contents.end += 1;
        let block = Block { height: contents.end, time: clock::now(), body: body.to_vec() };
        contents.unread.push_back(block);
        self.appended.notify_one();
        Ok(contents.end)
    }

    fn read(&self, _: u64) -> Result<Option<Block>, LogError> {
        let mut contents = self.contents.lock();
        self.appended.wait_while_for(&mut contents, |it| it.unread.is_empty(), READ_WAIT);
        Ok(contents.unread.pop_front())
    }

    fn end(&self) -> Result<u64, LogError> {
        Ok(self.contents.lock().end)
    }

    fn checkpoints(&self) -> Result<Vec<Checkpoint>, LogError> {
        Ok(vec![Checkpoint { height: GENESIS, name: "the starting state".to_owned() }])
    }

    fn open(&self, _: &Checkpoint) -> Result<Box<dyn Read>, LogError> {
        Ok(Box::new(Cursor::new(std::mem::take(&mut self.contents.lock().genesis))))
    }

    fn store(&self, height: u64, write: WriteCheckpoint<'_>) -> Result<(), LogError> {
        if height == GENESIS {
            let mut contents = self.contents.lock();
            write(&mut contents.genesis).map_err(unavailable("keep the starting state"))?;
            contents.end = GENESIS;
        }
        Ok(())
    }

    fn trim(&self, _: u64) -> Result<(), LogError> {
        Ok(())
    }
}
