//! The types in a `.did` file, or in a module's metadata.

use candid::TypeEnv;
use candid::types::{Function, Type, TypeInner};
use candid_parser::grammar::{IDLInitArgsParser, IDLProgParser};
use candid_parser::syntax::Dec;
use candid_parser::token::Tokenizer;

use super::text::parse_candid;
use crate::ic::module::Module;
use crate::text::clipped;

/// What is known of a canister's types. The default knows nothing.
#[derive(Clone, Default)]
pub struct Service {
    /// The named types.
    pub env: TypeEnv,
    /// The types of the install's arguments.
    pub init: Option<Vec<Type>>,
    /// What the text holds that was left out.
    pub warnings: Vec<String>,
    methods: Option<Type>,
}

impl Service {
    /// From the text of a `.did` file.
    pub fn parse(did: &str) -> Result<Self, String> {
        // The parser's `FromStr` keeps comments, which takes a time quadratic in a line's length.
        let program =
            parse_candid(did, |text| Ok(IDLProgParser::new().parse(None, Tokenizer::new(text))?))?;
        let mut env = TypeEnv::new();
        let actor = candid_parser::check_prog(&mut env, &program).map_err(|it| it.to_string());
        let actor = actor.and_then(|actor| actor.ok_or_else(|| "it has no service".to_owned()));
        let mut warnings = Vec::new();
        for declaration in &program.decs {
            let (Dec::ImportType(file) | Dec::ImportServ(file)) = declaration else { continue };
            let file = clipped(file, 200);
            let advice = format!("imports are not followed, so paste {file:?} into the .did file");
            match (&actor, declaration) {
                (Err(cause), _) => return Err(format!("{advice}: {cause}")),
                (_, Dec::ImportServ(_)) => warnings.push(advice),
                _ => {}
            }
        }
        let actor = actor?;
        let (init, methods) = match actor.as_ref() {
            TypeInner::Class(init, methods) => (Some(init.clone()), methods.clone()),
            _ => (None, actor),
        };
        Ok(Self { env, init, warnings, methods: Some(methods) })
    }

    /// From a module's metadata. An error is the name of the broken section, and the cause.
    pub fn of_module(module: &Module) -> Result<Self, (&'static str, String)> {
        let metadata = |name| module.metadata(name).map(String::from_utf8_lossy);
        let parsed = metadata("candid:service").map(|did| Self::parse(&did)).transpose();
        let mut service = parsed.map_err(|cause| ("candid:service", cause))?.unwrap_or_default();
        if let Some(args) = metadata("candid:args").filter(|_| service.init.is_none()) {
            service.add_init(&args).map_err(|cause| ("candid:args", cause))?;
        }
        Ok(service)
    }

    fn add_init(&mut self, args: &str) -> Result<(), String> {
        let args = parse_candid(args, |text| {
            Ok(IDLInitArgsParser::new().parse(None, Tokenizer::new(text))?)
        })?;
        let mut env = TypeEnv::new();
        let init = candid_parser::typing::check_init_args(&mut env, &self.env, &args);
        self.init = Some(init.map_err(|error| error.to_string())?);
        self.env = env;
        Ok(())
    }

    /// The type of the method with this name.
    pub fn method(&self, name: &str) -> Option<&Function> {
        let methods = self.env.as_service(self.methods.as_ref()?).ok()?;
        self.env.as_func(&methods.iter().find(|(known, _)| known == name)?.1).ok()
    }
}
