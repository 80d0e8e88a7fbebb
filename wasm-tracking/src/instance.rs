//! What a host holds of an instance of a rewritten module: its memories, globals and registers.

use wasmtime::{AsContextMut, Func, Global, Linker, Memory, Store, Table, Val};

use crate::following::{Pin, Ranges, Tracker};
use crate::instrument::{PROBE_MODULE, Register, handle_registers, names, read_log};
use crate::marks::{self, ENTERED_OFFSET, LOG_BYTES, LOG_OFFSET};
use crate::module::Module;
use crate::scratch::{Allocator, Footprint, Obstacle, Scratch};

/// The weight of the frames on a deep stack. It must be a power of two.
const DEEP_STACK: i32 = 1 << 18;

/// An instance of a [rewritten](crate::instrument) module. For each execution, [`restore`](Self::restore) it,
/// [`attach`](Self::attach) a tracker, call its functions, and [`finish`](Self::finish).
pub struct Instance {
    /// The module's own memory.
    pub heap: Memory,
    /// The [map of dirty pages](crate::marks).
    pub marks: Memory,
    /// The instructions that are left, as an `i64`. An import may take its own price from them.
    pub fuel: Global,
    /// The module's first table.
    pub table: Option<Table>,
    instance: wasmtime::Instance,
    function_count: usize,
    stack_limit: i32,
    stack: Global,
    deep: Global,
    spoiled: Global,
    muted: Global,
    missing: Global,
    logged: Global,
    allocated: Global,
    handle_registers: Vec<Global>,
    /// The module's mutable globals, with their initial values.
    globals: Vec<(Global, Val)>,
}

/// How an execution has ended.
#[non_exhaustive]
pub struct Ending {
    /// The instructions that are left. If that is negative it has run out, even if it has not trapped.
    pub fuel: i64,
    /// Whether it has trapped since its frames weighed too much.
    pub has_overflowed: bool,
    /// Whether its frames have weighed 2<sup>18</sup> at some time, so that much native stack was used.
    pub was_deep: bool,
    /// Whether it has changed a table or a segment, which only a new instance undoes.
    pub is_spoiled: bool,
    /// Whether it stopped at a function that a shadow build has no code for. It then counts for nothing.
    pub has_lacked_code: bool,
    /// When it would have gone the same way.
    pub ranges: Ranges,
    /// In a traced execution, the last pin that narrowed the range of times.
    pub pin: Option<Pin>,
}

impl Instance {
    /// `None` unless `instance` is of a rewriting of `module`. Its frames may weigh `stack_limit` together.
    pub fn new<T>(
        store: &mut Store<T>,
        instance: wasmtime::Instance,
        module: &Module,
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
            module.mutable_globals.iter().map(|index| global(*index)).collect::<Option<_>>()?;
        let handle_registers =
            handle_registers(module).map(|index| Some(global(index)?.0)).collect::<Option<_>>()?;
        let mut register = |register: Register| Some(global(register.index(module))?.0);
        Some(Self {
            heap,
            marks,
            fuel: register(Register::Fuel)?,
            table,
            instance,
            function_count: module.shapes.len(),
            stack_limit,
            stack: register(Register::Stack)?,
            deep: register(Register::Deep)?,
            spoiled: register(Register::Spoiled)?,
            muted: register(Register::Muted)?,
            missing: register(Register::Missing)?,
            logged: register(Register::Logged)?,
            allocated: register(Register::Allocated)?,
            handle_registers,
            globals,
        })
    }

    /// Defines the imports of a build that [runs on these memories](crate::Options::imports_memories).
    pub fn lend_memories<T>(
        &self,
        store: &Store<T>,
        linker: &mut Linker<T>,
    ) -> wasmtime::Result<()> {
        linker.define(store, PROBE_MODULE, names::HEAP, self.heap)?;
        linker.define(store, PROBE_MODULE, names::MARKS, self.marks).map(drop)
    }

    /// The function at this position in [`Module::exports`].
    pub fn function<T>(&self, store: &mut Store<T>, export: usize) -> Option<Func> {
        self.instance.get_func(store, &names::function(export))
    }

    /// Prepares an execution. With no `globals`, they get their initial values.
    pub fn restore<T>(
        &self,
        store: &mut Store<T>,
        globals: Option<&[u128]>,
        fuel: u64,
    ) -> wasmtime::Result<()> {
        for (position, (global, initial)) in self.globals.iter().enumerate() {
            let saved = globals.map(|bits| from_bits(bits[position], initial));
            global.set(&mut *store, saved.unwrap_or(*initial))?;
        }
        self.stack.set(&mut *store, Val::I32(self.stack_limit))?;
        self.fuel.set(store, Val::I64(fuel.try_into().unwrap_or(i64::MAX)))
    }

    /// Gives the execution its tracker, which must then be in the store.
    #[inline]
    pub fn attach(&self, tracker: &mut Tracker) {
        tracker.instance = Some((self.marks, self.muted));
    }

    /// Ends it. `keeps_memory` says whether anything will read what it has left in the memory.
    pub fn finish<T: AsMut<Tracker>>(
        &self,
        store: &mut Store<T>,
        has_trapped: bool,
        keeps_memory: bool,
    ) -> wasmtime::Result<Ending> {
        let (ranges, pin) = Tracker::finish(store.as_context_mut(), keeps_memory && !has_trapped);
        let mut get = |register: Global| register.get(&mut *store).unwrap_i32();
        let has_overflowed = has_trapped && get(self.stack) < 0;
        // The room on the call stack has all of these bits until the stack gets deep.
        let shallow = (self.stack_limit - 1) & !(DEEP_STACK - 1);
        let was_deep = has_overflowed || get(self.deep) & shallow != shallow;
        let is_spoiled = get(self.spoiled) != 0;
        let has_lacked_code = has_trapped && get(self.missing) != 0;
        if was_deep {
            self.deep.set(&mut *store, Val::I32(-1))?;
        }
        // A call that traps can leave a handle in a register.
        if has_trapped || ranges.has_given_up() {
            for register in self.handle_registers.iter().chain([&self.muted, &self.missing]) {
                register.set(&mut *store, Val::I32(0))?;
            }
        }
        let fuel = self.fuel.get(store).unwrap_i64();
        Ok(Ending { fuel, has_overflowed, was_deep, is_spoiled, has_lacked_code, ranges, pin })
    }

    /// Makes this a scratch execution, after [`restore`](Self::restore). The instance must be of a
    /// [scratch build](crate::Probes::Scratch). Each of `fixed` is an address, and the bytes to put there.
    pub fn enter_scratch<T>(
        &self,
        store: &mut Store<T>,
        module: &Module,
        scratch: &Scratch,
        fixed: &[(u64, Vec<u8>)],
    ) -> wasmtime::Result<()> {
        for (address, bytes) in fixed {
            self.heap.write(&mut *store, *address as usize, bytes)?;
            marks::mark(
                self.marks.data_mut(&mut *store),
                *address as usize..*address as usize + bytes.len(),
            );
        }

        let (stack_pointer, like) = self.global(module, scratch.stack_pointer);
        stack_pointer.set(&mut *store, from_bits(scratch.middle().into(), like))?;
        let (end_of_heap, skew) = self.end_of_heap(module, scratch);
        end_of_heap.set(&mut *store, Val::I32(scratch.middle() as i32 - skew))?;
        self.logged.set(store, Val::I32(0))
    }

    /// Call it after a scratch execution, before its marks are drained. Unless that has trapped, adds
    /// what the module's own code has read to `footprint`.
    pub fn leave_scratch<T>(
        &self,
        store: &mut Store<T>,
        module: &Module,
        scratch: &Scratch,
        footprint: Option<&mut Footprint>,
    ) -> Result<(), Obstacle> {
        let registers = [self.logged, self.end_of_heap(module, scratch).0];
        let [logged, end_of_heap] =
            registers.map(|it| it.get(&mut *store).unwrap_i32() as u32 as usize);
        // The allocator has written a header past its last block.
        let (marks, used) = (self.marks.data_mut(store), end_of_heap + 16);
        marks::mark(marks, scratch.middle() as usize..used.min(scratch.end as usize));
        if used > scratch.end as usize {
            return Err(Obstacle::ScratchFull);
        } else if logged == LOG_BYTES {
            return Err(Obstacle::TooManyReads);
        }
        footprint
            .into_iter()
            .for_each(|footprint| read_log(&marks[LOG_OFFSET..][..logged], footprint));
        Ok(())
    }

    /// The global with the end of the scratch heap, and by how much it is less than that.
    fn end_of_heap(&self, module: &Module, scratch: &Scratch) -> (Global, i32) {
        match scratch.allocator {
            Allocator::MotokoBump { pointer } => (self.global(module, pointer).0, 1),
            _ => (self.allocated, 0),
        }
    }

    fn global(&self, module: &Module, index: u32) -> &(Global, Val) {
        &self.globals[module.mutable_globals.binary_search(&index).expect("it is mutable")]
    }

    /// A byte for each function that the module defines, which a light build sets when it enters it.
    pub fn entered<'a, T>(&self, store: &'a mut Store<T>) -> &'a mut [u8] {
        &mut self.marks.data_mut(store)[ENTERED_OFFSET..][..self.function_count]
    }

    /// Call it after each execution on a build that [notes outcomes](crate::Probes::Outcomes). They are in order.
    pub fn take_outcomes<T>(&self, store: &mut Store<T>, module: &Module) -> Vec<u32> {
        marks::drain_outcomes(self.marks.data_mut(store), module.outcomes())
    }

    /// The bits of the module's mutable globals.
    pub fn globals<T, Bits: FromIterator<u128>>(&self, store: &mut Store<T>) -> Bits {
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
