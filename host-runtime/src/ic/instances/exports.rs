//! One build's wasmtime instance, and calling its entry points.

use wasm_tracking::Instance;
use wasmtime::{Linker, Ref, Store, TypedFunc, format_err};

use crate::engine::compiler::Build;
use crate::ic::ic0::Trap;
use crate::ic::module::Export;
use crate::ic::program::Program;
use crate::ic::state::Closure;
use crate::ic::system_api::{Host, linker};
use crate::message::Error;

#[derive(Clone, Copy)]
pub enum EntryPoint {
    Export(Export),
    Callback(Closure),
}

pub struct Exports {
    pub instance: Instance,
    is_64_bit: bool,
    /// By [`Export`], from their first use on.
    functions: Vec<Option<TypedFunc<(), ()>>>,
}

impl Exports {
    pub fn main(store: &mut Store<Host>, program: &Program) -> Result<Self, Error> {
        let linker = linker(store.engine(), program.module.wasm().heap.is_64_bit);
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
        self.instance.lend_memories(store, &mut linker).map_err(Error::host_fault)?;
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
        let module = program.module.wasm();
        let instance = Instance::new(store, instance, module, build.weights.limit())
            .ok_or_else(|| Error::host_fault("an instrumented module lacks an export"))?;
        let functions = vec![None; module.exports.len()];
        Ok(Self { instance, is_64_bit: module.heap.is_64_bit, functions })
    }

    pub fn call(&mut self, store: &mut Store<Host>, entry: EntryPoint) -> wasmtime::Result<()> {
        match entry {
            EntryPoint::Export(Export(export)) => match &mut self.functions[export] {
                Some(function) => function.call(store, ()),
                slot => {
                    let function = self.instance.function(store, export).expect("it is exported");
                    slot.insert(function.typed(&*store)?).call(store, ())
                }
            },
            EntryPoint::Callback(Closure { function: index, env }) => {
                let missing = || format_err!(Trap::NoCallback(index));
                let Some(Ref::Func(Some(function))) =
                    self.instance.table.and_then(|table| table.get(&mut *store, index))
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
}
