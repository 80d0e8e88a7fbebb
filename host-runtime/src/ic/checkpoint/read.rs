//! From records back to a state. A checksum does not prove who wrote it, so each record is checked
//! for what the rest of the host relies on.

use std::collections::HashMap;
use std::io::Read;
use std::sync::Arc;

use replica_cache::{Time, Version};

use super::frames::FrameReader;
use super::records::{CanisterRecord, CodeRecord, Memory, Record};
use crate::engine::memory::{PAGE_BYTES, Pages, StableMemory};
use crate::ic::module::Module;
use crate::ic::program::Program;
use crate::ic::runtime::Runtime;
use crate::ic::state::{
    Backoff, Canister, Code, HeldMessage, Hold, Image, Rules, State, Status, StopRequest, TagRules,
    Timestamps, time_or_none,
};
use crate::ic::tags::{DeclaredTags, TagVersions};
use crate::limits::{self, WASM_PAGE};
use crate::message::{Error, bail};
use crate::protocol::Protocol;

/// No run counts this far, and one that starts below it cannot overflow.
pub const MAX_COUNTER: u64 = 1 << 62;

/// The state has the rules that it was stored with. Formats 1 and 2 have no limits, and get the defaults.
pub fn read(runtime: &Runtime, input: &mut dyn Read, max_bytes: u64) -> Result<State, Error> {
    read_records(runtime, input, max_bytes).map_err(|error| match error {
        Error::HostFault(_) | Error::InvalidCheckpoint(_) => error,
        error => Error::InvalidCheckpoint(error.to_string()),
    })
}

pub fn require(holds: bool, flaw: &str) -> Result<(), Error> {
    if holds { Ok(()) } else { Err(malformed(flaw)) }
}

pub fn malformed(flaw: &str) -> Error {
    Error::InvalidCheckpoint(format!("it is malformed: {flaw}"))
}

struct Restorer<'a> {
    runtime: &'a Runtime,
    /// This replica's own genesis, if the writer had another.
    new_genesis: Option<Version>,
    programs: HashMap<[u8; 32], Arc<Program>>,
}

fn read_records(runtime: &Runtime, input: &mut dyn Read, max_bytes: u64) -> Result<State, Error> {
    let mut frames = FrameReader::new(input).map_err(Error::InvalidCheckpoint)?;
    let version = frames.version;
    let numbered = |number| Protocol::numbered(number).ok_or_else(|| malformed("its protocol"));
    let mut next = || frames.next().map_err(Error::InvalidCheckpoint);
    let Record::Start { genesis, history, counters } = next()? else {
        return Err(malformed("it has no start"));
    };
    let highest = counters.height.max(counters.next_serial).max(counters.next_canister_index);
    require(highest < MAX_COUNTER, "a counter is too high")?;

    let mut state = State::new(&runtime.genesis);
    // Canisters can see that key, so a state under it has versions of its own.
    let recorded_key = runtime.root_key.recorded.get();
    let own = recorded_key
        .map_or(state.history, |key| Version(blake3::keyed_hash(&state.history.0, key).into()));
    let new_genesis = Some(own).filter(|own| own.0 != genesis);
    let mut restorer = Restorer { runtime, new_genesis, programs: HashMap::new() };
    state.history = restorer.version(history);
    (state.time, state.height) = (Time(counters.time), counters.height);
    state.next_canister_index = state.next_canister_index.max(counters.next_canister_index);
    state.next_serial = counters.next_serial;
    state.entropy = counters.entropy;
    match version {
        1 | 2 => state.rules.protocol = numbered(version as u8)?,
        _ => state.entropy = runtime.genesis.mask(counters.entropy, history),
    }

    let mut latest = None;
    loop {
        match next()? {
            Record::Module { sha256, binary } => {
                let program = runtime.compile(&Module::from_binary(binary, sha256)?)?;
                restorer.programs.insert(sha256, program);
            }
            Record::Canister(record, versions) => {
                require(state.canisters().len() < limits::CANISTERS, "too many canisters")?;
                latest = Some(record.id.0);
                state.put(restorer.canister(*record, versions)?);
            }
            Record::Page { memory, index, bytes } => {
                let put = |canister: &mut Canister| put_page(canister, memory, index, &bytes);
                let result = latest.and_then(|id| state.edit(id, put));
                result.unwrap_or_else(|| Err(malformed("a page has no canister")))?;
            }
            Record::Addition(addition) => {
                let restore = |it: &mut Canister| addition.restore(it, |code| restorer.code(code));
                let result = latest.and_then(|id| state.edit(id, restore));
                result.unwrap_or_else(|| Err(malformed("a record has no canister")))?;
            }
            Record::Tag { name, version } => {
                state.tags.insert_mut(name.into(), restorer.version(version));
            }
            Record::Message(record) => {
                Arc::make_mut(&mut state.backlog).push_back(record.restore()?)
            }
            Record::Hold { canister, message, serial, time, open_calls } => {
                require(state.get(canister.0).is_some(), "a held canister is missing")?;
                let (message, time, open_calls) =
                    (message.restore()?, Time(time), open_calls as usize);
                let held = Arc::new(HeldMessage { message, serial, time, open_calls });
                state.holds.insert_mut(canister.0, Hold { held, waiting: Arc::default() });
            }
            Record::Waiting(id, record) => {
                let hold =
                    state.holds.get_mut(&id.0).ok_or_else(|| malformed("a hold is missing"))?;
                Arc::make_mut(&mut hold.waiting).push_back(record.restore()?);
            }
            Record::Backoff { canister, until, strikes } => {
                state.backoffs.insert_mut(canister.0, Backoff { until: Time(until), strikes });
            }
            Record::TagRules { trusts_modules, outlast_upgrades } => {
                state.rules.tags = TagRules { trusts_modules, outlast_upgrades };
            }
            Record::Rules { protocol, limits, anonymous_may_control } => {
                let [instruction_limit, memory_limit, canister_memory_limit] = limits;
                state.rules = Rules {
                    protocol: numbered(protocol)?,
                    instruction_limit,
                    memory_limit,
                    canister_memory_limit,
                    anonymous_may_control,
                    tags: state.rules.tags,
                };
            }
            Record::NextRound(record) => {
                Arc::make_mut(&mut state.next_round).push_back(record.restore()?)
            }
            Record::ChosenId(id) => state.chosen_ids.insert_mut(id.0),
            Record::Start { .. } => return Err(malformed("it starts twice")),
            Record::End => return Ok(state),
        }
        if state.usage().bytes > max_bytes {
            bail!(
                InvalidCheckpoint,
                "its canisters hold more than the memory limit of {max_bytes} bytes"
            );
        }
    }
}

fn put_page(
    canister: &mut Canister,
    memory: Memory,
    index: u64,
    bytes: &[u8],
) -> Result<(), Error> {
    let image = &mut canister.image;
    let (size, pages) = match memory {
        Memory::Heap => (image.heap_bytes, &mut image.heap),
        Memory::Stable => (image.stable.bytes(), &mut image.stable.pages),
        Memory::TagVersions => (TagVersions::BYTES, &mut canister.tag_versions.slots),
    };
    let fits = bytes.len() == PAGE_BYTES && index < size / PAGE_BYTES as u64;
    require(fits, "a page lies outside its memory")?;
    pages.write(index * PAGE_BYTES as u64, bytes);
    Ok(())
}

impl Restorer<'_> {
    /// Under another release or other settings, the same state may give other answers. So it gets
    /// other versions.
    fn version(&self, stored: [u8; 32]) -> Version {
        Version(self.new_genesis.map_or(stored, |own| blake3::keyed_hash(&own.0, &stored).into()))
    }

    fn code(&self, record: CodeRecord) -> Result<Code, Error> {
        let CodeRecord { sha256, tags, init_arg } = record;
        let program = self.programs.get(&sha256).ok_or_else(|| malformed("a module is missing"))?;
        let bind = |text: Arc<str>| {
            Ok::<_, Error>(DeclaredTags::from_toml(&text)?.bind(&program.module, &init_arg)?.0)
        };
        Ok(Code { program: Arc::clone(program), tags: tags.map(bind).transpose()?, init_arg })
    }

    fn canister(&self, record: CanisterRecord, versions: [[u8; 32]; 3]) -> Result<Canister, Error> {
        let CanisterRecord { id, heap_bytes, globals, stable_size, contexts, callbacks, .. } =
            record;
        let code = record.code.map(|code| self.code(code)).transpose()?;
        let (heap_sizes, global_count) = code.as_ref().map_or((0..=0, 0), |code| {
            let wasm = code.program.module.wasm();
            (wasm.heap.initial_bytes..=wasm.heap.max_bytes, wasm.mutable_globals.len())
        });
        require(heap_sizes.contains(&heap_bytes) && heap_bytes % WASM_PAGE == 0, "a heap's size")?;
        require(globals.as_ref().is_none_or(|it| it.len() == global_count), "a list of globals")?;
        require(stable_size <= limits::STABLE_BYTES / WASM_PAGE, "a stable memory's size")?;
        require(callbacks.len() <= limits::OPEN_CALLS, "too many open calls")?;
        require(record.certified_data.len() <= limits::CERTIFIED_DATA_BYTES, "certified data")?;
        require(record.visible_version < MAX_COUNTER, "a counter is too high")?;
        let settings = record.settings.restore();
        settings.check()?;
        if let Some(code) = &code {
            self.runtime.pool.warm(id.0, &code.program)?;
        }

        let [version, setup, tags] = versions.map(|stored| self.version(stored));
        let status =
            [Status::Running, Status::Stopping, Status::Stopped].get(record.status as usize);
        let open_calls = |serial| callbacks.values().filter(|it| it.context == serial).count();
        let stop_requests = record.stop_requests.into_iter().map(|(origin, refund, deadline)| {
            StopRequest { origin: origin.restore(), refund, deadline: Time(deadline) }
        });
        // No `..`, so that a new field cannot be left out. What format 1 lacks is an `Addition`.
        Ok(Canister {
            id: id.0,
            founder: id.0,
            timestamps: Timestamps::default(),
            version,
            setup,
            tag_versions: TagVersions::new(tags),
            visible_version: record.visible_version,
            balance: record.balance,
            status: *status.ok_or_else(|| malformed("a status"))?,
            settings: settings.into(),
            code,
            image: Image {
                heap_bytes,
                globals,
                stable: StableMemory { pages: Pages::default(), size: stable_size },
                heap: Pages::default(),
            },
            certified_data: record.certified_data,
            timer: time_or_none(record.timer),
            history: Arc::default(),
            log: Arc::default(),
            chunks: Arc::default(),
            snapshots: Arc::default(),
            knows_memory_is_low: record.knows_memory_is_low,
            contexts: (contexts.into_iter())
                .map(|(serial, context)| (serial, context.restore(open_calls(serial), setup)))
                .collect(),
            callbacks: callbacks.iter().map(|(serial, it)| (*serial, it.restore())).collect(),
            stop_requests: Arc::new(stop_requests.collect()),
        })
    }
}
