//! Starts a replica from a checkpoint.

use std::io::Read;
use std::sync::Arc;

use super::Replica;
use crate::ic::checkpoint;
use crate::ic::state::Rules;
use crate::message::{Error, bail};
use crate::protocol::Protocol;

impl Replica {
    /// Takes the state of a [checkpoint](crate::Snapshot::write_checkpoint), as a replica's first step.
    /// Bytes after the checkpoint are left unread.
    ///
    /// The replica keeps its own settings and root key. A saved cache holds for the restored state if
    /// those, and the release, are as they were.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidCheckpoint`] or [`Error::HostFault`].
    pub fn restore(&self, mut checkpoint: impl Read) -> Result<(), Error> {
        let (own, chosen) = (self.rules(), self.shared.runtime.chosen_rules);
        self.restore_with(&mut checkpoint, own.memory_limit, |stored| {
            chosen.over(Rules { tags: stored.tags, ..own })
        })
    }

    /// [`Replica::restore`] under the checkpoint's own [rules](Rules), to replay the steps that followed
    /// it. Limits that the builder has set still win, and no file raises the memory limit.
    pub fn restore_for_replay(&self, mut checkpoint: impl Read) -> Result<(), Error> {
        let (max_bytes, chosen) = (self.rules().memory_limit, self.shared.runtime.chosen_rules);
        self.restore_with(&mut checkpoint, max_bytes, |stored| {
            chosen.over(Rules { memory_limit: stored.memory_limit.min(max_bytes), ..stored })
        })
    }

    /// Call it before [`Replica::restore_for_replay`], with the public root key of the replica whose steps
    /// follow. Canisters then see that key, though certificates are still signed under this replica's.
    #[doc(hidden)]
    pub fn show_root_key(&self, public_key: &[u8]) {
        let _turn = self.shared.writer.lock();
        if self.shared.state.load().height == 0 {
            self.shared.runtime.root_key.recorded.get_or_init(|| public_key.to_vec());
        }
    }

    /// For a checkpoint of one's own log, which opens whole and as it was, whatever the builder says.
    #[doc(hidden)]
    pub fn restore_exactly(&self, mut checkpoint: impl Read) -> Result<(), Error> {
        self.restore_with(&mut checkpoint, u64::MAX, |stored| stored)
    }

    fn restore_with(
        &self,
        input: &mut dyn Read,
        max_bytes: u64,
        rules: impl FnOnce(Rules) -> Rules,
    ) -> Result<(), Error> {
        let (shared, runtime) = (&*self.shared, &self.shared.runtime);
        let _turn = shared.writer.lock();
        if shared.state.load().height != 0 {
            bail!(InvalidCheckpoint, "it must be the replica's first step");
        }
        let mut state = checkpoint::read(runtime, input, max_bytes)?;
        runtime.listeners.restore.iter().try_for_each(|listener| listener(input))?;
        state.set_rules(rules(state.rules));
        // The steps of an earlier protocol take all of their entropy from the checkpoint.
        let entropy = runtime.fresh_entropy.filter(|_| state.rules.protocol == Protocol::LATEST);
        entropy.into_iter().for_each(|entropy| state.set_entropy(entropy));
        runtime.set_memory_limit(state.rules.memory_limit);
        shared.state.store(Arc::new(state));
        shared.worker.announce_step();
        Ok(())
    }
}
