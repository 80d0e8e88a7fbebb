//! A synthetic large module: a test canister with several copies of its code.

use std::convert::Infallible;

use wasm_encoder::reencode::{self, Reencode};
use wasm_encoder::{CodeSection, FunctionSection, RawSection};
use wasmparser::{Parser, Payload};

const CODE_BYTES: usize = 2 << 20;

/// Sends each call to another copy of its function, so that all copies are in use.
struct CallsTo {
    imports: u32,
    shift: u32,
}

impl Reencode for CallsTo {
    type Error = Infallible;

    fn function_index(&mut self, function: u32) -> Result<u32, reencode::Error> {
        Ok(if function < self.imports { function } else { function + self.shift })
    }
}

/// The canister with at least 2 MiB of code. It answers as the original does.
pub fn enlarged(name: &str) -> wasmtime::Result<Vec<u8>> {
    let wasm = test_canisters::wasm(name);
    let (mut imports, mut types, mut bodies) = (0, Vec::new(), Vec::new());
    for payload in Parser::new(0).parse_all(&wasm) {
        match payload? {
            Payload::ImportSection(section) => imports = section.count(),
            Payload::FunctionSection(it) => types = it.into_iter().collect::<Result<_, _>>()?,
            Payload::CodeSectionEntry(body) => bodies.push(body),
            _ => {}
        }
    }
    let code_of = |copies: u32| {
        let mut code = CodeSection::new();
        for copy in 0..copies {
            let mut calls = CallsTo { imports, shift: (copy + 1) % copies * bodies.len() as u32 };
            bodies.iter().try_for_each(|it| calls.parse_function_body(&mut code, it.clone()))?;
        }
        Ok::<_, reencode::Error>(code)
    };
    let copies = CODE_BYTES.div_ceil(code_of(1)?.byte_len());
    let mut functions = FunctionSection::new();
    types.repeat(copies).into_iter().for_each(|ty| _ = functions.function(ty));

    let mut module = wasm_encoder::Module::new();
    for payload in Parser::new(0).parse_all(&wasm) {
        let payload = payload?;
        match (&payload, payload.as_section()) {
            (Payload::FunctionSection(_), _) => module.section(&functions),
            (Payload::CodeSectionStart { .. }, _) => module.section(&code_of(copies as u32)?),
            (_, Some((id, range))) => module.section(&RawSection { id, data: &wasm[range] }),
            (_, None) => continue,
        };
    }
    Ok(module.finish())
}
