//! A canister's Candid interface, and Candid text typed by it.

mod arbitrary;
mod compare;
mod print;
mod work;
mod written;

use anyhow::{Context, Error, Result, anyhow, ensure};
use candid::types::{Type, TypeInner};
use candid::{DecoderConfig, IDLArgs, TypeEnv};
use host_runtime::{Module, Service, clipped};

pub use self::compare::all_same;
pub use self::print::print;
pub use self::written::{Written, parse_values};

/// What is known of a canister's types. The default knows nothing.
#[derive(Default)]
pub struct Interface(Service);

impl Interface {
    fn new(service: Service) -> Self {
        service.warnings.iter().for_each(|warning| log::warn!("{warning}"));
        Self(service)
    }

    /// From the text of a `.did` file.
    pub fn parse(did: &str) -> Result<Self> {
        Service::parse(did).map(Self::new).map_err(Error::msg)
    }

    pub fn of_management_canister() -> Self {
        Self::parse(include_str!("management.did")).expect("a test parses it")
    }

    /// The arguments of some well-known queries.
    pub fn standard() -> Self {
        Self::parse(include_str!("standard.did")).expect("a test parses it")
    }

    /// From a module's metadata.
    pub fn of_module(module: &Module) -> Result<Self> {
        Service::of_module(module).map(Self::new).map_err(|(section, cause)| {
            anyhow!("the module's `{section}` is broken, so give a .did file: {cause}")
        })
    }

    pub fn untyped(&self) -> Signature<'_> {
        Signature { env: &self.0.env, types: None }
    }

    pub fn init(&self) -> Signature<'_> {
        Signature { env: &self.0.env, types: self.0.init.as_deref() }
    }

    pub fn arguments(&self, method: &str) -> Signature<'_> {
        Signature { env: &self.0.env, types: self.0.method(method).map(|method| &*method.args) }
    }

    pub fn results(&self, method: &str) -> Signature<'_> {
        Signature { env: &self.0.env, types: self.0.method(method).map(|method| &*method.rets) }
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
        let given = values.args.len();
        let wanted = format!("{} value{}", types.len(), if types.len() == 1 { "" } else { "s" });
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

    pub fn encode(self, Written { values, types }: Written) -> Result<Vec<u8>> {
        if let Some(types) = self.types {
            return self.encode_as(values, types);
        }
        let untyped = values.args.iter().find_map(|it| written::untyped_optional_number(it, false));
        if let Some(digits) = untyped.map(|digits| clipped(digits, 50)) {
            log::warn!(
                "{digits} has no type and is inside an `opt`, so it is sent as an `int`. A canister \
                 that expects another type reads null. Write its type, as in `opt ({digits} : nat)`, \
                 or give the canister a .did file"
            );
        }
        let advice = "its types cannot be inferred, so write them or give the canister a .did file";
        self.encode_as(values, &types).context(advice)
    }

    fn encode_as(self, values: IDLArgs, types: &[Type]) -> Result<Vec<u8>> {
        let typed = Signature { env: self.env, types: Some(types) }.annotate(values)?;
        Ok(typed.to_bytes_with_types(self.env, types)?)
    }

    /// The text of the values in `bytes`.
    pub fn print(self, bytes: &[u8]) -> Result<String> {
        let values = self.decode(bytes)?;
        Ok(if self.is_known() { print(&values) } else { print::print_with_types(&values, bytes) })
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
