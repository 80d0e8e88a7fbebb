//! Binds each row of the table of functions to its body.

use std::sync::OnceLock;

use wasmtime::{Engine, Linker};

use super::api::Host;
use super::{probes, table};

/// Defines every import that an instrumented module can have. The process has only one engine.
pub fn linker(engine: &Engine, is_64_bit: bool) -> &'static Linker<Host> {
    static LINKERS: [OnceLock<Linker<Host>>; 2] = [const { OnceLock::new() }; 2];
    LINKERS[usize::from(is_64_bit)].get_or_init(|| {
        let mut linker = Linker::new(engine);
        let link = if is_64_bit { table::link::<u64> } else { table::link::<u32> };
        let linked = link(&mut linker).and_then(|()| probes::link(&mut linker));
        linked.expect("each function is defined once");
        linker
    })
}
