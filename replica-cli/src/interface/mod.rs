//! A canister's Candid interface, and Candid text typed by it.

mod arbitrary;
mod compare;
mod text;
mod work;

use anyhow::{Context, Result, anyhow, ensure};
use candid::types::{Type, TypeInner};
use candid::{DecoderConfig, IDLArgs, TypeEnv};
use host_runtime::Module;

pub use self::text::parse_values;
use crate::terminal::counted;

/// What is known of a canister's types. The default knows nothing.
#[derive(Default)]
pub struct Interface {
    env: TypeEnv,
    service: Option<Type>,
    init: Option<Vec<Type>>,
}

impl Interface {
    /// From the text of a `.did` file.
    pub fn parse(did: &str) -> Result<Self> {
        let program = text::parse_program(did)?;
        let mut env = TypeEnv::new();
        let actor = candid_parser::check_prog(&mut env, &program)?.context("it has no service")?;
        let (init, service) = match env.trace_type(&actor)?.as_ref() {
            TypeInner::Class(init, service) => (Some(init.clone()), service.clone()),
            _ => (None, actor),
        };
        Ok(Self { env, service: Some(service), init })
    }

    /// From a module's metadata.
    pub fn of_module(module: &Module) -> Result<Self> {
        let metadata = |name| module.metadata(name).map(String::from_utf8_lossy);
        let broken = |name| format!("the module's `{name}` is broken, so give a .did file");
        let service = metadata("candid:service").map(|did| Self::parse(&did)).transpose();
        let mut interface = service.with_context(|| broken("candid:service"))?.unwrap_or_default();
        if let Some(args) = metadata("candid:args").filter(|_| interface.init.is_none()) {
            interface.add_init(&args).with_context(|| broken("candid:args"))?;
        }
        Ok(interface)
    }

    fn add_init(&mut self, args: &str) -> Result<()> {
        let (args, mut env) = (text::parse_init_args(args)?, TypeEnv::new());
        self.init = Some(candid_parser::typing::check_init_args(&mut env, &self.env, &args)?);
        self.env = env;
        Ok(())
    }

    pub fn untyped(&self) -> Signature<'_> {
        Signature { env: &self.env, types: None }
    }

    pub fn init(&self) -> Signature<'_> {
        Signature { env: &self.env, types: self.init.as_deref() }
    }

    pub fn arguments(&self, method: &str) -> Signature<'_> {
        Signature { env: &self.env, types: self.method(method).map(|method| &*method.args) }
    }

    pub fn results(&self, method: &str) -> Signature<'_> {
        Signature { env: &self.env, types: self.method(method).map(|method| &*method.rets) }
    }

    fn method<'a>(&'a self, name: &str) -> Option<&'a candid::types::Function> {
        let methods = self.env.as_service(self.service.as_ref()?).ok()?;
        self.env.as_func(&methods.iter().find(|(known, _)| known == name)?.1).ok()
    }
}

/// The types of some arguments or results, if they are known.
#[derive(Clone, Copy)]
pub struct Signature<'a> {
    env: &'a TypeEnv,
    types: Option<&'a [Type]>,
}

impl Signature<'_> {
    pub fn is_known(self) -> bool {
        self.types.is_some()
    }

    /// Gives parsed values their types. Candid would drop what the types lack, and hide a typo.
    pub fn annotate(self, values: IDLArgs) -> Result<IDLArgs> {
        let Some(types) = self.types else { return Ok(values) };
        let (given, wanted) = (values.args.len(), counted(types.len() as u64, "value", "values"));
        ensure!(given <= types.len(), "the signature has {wanted}, not {given}");
        let mut padded = values.clone();
        for missing in &types[given..] {
            let is_optional = matches!(
                self.env.trace_type(missing)?.as_ref(),
                TypeInner::Opt(_) | TypeInner::Null | TypeInner::Reserved
            );
            ensure!(is_optional, "the signature has {wanted}, not {given}");
            padded.args.push(candid::IDLValue::Null);
        }
        work::check(self.env, &padded.args, types)?;
        let typed = padded.annotate_types(true, self.env, types)?;
        values.args.iter().zip(&typed.args).try_for_each(|(a, b)| compare::check_fields(a, b))?;
        Ok(typed)
    }

    pub fn encode(self, values: IDLArgs) -> Result<Vec<u8>> {
        if let Some(types) = self.types {
            return Ok(self.annotate(values)?.to_bytes_with_types(self.env, types)?);
        }
        // Without types, Candid takes a vector's type from its first element and checks no other.
        let reads_back =
            |bytes: &Vec<u8>| self.decode(bytes).is_ok_and(|back| same(&values, &back));
        let bytes = values.to_bytes().ok().filter(reads_back);
        bytes.ok_or_else(|| {
            anyhow!("its types cannot be inferred, so give the canister a .did file")
        })
    }

    pub fn decode(self, bytes: &[u8]) -> Result<IDLArgs> {
        // A few bytes of Candid can stand for billions of empty values.
        let mut config = DecoderConfig::new();
        config.set_decoding_quota(bytes.len() * 256 + 1_000_000).set_full_error_message(false);
        Ok(match self.types {
            Some(types) => {
                IDLArgs::from_bytes_with_types_with_config(bytes, self.env, types, &config)?
            }
            None => IDLArgs::from_bytes_with_config(bytes, &config)?,
        })
    }
}

/// Whether `written`, whose numbers may have no type, stands for `decoded`.
pub fn same(written: &IDLArgs, decoded: &IDLArgs) -> bool {
    compare::all_same(&written.args, &decoded.args)
}
