//! A whole state as a stream of bytes, and as a hash.
//!
//! The stream is a [`Record`] in each of its [frames]: the start, the modules, each canister and
//! then its pages, the lists, and the end.

mod additions;
mod call_records;
mod frames;
mod id;
mod read;
mod records;

use std::collections::HashSet;
use std::io::{self, Write};

use self::additions::{Addition, bulk_hashes};
use self::call_records::MessageRecord;
use self::frames::FrameWriter;
pub use self::frames::{MAGIC, read_array, read_version, unreadable};
pub use self::id::Id;
pub use self::read::read;
use self::records::{CanisterRecord, Counters, Memory, Record};
use crate::ic::state::{Backoff, Genesis, Hold, Rules, State, TagRules};
use crate::ic::step::hash_into as add;

pub fn write(genesis: &Genesis, state: &State, out: &mut dyn Write) -> io::Result<()> {
    let (mut frames, history) = (FrameWriter::new(out)?, state.history.0);
    let counters =
        Counters { entropy: genesis.mask(state.entropy, history), ..Counters::of(state) };
    frames.put(&Record::Start { genesis: genesis.version().0, history, counters })?;
    let Rules { protocol, anonymous_may_control, tags, .. } = state.rules;
    let Rules { instruction_limit, memory_limit, canister_memory_limit, .. } = state.rules;
    let limits = [instruction_limit, memory_limit, canister_memory_limit];
    frames.put(&Record::Rules { protocol: protocol as u8, limits, anonymous_may_control })?;
    let TagRules { trusts_modules, outlast_upgrades } = tags;
    frames.put(&Record::TagRules { trusts_modules, outlast_upgrades })?;

    let mut written = HashSet::new();
    for canister in state.canisters() {
        let modules = canister.codes().map(|code| &code.program.module);
        for module in modules.filter(|module| written.insert(module.sha256())) {
            frames
                .put(&Record::Module { sha256: module.sha256(), binary: module.bytes().into() })?;
        }
        let versions = [canister.version.0, canister.setup.0, canister.tag_versions.everything.0];
        frames.put(&Record::Canister(CanisterRecord::of(canister).into(), versions))?;
        for (memory, pages) in [
            (Memory::Heap, &canister.image.heap),
            (Memory::Stable, &canister.image.stable.pages),
            (Memory::TagVersions, &canister.tag_versions.slots),
        ] {
            pages.try_for_each(|index, page| {
                frames.put(&Record::Page { memory, index: index.0 as u64, bytes: page.to_vec() })
            })?;
        }
        for addition in Addition::all_of(canister) {
            frames.put(&Record::Addition(addition))?;
        }
        Addition::write_bulk(canister, |addition| frames.put(&Record::Addition(addition)))?;
    }
    for (name, version) in &state.tags {
        frames.put(&Record::Tag { name: name.to_vec(), version: version.0 })?;
    }
    lists(state).try_for_each(|record| frames.put(&record))?;
    frames.put(&Record::End)?;
    out.flush()
}

fn lists(state: &State) -> impl Iterator<Item = Record> {
    let backlog = state.backlog.iter().map(|message| Record::Message(MessageRecord::of(message)));
    let holds = state.holds.iter().flat_map(|(id, Hold { held, waiting })| {
        let hold = Record::Hold {
            canister: Id(*id),
            message: MessageRecord::of(&held.message),
            serial: held.serial,
            time: held.time.0,
            open_calls: held.open_calls as u64,
        };
        let waiting = waiting.iter().map(|it| Record::Waiting(Id(*id), MessageRecord::of(it)));
        std::iter::once(hold).chain(waiting)
    });
    let backoffs = state.backoffs.iter().map(|(id, Backoff { until, strikes })| Record::Backoff {
        canister: Id(*id),
        until: until.0,
        strikes: *strikes,
    });
    let chosen_ids = state.chosen_ids.iter().map(|id| Record::ChosenId(Id(*id)));
    let next_round = state.next_round.iter().map(|it| Record::NextRound(MessageRecord::of(it)));
    backlog.chain(chosen_ids).chain(holds).chain(backoffs).chain(next_round)
}

/// Leaves out the cache's versions, which differ between releases that agree on all else.
pub fn hash(state: &State) -> [u8; 32] {
    let hasher = &mut blake3::Hasher::new_derive_key("replica state 1");
    add(hasher, (Counters::of(state), state.canisters().len()));
    for canister in state.canisters() {
        let memories = [&canister.image.heap, &canister.image.stable.pages];
        add(hasher, (CanisterRecord::of(canister), memories.map(|it| *it.hash().as_bytes())));
        Addition::all_of(canister).into_iter().for_each(|it| add(hasher, Record::Addition(it)));
        bulk_hashes(canister).into_iter().for_each(|hash| add(hasher, hash));
    }
    lists(state).for_each(|record| add(hasher, record));
    hasher.finalize().into()
}
