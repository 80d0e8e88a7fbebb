//! The short way to run a module: each call on a new instance.

use wasmtime::{Engine, Linker, Store, Trap, WasmParams, WasmResults, format_err};

use crate::following::{Ranges, Tracker};
use crate::instance::Instance;
use crate::instrument::{Options, Probes, instrument};
use crate::module::Module;

/// A module that is compiled with [light probes](Probes::Light).
pub struct Program {
    module: Module,
    compiled: wasmtime::Module,
}

impl Program {
    /// Rewrites and compiles a module. The depth of its calls is left to the engine's limit.
    pub fn new(engine: &Engine, module: Module) -> wasmtime::Result<Self> {
        let options =
            Options { probes: Probes::Light, imports_memories: false, weigh: &|_| (1, usize::MAX) };
        let compiled = wasmtime::Module::new(engine, instrument(&module, options)?.binary)?;
        Ok(Self { module, compiled })
    }

    /// Runs the start function and then an export, with `fuel` instructions for both. The result is the
    /// same throughout the ranges, if the imports give the same results for the same arguments.
    pub fn call<T: AsMut<Tracker> + 'static, Params: WasmParams, Results: WasmResults>(
        &self,
        linker: &Linker<T>,
        data: T,
        name: &str,
        params: Params,
        fuel: u64,
    ) -> wasmtime::Result<(Results, Ranges)> {
        let store = &mut Store::new(self.compiled.engine(), data);
        let instance = linker.instantiate(&mut *store, &self.compiled)?;
        let instance =
            Instance::new(store, instance, &self.module, i32::MAX).expect("it was rewritten");
        for (address, bytes) in self.module.data() {
            instance.heap.write(&mut *store, address as usize, bytes)?;
        }
        let [start, function] = [None, Some(name)].map(|name| {
            instance.function(
                store,
                self.module.exports.iter().position(|it| it.name.as_deref() == name)?,
            )
        });
        let function = function.ok_or_else(|| format_err!("no function {name:?} is exported"))?;

        instance.restore(store, None, fuel)?;
        instance.attach(store.data_mut().as_mut());
        let result = (start.map_or(Ok(()), |start| start.call(&mut *store, &[], &mut [])))
            .and_then(|()| function.typed(&*store)?.call(&mut *store, params));
        let ending = instance.finish(store, result.is_err(), false)?;
        if ending.fuel < 0 { Err(Trap::OutOfFuel.into()) } else { Ok((result?, ending.ranges)) }
    }
}
