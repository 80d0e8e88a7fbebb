//! The peer for a miss: a new wasmtime instance for each query, with the heap copied in.
//!
//! It has wasmtime's fastest settings for that, and meters nothing.

use wasmtime::{
    Caller, Config, Engine, InstanceAllocationStrategy, InstancePre, Linker, Memory, Module,
    PoolingAllocationConfig, Result, Store,
};

const WASM_PAGE: usize = 1 << 16;

#[derive(Default)]
struct Message {
    memory: Option<Memory>,
    arg: Vec<u8>,
    reply: Vec<u8>,
}

fn parts<'a>(caller: &'a mut Caller<'_, Message>) -> (&'a mut [u8], &'a mut Message) {
    caller.data().memory.expect("it is set before each call").data_and_store_mut(caller)
}

pub struct FreshInstances {
    template: InstancePre<Message>,
    heap: Vec<u8>,
}

impl FreshInstances {
    pub fn new(wasm: &[u8]) -> Result<Self> {
        let mut pool = PoolingAllocationConfig::new();
        // Resetting resident pages is faster than faulting them in again.
        pool.total_memories(2).total_tables(2).total_core_instances(2);
        pool.linear_memory_keep_resident(16 << 20).table_keep_resident(1 << 20);
        let engine = Engine::new(
            Config::new().allocation_strategy(InstanceAllocationStrategy::Pooling(pool)),
        )?;
        let module = Module::new(&engine, wasm)?;

        let mut linker = Linker::new(&engine);
        linker.func_wrap("ic0", "msg_arg_data_size", |caller: Caller<'_, Message>| {
            caller.data().arg.len() as u32
        })?;
        linker.func_wrap(
            "ic0",
            "msg_arg_data_copy",
            |mut caller: Caller<'_, Message>, to: u32, from: u32, size: u32| {
                let (heap, message) = parts(&mut caller);
                heap[to as usize..][..size as usize]
                    .copy_from_slice(&message.arg[from as usize..][..size as usize]);
            },
        )?;
        linker.func_wrap(
            "ic0",
            "msg_reply_data_append",
            |mut caller: Caller<'_, Message>, from: u32, size: u32| {
                let (heap, message) = parts(&mut caller);
                message.reply.extend_from_slice(&heap[from as usize..][..size as usize]);
            },
        )?;
        linker.func_wrap("ic0", "msg_reply", || {})?;
        linker.define_unknown_imports_as_traps(&module)?;
        Ok(Self { template: linker.instantiate_pre(&module)?, heap: Vec::new() })
    }

    fn run(&self, export: &str, arg: &[u8]) -> Result<(Store<Message>, Memory)> {
        let message = Message { arg: arg.to_vec(), ..Message::default() };
        let mut store = Store::new(self.template.module().engine(), message);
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
