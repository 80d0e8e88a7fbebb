//! Taking, loading, listing and deleting the snapshots of a canister.

use std::sync::Arc;

use candid::{Principal, Reserved};
use ic_management_canister_types::{
    CanisterTimer, ChangeDetails, DeleteCanisterSnapshotArgs, LoadCanisterSnapshotArgs,
    LoadSnapshotRecord, OnLowWasmMemoryHookStatus as HookStatus, Snapshot as Summary,
    SnapshotSource, TakeCanisterSnapshotArgs,
};

use super::updates::author;
use super::{BYTE_COST, refusal};
use crate::engine::memory::PAGE_BYTES;
use crate::ic::canister_snapshot::{Metadata, SavedMemory, save_globals};
use crate::ic::state::{Canister, CanisterSnapshot, Code, Image, Request, time_or_none};
use crate::ic::step::Step;
use crate::limits::{PAGE_COST, SNAPSHOTS};
use crate::message::{Error, ErrorCode, NO_ARGUMENTS, refuse};

/// As on the IC, a snapshot's id is a number of this many bytes, and then the id of its canister.
const NUMBER_BYTES: usize = 8;

fn summary(id: &[u8], snapshot: &CanisterSnapshot) -> Summary {
    let taken_at_timestamp = snapshot.memory.metadata.taken_at_timestamp;
    Summary { id: id.to_vec(), taken_at_timestamp, total_size: snapshot.total_size() }
}

fn owner(snapshot_id: &[u8]) -> Result<Principal, Error> {
    let owner = snapshot_id.get(NUMBER_BYTES..).and_then(|id| Principal::try_from_slice(id).ok());
    owner.ok_or_else(|| {
        refusal(ErrorCode::INVALID_MANAGEMENT_PAYLOAD, "The snapshot id is malformed")
    })
}

/// Gives a canister a saved memory. As on the IC, only a snapshot that came from elsewhere also sets
/// the timer and the hook for low memory.
pub fn load_memory(
    canister: &mut Canister,
    saved: &SavedMemory,
    image: Image,
    is_from_elsewhere: bool,
) {
    canister.image = image;
    canister.certified_data = saved.metadata.certified_data.as_slice().into();
    if !is_from_elsewhere {
        return;
    }
    match saved.metadata.global_timer {
        Some(CanisterTimer::Active(nanos)) => canister.timer = time_or_none(nanos),
        Some(CanisterTimer::Inactive) => canister.timer = None,
        None => {}
    }
    if let Some(status) = &saved.metadata.on_low_wasm_memory_hook_status {
        canister.knows_memory_is_low = matches!(status, HookStatus::Executed);
    }
}

impl Step<'_> {
    pub(super) fn snapshot(
        &self,
        canister: Principal,
        id: &[u8],
    ) -> Result<&CanisterSnapshot, Error> {
        if owner(id)? != canister {
            refuse!(REJECTED, "The snapshot does not belong to canister {canister}");
        }
        match self.state.get(canister).and_then(|canister| canister.snapshots.get(id)) {
            Some(snapshot) => Ok(snapshot),
            None => refuse!(SNAPSHOT_NOT_FOUND, "Canister {canister} has no such snapshot"),
        }
    }

    pub(super) fn add_snapshot(
        &mut self,
        canister: Principal,
        snapshot: CanisterSnapshot,
        replaces: Option<Vec<u8>>,
    ) -> Result<Summary, Error> {
        let freed = match &replaces {
            Some(old) => self.snapshot(canister, old)?.memory_bytes(),
            None if self.state.find(canister)?.snapshots.len() < SNAPSHOTS => 0,
            None => {
                refuse!(
                    REJECTED,
                    "Canister {canister} has {SNAPSHOTS} snapshots, which is the limit; replace or delete one"
                );
            }
        };
        self.require_room(canister, snapshot.memory_bytes().saturating_sub(freed))?;
        let id = [&self.new_serial().to_be_bytes(), canister.as_slice()].concat();
        let summary = summary(&id, &snapshot);
        self.state.edit(canister, |canister| {
            let snapshots = Arc::make_mut(&mut canister.snapshots);
            snapshots.retain(|id, _| Some(id) != replaces.as_ref());
            snapshots.insert(id, snapshot);
        });
        Ok(summary)
    }

    pub(super) fn take_snapshot(
        &mut self,
        request: &Request,
        args: TakeCanisterSnapshotArgs,
    ) -> Result<Summary, Error> {
        let id = args.canister_id;
        let canister = self.state.find(id)?;
        let Some(code) = &canister.code else {
            refuse!(REJECTED, "Canister {id} has no module to take a snapshot of");
        };
        let (module, image) = (&code.program.module, &canister.image);
        let metadata = Metadata {
            source: Some(SnapshotSource::TakenFromCanister(Reserved)),
            taken_at_timestamp: self.state.time.0,
            wasm_module_size: module.bytes().len() as u64,
            globals: save_globals(module, image.globals.as_deref()),
            wasm_memory_size: image.heap_bytes,
            stable_memory_size: image.stable.bytes(),
            wasm_chunk_store: Vec::new(),
            canister_version: canister.visible_version,
            certified_data: canister.certified_data.to_vec(),
            global_timer: Some(
                canister.timer.map_or(CanisterTimer::Inactive, |it| CanisterTimer::Active(it.0)),
            ),
            on_low_wasm_memory_hook_status: Some(
                match (canister.is_low_on_memory(), canister.knows_memory_is_low) {
                    (false, _) => HookStatus::ConditionNotSatisfied,
                    (true, false) => HookStatus::Ready,
                    (true, true) => HookStatus::Executed,
                },
            ),
        };
        let (heap, stable) = (image.heap.clone(), image.stable.pages.clone());
        let memory = SavedMemory { metadata, heap, stable };
        let snapshot = CanisterSnapshot::new(memory, Some(code.clone()), canister.chunks.clone());
        let summary = self.add_snapshot(id, snapshot, args.replace_snapshot)?;
        if args.uninstall_code == Some(true) {
            self.uninstall_for(request, id)?;
        }
        Ok(summary)
    }

    pub(super) fn load_snapshot(
        &mut self,
        request: &Request,
        args: LoadCanisterSnapshotArgs,
    ) -> Result<(), Error> {
        let (id, owner) = (args.canister_id, owner(&args.snapshot_id)?);
        let controls = |it: &Arc<Canister>| {
            self.state.rules.is_among(&it.settings.controllers, request.caller)
        };
        if !self.state.get(owner).is_none_or(controls) {
            refuse!(REJECTED, "Only a controller of canister {owner} may load its snapshots");
        }
        let snapshot = self.snapshot(owner, &args.snapshot_id)?.clone();
        let CanisterSnapshot { memory, chunks, .. } = &snapshot;
        let code = snapshot.code.clone().map_or_else(|| self.uploaded_code(id, &snapshot), Ok)?;
        let image = Image::from_saved(memory, &code.program.module)?;

        let mut loaded = Canister::clone(self.state.find(id)?);
        let (old_bytes, old_code) = (loaded.memory_bytes(), loaded.code.clone());
        load_memory(&mut loaded, memory, image, snapshot.code.is_none());
        (loaded.code, loaded.chunks) = (Some(code.clone()), Arc::clone(chunks));
        loaded.timestamps.installed = self.timestamp();
        self.require_room(id, loaded.memory_bytes().saturating_sub(old_bytes))?;
        self.runtime.pool.warm(id, &code.program)?;
        // The next execution has to copy the heap in.
        self.queue.charge(memory.heap.resident_bytes() / PAGE_BYTES as u64 * PAGE_COST);
        self.reconfigure(id, |canister| *canister = loaded);
        self.warn_of_lost_tags(id, old_code.as_ref());

        let load = LoadSnapshotRecord {
            from_canister_id: (owner != id).then_some(owner),
            snapshot_id: args.snapshot_id,
            canister_version: memory.metadata.canister_version,
            taken_at_timestamp: memory.metadata.taken_at_timestamp,
            source: match snapshot.code {
                Some(_) => SnapshotSource::TakenFromCanister(Reserved),
                None => SnapshotSource::MetadataUpload(Reserved),
            },
        };
        self.record_change(id, author(request), ChangeDetails::LoadSnapshot(load));
        Ok(())
    }

    fn uploaded_code(&mut self, id: Principal, snapshot: &CanisterSnapshot) -> Result<Code, Error> {
        let mut bytes = vec![0; snapshot.memory.metadata.wasm_module_size as usize];
        snapshot.uploaded_module.read(0, &mut bytes);
        self.queue.charge(bytes.len() as u64 * BYTE_COST);
        let module = self.check_module(id, &bytes)?;
        Ok(Code { program: self.program_of(&module)?, tags: None, init_arg: NO_ARGUMENTS.into() })
    }

    pub(super) fn list_snapshots(&self, canister: Principal) -> Result<Vec<Summary>, Error> {
        Ok(self.state.find(canister)?.snapshots.iter().map(|(id, it)| summary(id, it)).collect())
    }

    pub(super) fn delete_snapshot(
        &mut self,
        args: DeleteCanisterSnapshotArgs,
    ) -> Result<(), Error> {
        let DeleteCanisterSnapshotArgs { canister_id, snapshot_id } = args;
        self.snapshot(canister_id, &snapshot_id)?;
        self.state.edit(canister_id, |it| Arc::make_mut(&mut it.snapshots).remove(&snapshot_id));
        Ok(())
    }
}
