//! Globals as a snapshot lists them.
//!
//! The IC lists the globals that its rewritten module exports, in the order of the exports: first the
//! module's own, then its other mutable globals, and last the IC's instruction counter.

use ic_management_canister_types::SnapshotMetadataGlobal as Global;
use wasmparser::ValType;

use crate::ic::module::Module;

/// `None` for a value that no global can have.
pub fn bits(global: &Option<Global>) -> Option<(ValType, u128)> {
    Some(match global.as_ref()? {
        Global::I32(value) => (ValType::I32, (*value as u32).into()),
        Global::I64(value) => (ValType::I64, (*value as u64).into()),
        Global::F32(value) => (ValType::F32, value.to_bits().into()),
        Global::F64(value) => (ValType::F64, value.to_bits().into()),
        Global::V128(value) => (ValType::V128, u128::try_from(&value.0).ok()?),
    })
}

/// `mutable` has the bits of the mutable globals, unless those still have their initial values.
pub fn save_globals(module: &Module, mutable: Option<&[u128]>) -> Vec<Option<Global>> {
    let save = |index: &u32| {
        let (ty, initial) = module.wasm().globals[*index as usize];
        let position = module.wasm().mutable_globals.binary_search(index).ok();
        let bits = mutable.zip(position).map_or(initial, |(values, position)| values[position]);
        match ty {
            ValType::I32 => Global::I32(bits as i32),
            ValType::I64 => Global::I64(bits as i64),
            ValType::F32 => Global::F32(f32::from_bits(bits as u32)),
            ValType::F64 => Global::F64(f64::from_bits(bits as u64)),
            _ => Global::V128(bits.into()),
        }
    };
    module.outline().saved_globals.iter().map(save).chain([Global::I64(0)]).map(Some).collect()
}

/// The bits of the mutable globals. The instruction counter may be left out, since it is not used.
pub fn restore_globals(module: &Module, saved: &[Option<Global>]) -> Result<Vec<u128>, String> {
    let own = module.outline().saved_globals.len();
    if !matches!(saved.get(own..), Some([] | [Some(Global::I64(_))])) {
        let count = saved.len();
        return Err(format!("it has {count} globals, and the module has {own} and an i64 counter"));
    }
    let mut mutable = vec![0; module.wasm().mutable_globals.len()];
    for (number, (index, global)) in (1..).zip(module.outline().saved_globals.iter().zip(saved)) {
        let (wanted, _) = module.wasm().globals[*index as usize];
        let Some((_, bits)) = bits(global).filter(|(ty, _)| *ty == wanted) else {
            return Err(format!("its global number {number} is no {wanted}, as the module's is"));
        };
        if let Ok(position) = module.wasm().mutable_globals.binary_search(index) {
            mutable[position] = bits;
        }
    }
    Ok(mutable)
}
