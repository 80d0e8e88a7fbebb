//! Binds each row of the table of functions to its body.

use std::sync::OnceLock;

use wasm_tracking::Tracker;
use wasmtime::{AsContextMut, Caller, Engine, Linker, WasmTy};

use super::api::{Api, Host};
use crate::ic::ic0::{rows, with_table};

/// Defines every import that an instrumented module can have. The process has only one engine.
pub fn linker(engine: &Engine, is_64_bit: bool) -> &'static Linker<Host> {
    static LINKERS: [OnceLock<Linker<Host>>; 2] = [const { OnceLock::new() }; 2];
    LINKERS[usize::from(is_64_bit)].get_or_init(|| {
        let mut linker = Linker::new(engine);
        let link = if is_64_bit { link::<u64> } else { link::<u32> };
        let linked = link(&mut linker).and_then(|()| Tracker::add_to_linker(&mut linker));
        linked.expect("each function is defined once");
        linker
    })
}

/// The functions work on `u64`, whatever the width of the Wasm value.
trait Word: WasmTy + Into<u64> + 'static {
    fn truncate(value: u64) -> Self;
}

impl Word for u32 {
    fn truncate(value: u64) -> Self {
        value as u32
    }
}

impl Word for u64 {
    fn truncate(value: u64) -> Self {
        value
    }
}

macro_rules! bindings {
    ($(
        $name:ident($($param:ident: $type:ident),*) $(-> $result:ident)?
            [$($context:ident)+] $input:ident $(if $only:literal)?;
    )*) => {
        #[allow(unused_parens)]
        fn link<P: Word>(linker: &mut Linker<Host>) -> wasmtime::Result<()> {
            $(linker.func_wrap(
                "ic0",
                stringify!($name),
                |mut caller: Caller<'_, Host>, $($param: $type),*| -> wasmtime::Result<($($result)?)> {
                    let body = |api: &mut Api<'_>| api.$name($($param.into()),*);
                    let _value = Api::call(caller.as_context_mut(), &rows::$name, body)?;
                    Ok(($(<$result as Word>::truncate(_value))?))
                },
            )?;)*
            Ok(())
        }
    };
}

with_table!(bindings);
