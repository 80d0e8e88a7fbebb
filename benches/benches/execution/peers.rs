//! The peers for a miss: plain wasmtime on the canister's own code. Neither meters anything.

use wasmtime::{
    Caller, Config, Engine, InstanceAllocationStrategy, InstancePre, Linker, Memory, Module,
    PoolingAllocationConfig, Result, Store, TypedFunc,
};

const WASM_PAGE: usize = 1 << 16;

#[derive(Default)]
struct Host {
    memory: Option<Memory>,
    arg: Vec<u8>,
    reply: Vec<u8>,
    stable: Vec<u8>,
}

type Call<'a> = Caller<'a, Host>;

fn parts<'a>(call: &'a mut Call<'_>) -> (&'a mut [u8], &'a mut Host) {
    call.data().memory.expect("it is set before each call").data_and_store_mut(call)
}

fn copy(into: &mut [u8], to: u64, source: &[u8], from: u64, size: u64) {
    into[to as usize..][..size as usize].copy_from_slice(&source[from as usize..][..size as usize]);
}

/// Links the least System API that the store and the ledger run on.
fn template(config: &Config, wasm: &[u8]) -> Result<InstancePre<Host>> {
    let module = Module::new(&Engine::new(config)?, wasm)?;
    let mut linker = Linker::new(module.engine());
    linker
        .func_wrap("ic0", "time", || 0_u64)?
        .func_wrap("ic0", "msg_reply", || {})?
        .func_wrap("ic0", "msg_arg_data_size", |call: Call| call.data().arg.len() as u32)?
        .func_wrap("ic0", "msg_arg_data_copy", |mut call: Call, to: u32, from: u32, size: u32| {
            let (heap, host) = parts(&mut call);
            copy(heap, to.into(), &host.arg, from.into(), size.into());
        })?
        .func_wrap("ic0", "msg_reply_data_append", |mut call: Call, from: u32, size: u32| {
            let (heap, host) = parts(&mut call);
            host.reply.extend_from_slice(&heap[from as usize..][..size as usize]);
        })?
        .func_wrap("ic0", "stable64_size", |call: Call| {
            (call.data().stable.len() / WASM_PAGE) as u64
        })?
        .func_wrap("ic0", "stable64_grow", |mut call: Call, pages: u64| {
            let stable = &mut call.data_mut().stable;
            let old = stable.len();
            stable.resize(old + pages as usize * WASM_PAGE, 0);
            (old / WASM_PAGE) as u64
        })?
        .func_wrap("ic0", "stable64_read", |mut call: Call, to: u64, from: u64, size: u64| {
            let (heap, host) = parts(&mut call);
            copy(heap, to, &host.stable, from, size);
        })?
        .func_wrap("ic0", "stable64_write", |mut call: Call, to: u64, from: u64, size: u64| {
            let (heap, host) = parts(&mut call);
            copy(&mut host.stable, to, heap, from, size);
        })?
        .define_unknown_imports_as_traps(&module)?;
    linker.instantiate_pre(&module)
}

/// A new instance for each query, with the heap copied in, on wasmtime's fastest settings for that.
pub struct FreshInstances {
    template: InstancePre<Host>,
    heap: Vec<u8>,
}

impl FreshInstances {
    pub fn new(wasm: &[u8]) -> Result<Self> {
        let mut pool = PoolingAllocationConfig::new();
        // Resetting resident pages is faster than faulting them in again.
        pool.total_memories(2).total_tables(2).total_core_instances(2);
        pool.linear_memory_keep_resident(16 << 20).table_keep_resident(1 << 20);
        let mut config = Config::new();
        config.allocation_strategy(InstanceAllocationStrategy::Pooling(pool));
        Ok(Self { template: template(&config, wasm)?, heap: Vec::new() })
    }

    fn run(&self, export: &str, arg: &[u8]) -> Result<(Store<Host>, Memory)> {
        let host = Host { arg: arg.to_vec(), ..Host::default() };
        let mut store = Store::new(self.template.module().engine(), host);
        let instance = self.template.instantiate(&mut store)?;
        let memory = instance.get_memory(&mut store, "memory").expect("Rust exports its memory");
        let missing = self.heap.len().saturating_sub(memory.data_size(&store));
        memory.grow(&mut store, (missing / WASM_PAGE) as u64)?;
        memory.write(&mut store, 0, &self.heap)?;
        store.data_mut().memory = Some(memory);
        instance.get_typed_func::<(), ()>(&mut store, export)?.call(&mut store, ())?;
        Ok((store, memory))
    }

    pub fn update(&mut self, export: &str, arg: &[u8]) -> Result<()> {
        let (store, memory) = self.run(export, arg)?;
        self.heap = memory.data(&store).to_vec();
        Ok(())
    }

    pub fn query(&self, export: &str, arg: &[u8]) -> Result<Vec<u8>> {
        Ok(self.run(export, arg)?.0.into_data().reply)
    }
}

/// One query on one warm instance. Nothing is undone, and the host allocates nothing.
pub struct BareCall {
    store: Store<Host>,
    query: TypedFunc<(), ()>,
}

impl BareCall {
    pub fn new(wasm: &[u8], init_arg: Vec<u8>, export: &str, arg: &[u8]) -> Result<Self> {
        let template = template(&Config::new(), wasm)?;
        let host = Host { arg: init_arg, ..Host::default() };
        let mut store = Store::new(template.module().engine(), host);
        let instance = template.instantiate(&mut store)?;
        store.data_mut().memory = instance.get_memory(&mut store, "memory");
        instance.get_typed_func::<(), ()>(&mut store, "canister_init")?.call(&mut store, ())?;
        store.data_mut().arg = arg.to_vec();
        Ok(Self { query: instance.get_typed_func(&mut store, export)?, store })
    }

    pub fn query(&mut self) -> Result<&[u8]> {
        self.store.data_mut().reply.clear();
        self.query.call(&mut self.store, ())?;
        Ok(&self.store.data().reply)
    }
}
