//! The peers for a miss: plain wasmtime on the canister's own code.

use wasm_encoder::{ConstExpr, DataSection, MemorySection, MemoryType, RawSection};
use wasmparser::{Parser, Payload};
use wasmtime::{
    Caller, Config, Enabled, Engine, InstanceAllocationStrategy, InstancePre, Linker, Memory,
    Module, PoolingAllocationConfig, Result, Store, TypedFunc,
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

/// A new instance for each query. Wasmtime maps the heap into it as a copy-on-write image.
pub struct FreshInstances(InstancePre<Host>);

impl FreshInstances {
    /// The canister as it is after one `update`. The pool resets up to `keep_resident` bytes of a
    /// used heap in place, and gives the rest back to the system.
    pub fn after(wasm: &[u8], update: &str, arg: &[u8], keep_resident: usize) -> Result<Self> {
        let mut pool = PoolingAllocationConfig::new();
        pool.total_memories(2).total_tables(2).total_core_instances(2);
        pool.linear_memory_keep_resident(keep_resident).table_keep_resident(1 << 20);
        pool.pagemap_scan(Enabled::Auto);
        let mut config = Config::new();
        config.allocation_strategy(InstanceAllocationStrategy::Pooling(pool));
        let (store, memory) = Self(template(&config, wasm)?).run(update, arg)?;
        Ok(Self(template(&config, &with_heap(wasm, memory.data(&store))?)?))
    }

    fn run(&self, export: &str, arg: &[u8]) -> Result<(Store<Host>, Memory)> {
        let host = Host { arg: arg.to_vec(), ..Host::default() };
        let mut store = Store::new(self.0.module().engine(), host);
        let instance = self.0.instantiate(&mut store)?;
        let memory = instance.get_memory(&mut store, "memory").expect("Rust exports its memory");
        store.data_mut().memory = Some(memory);
        instance.get_typed_func::<(), ()>(&mut store, export)?.call(&mut store, ())?;
        Ok((store, memory))
    }

    pub fn query(&self, export: &str, arg: &[u8]) -> Result<Vec<u8>> {
        Ok(self.run(export, arg)?.0.into_data().reply)
    }
}

/// The module with `heap` as its initial memory, which is what wasmtime makes an image of.
fn with_heap(wasm: &[u8], heap: &[u8]) -> Result<Vec<u8>> {
    let memory = MemoryType {
        minimum: (heap.len() / WASM_PAGE) as u64,
        maximum: None,
        memory64: false,
        shared: false,
        page_size_log2: None,
    };
    let mut module = wasm_encoder::Module::new();
    for payload in Parser::new(0).parse_all(wasm) {
        let payload = payload?;
        match (&payload, payload.as_section()) {
            (Payload::MemorySection(_), _) => module.section(MemorySection::new().memory(memory)),
            (Payload::DataSection(_), _) => module.section(DataSection::new().active(
                0,
                &ConstExpr::i32_const(0),
                heap.to_vec(),
            )),
            (Payload::DataCountSection { .. } | Payload::CustomSection(_), _) | (_, None) => {
                continue;
            }
            (_, Some((id, range))) => module.section(&RawSection { id, data: &wasm[range] }),
        };
    }
    Ok(module.finish())
}

/// With `has_fuel`, wasmtime counts instructions, as any host must that runs strangers' code.
pub fn config(has_fuel: bool) -> Config {
    let mut config = Config::new();
    config.consume_fuel(has_fuel);
    config
}

/// One query on one warm instance. Nothing is undone, and the host allocates nothing.
pub struct BareCall {
    store: Store<Host>,
    query: TypedFunc<(), ()>,
}

impl BareCall {
    pub fn new(
        wasm: &[u8],
        init_arg: Vec<u8>,
        export: &str,
        arg: &[u8],
        has_fuel: bool,
    ) -> Result<Self> {
        let template = template(&config(has_fuel), wasm)?;
        let host = Host { arg: init_arg, ..Host::default() };
        let mut store = Store::new(template.module().engine(), host);
        if has_fuel {
            store.set_fuel(u64::MAX)?;
        }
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
