//! What the host holds of one build's wasmtime instance: its functions, globals and registers.

use wasmtime::{Global, Linker, Ref, Store, Table, TypedFunc, Val, format_err};

use super::stack::release_stack;
use crate::ic0::Trap;
use crate::instrument::{PROBE_MODULE, Register, handle_registers, names};
use crate::limits::DEEP_STACK;
use crate::message::Error;
use crate::module::{Export, Outline};
use crate::program::{Build, Program};
use crate::state::{Closure, Image};
use crate::system_api::{Handles, Host, linker};

const _: () = assert!(DEEP_STACK.count_ones() == 1);

#[derive(Clone, Copy)]
pub enum EntryPoint {
    Export(Export),
    Callback(Closure),
}

pub struct Exports {
    pub handles: Handles,
    instance: wasmtime::Instance,
    is_64_bit: bool,
    table: Option<Table>,
    stack_limit: i32,
    stack: Global,
    deep: Global,
    spoiled: Global,
    missing: Global,
    handle_registers: Vec<Global>,
    /// The canister's mutable globals, with their initial values.
    globals: Vec<(Global, Val)>,
    /// By [`Export`], from their first use on.
    functions: Vec<Option<TypedFunc<(), ()>>>,
}

/// What an execution has left in the registers.
pub struct Registers {
    pub fuel: i64,
    pub has_overflowed: bool,
    pub is_spoiled: bool,
}

impl Exports {
    pub fn main(store: &mut Store<Host>, program: &Program) -> Result<Self, Error> {
        let linker = linker(store.engine(), program.module.outline().heap.is_64_bit);
        Self::instantiate(store, linker, program, &program.main)
    }

    /// An instance of another build, on the memories of this one.
    pub fn guest(
        &self,
        store: &mut Store<Host>,
        program: &Program,
        build: &Build,
    ) -> Result<Self, Error> {
        let mut linker = linker(store.engine(), self.is_64_bit).clone();
        for (name, memory) in [(names::HEAP, self.handles.heap), (names::MARKS, self.handles.marks)]
        {
            linker.define(&*store, PROBE_MODULE, name, memory).map_err(Error::host_fault)?;
        }
        Self::instantiate(store, &linker, program, build)
    }

    fn instantiate(
        store: &mut Store<Host>,
        linker: &Linker<Host>,
        program: &Program,
        build: &Build,
    ) -> Result<Self, Error> {
        let instance = linker.instantiate(&mut *store, &build.code.map()?);
        let instance = instance.map_err(|error| match error.downcast_ref::<wasmtime::Trap>() {
            Some(_) => Error::invalid_module("an element segment lies outside its table"),
            None => Error::host_fault(error),
        })?;
        Self::find(store, instance, program.module.outline(), build.weights.limit())
            .ok_or_else(|| Error::host_fault("an instrumented module lacks an export"))
    }

    fn find(
        store: &mut Store<Host>,
        instance: wasmtime::Instance,
        outline: &Outline,
        stack_limit: i32,
    ) -> Option<Self> {
        let heap = instance.get_memory(&mut *store, names::HEAP)?;
        let marks = instance.get_memory(&mut *store, names::MARKS)?;
        let table = instance.get_table(&mut *store, names::TABLE);
        let mut global = |index| {
            let global = instance.get_global(&mut *store, &names::global(index))?;
            Some((global, global.get(&mut *store)))
        };
        let globals =
            outline.mutable_globals.iter().map(|index| global(*index)).collect::<Option<_>>()?;
        let handle_registers =
            handle_registers(outline).map(|index| Some(global(index)?.0)).collect::<Option<_>>()?;
        let mut register = |register: Register| Some(global(register.index(outline))?.0);
        Some(Self {
            handles: Handles {
                heap,
                marks,
                fuel: register(Register::Fuel)?,
                muted: register(Register::Muted)?,
            },
            instance,
            is_64_bit: outline.heap.is_64_bit,
            table,
            stack_limit,
            stack: register(Register::Stack)?,
            deep: register(Register::Deep)?,
            spoiled: register(Register::Spoiled)?,
            missing: register(Register::Missing)?,
            handle_registers,
            globals,
            functions: vec![None; outline.exports.functions.len()],
        })
    }

    /// Sets the globals to those of a snapshot, and the registers for a new execution.
    pub fn restore(
        &self,
        store: &mut Store<Host>,
        image: &Image,
        fuel: u64,
    ) -> wasmtime::Result<()> {
        for (position, (global, initial)) in self.globals.iter().enumerate() {
            let saved = image.globals.as_ref().map(|bits| from_bits(bits[position], initial));
            global.set(&mut *store, saved.unwrap_or(*initial))?;
        }
        self.stack.set(&mut *store, Val::I32(self.stack_limit))?;
        self.handles.fuel.set(store, Val::I64(fuel as i64))
    }

    pub fn call(&mut self, store: &mut Store<Host>, entry: EntryPoint) -> wasmtime::Result<()> {
        match entry {
            EntryPoint::Export(Export(export)) => match &mut self.functions[export] {
                Some(function) => function.call(store, ()),
                slot => {
                    let function =
                        self.instance.get_typed_func(&mut *store, &names::function(export))?;
                    slot.insert(function).call(store, ())
                }
            },
            EntryPoint::Callback(Closure { function: index, env }) => {
                let missing = || format_err!(Trap::NoCallback(index));
                let Some(Ref::Func(Some(function))) =
                    self.table.and_then(|table| table.get(&mut *store, index))
                else {
                    return Err(missing());
                };
                match self.is_64_bit {
                    true => {
                        function.typed::<u64, ()>(&*store).map_err(|_| missing())?.call(store, env)
                    }
                    false => function
                        .typed::<u32, ()>(&*store)
                        .map_err(|_| missing())?
                        .call(store, env as u32),
                }
            }
        }
    }

    /// Reads the registers after an execution, and frees the native stack if much of it was used.
    pub fn leave(&self, store: &mut Store<Host>, has_trapped: bool) -> Result<Registers, Error> {
        let has_overflowed = has_trapped && self.stack.get(&mut *store).unwrap_i32() < 0;
        // The room on the call stack has all of these bits until the stack gets deep.
        let shallow = (self.stack_limit - 1) & !(DEEP_STACK - 1);
        if has_overflowed || self.deep.get(&mut *store).unwrap_i32() & shallow != shallow {
            release_stack();
            self.deep.set(&mut *store, Val::I32(-1)).map_err(Error::host_fault)?;
        }
        Ok(Registers {
            fuel: self.handles.fuel.get(&mut *store).unwrap_i64(),
            has_overflowed,
            is_spoiled: self.spoiled.get(store).unwrap_i32() != 0,
        })
    }

    pub fn has_lacked_code(&self, store: &mut Store<Host>) -> bool {
        self.missing.get(store).unwrap_i32() != 0
    }

    /// A call that traps, or a function that is not followed, can leave a handle in a register.
    /// The next execution must not take that for one of its own.
    #[cold]
    pub fn reset_probes(&self, store: &mut Store<Host>) -> Result<(), Error> {
        let mut registers =
            self.handle_registers.iter().chain([&self.handles.muted, &self.missing]);
        registers.try_for_each(|it| it.set(&mut *store, Val::I32(0))).map_err(Error::host_fault)
    }

    /// The bits of the canister's mutable globals.
    pub fn globals<Bits: FromIterator<u128>>(&self, store: &mut Store<Host>) -> Bits {
        self.globals.iter().map(|(global, _)| to_bits(global.get(&mut *store))).collect()
    }
}

fn to_bits(value: Val) -> u128 {
    match value {
        Val::I32(value) => (value as u32).into(),
        Val::I64(value) => (value as u64).into(),
        Val::F32(bits) => bits.into(),
        Val::F64(bits) => bits.into(),
        Val::V128(bits) => bits.as_u128(),
        _ => unreachable!("a module with a mutable reference is refused"),
    }
}

fn from_bits(bits: u128, like: &Val) -> Val {
    match like {
        Val::I32(_) => Val::I32(bits as i32),
        Val::I64(_) => Val::I64(bits as i64),
        Val::F32(_) => Val::F32(bits as u32),
        Val::F64(_) => Val::F64(bits as u64),
        _ => Val::V128(bits.into()),
    }
}
