//! Fits a file of tags to a module, and to the argument that the canister was installed with.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::check::{Types, nearest};
use super::file::{File, Rule};
use super::path::{Argument, Format, Path};
use super::template::Part;
use super::unmatched::unmatched;
use crate::ic::interface::{Service, Signature};
use crate::ic::module::{MethodKind, Module};
use crate::text::quoted;

/// Each warning can take a search for a suggestion.
const MAX_WARNINGS: usize = 20;

const OTHER_CODE: &str = "they were inferred for other code, so each write drops every entry; infer them again for this module";

pub struct Binder<'a> {
    module: &'a Module,
    format: Format,
    service: Service,
    pub warnings: Vec<String>,
}

impl<'a> Binder<'a> {
    /// Checks the methods and paths, and leaves out the optional methods that the module lacks.
    pub fn check(module: &'a Module, file: &mut File) -> Result<Self, String> {
        // A broken interface is as good as none, and each path that it would check gets a warning.
        let service = Service::of_module(module).unwrap_or_default();
        // An optional query that the module lacks still counts as providing its tags.
        let unmatched: Vec<_> = unmatched(file).take(MAX_WARNINGS).collect();
        let mut binder = Self { module, format: file.format, service, warnings: Vec::new() };
        if file.code.as_ref().is_some_and(|it| {
            !it.trim().eq_ignore_ascii_case(&hex::encode(module.wasm().code_hash()))
        }) {
            binder.warnings.push(OTHER_CODE.to_owned());
            file.updates.retain(|_, rule| rule.tried.is_none());
            for task in [&mut file.timer, &mut file.heartbeat] {
                task.take_if(|rule| rule.tried.is_some());
            }
        }
        binder.check_methods(&mut file.queries, "query")?;
        binder.check_methods(&mut file.updates, "update")?;
        for (name, task) in [("the timer", &mut file.timer), ("the heartbeat", &mut file.heartbeat)]
        {
            task.iter_mut().try_for_each(|rule| binder.check_paths(name, None, rule))?;
        }
        binder.warnings.extend(unmatched);
        binder.warnings.truncate(MAX_WARNINGS);
        Ok(binder)
    }

    fn check_methods(
        &mut self,
        rules: &mut BTreeMap<String, Rule>,
        kind: &str,
    ) -> Result<(), String> {
        let module = self.module;
        let is_of_kind = |found: MethodKind| (found == MethodKind::Update) == (kind == "update");
        let is_exported = |name: &str| module.method(name).is_some_and(|it| is_of_kind(it.0));
        rules.retain(|name, rule| !rule.is_optional || is_exported(name));
        for (name, rule) in rules {
            if !is_exported(name) {
                let known = module.methods().filter(|it| is_of_kind(it.1)).map(|it| it.0);
                let near = nearest(name, known).map(|it| format!("did you mean {}? ", quoted(it)));
                return Err(format!(
                    "the module has no {kind} method {}; {}`optional = true` allows that, in version 2",
                    quoted(name),
                    near.unwrap_or_default()
                ));
            }
            self.check_paths(&format!("{kind} {}", quoted(name)), Some(name), rule)?;
        }
        Ok(())
    }

    fn check_paths(
        &mut self,
        place: &str,
        method: Option<&str>,
        rule: &mut Rule,
    ) -> Result<(), String> {
        let env = &self.service.env;
        let arguments = method.and_then(|name| self.service.method(name)).map(|it| &*it.args);
        let reads_argument = rule.parts().any(|part| matches!(part, Part::Arg(_)));
        if self.format == Format::V2 && reads_argument {
            rule.signature = arguments.and_then(|it| Signature::new(env, it)).map(Arc::new);
        }
        for part in rule.tags.iter_mut().flat_map(|template| &mut template.0) {
            let (path, arguments) = match part {
                Part::Arg(path) => (path, arguments),
                Part::Init(path) => (path, self.service.init.as_deref()),
                Part::Text(_) | Part::Caller => continue,
            };
            if self.format == Format::V1 && self.warnings.len() >= MAX_WARNINGS {
                break;
            }
            let checked =
                arguments.map(|arguments| Types { env, arguments }.check(path, self.format));
            let warning = match (checked, self.format) {
                (Some(Err(cause)), Format::V2) => return Err(format!("{place}: {cause}")),
                (Some(Err(cause)), Format::V1) => format!("a path can never match: {cause}"),
                (None, Format::V2) if path.text.starts_with("arg") => format!(
                    "{{{}}} is not checked and cannot pass an `opt`, since the module has no Candid \
                     type for it",
                    path.text
                ),
                _ => continue,
            };
            if self.warnings.len() < MAX_WARNINGS {
                self.warnings.push(format!("{place}: {warning}"));
            }
        }
        Ok(())
    }

    /// Replaces each `{init}` with its value.
    pub fn fill_init(&self, file: &mut File, init_arg: &[u8]) -> Result<(), String> {
        let types = self.service.init.as_ref().filter(|_| self.format == Format::V2);
        let signature = types.and_then(|types| Signature::new(&self.service.env, types));
        let argument = Argument::of_install(init_arg, self.format, signature.as_ref());
        let value = |path: &Path| match path.read(&argument).as_deref() {
            Some([value]) => Ok(value.clone()),
            _ => Err(format!(
                "the install's argument has no short, simple value at {{{}}}",
                path.text
            )),
        };
        let File { queries, updates, timer, heartbeat, .. } = file;
        let rules = queries.values_mut().chain(updates.values_mut()).chain(timer).chain(heartbeat);
        for part in rules.flat_map(|rule| &mut rule.tags).flat_map(|template| &mut template.0) {
            if let Part::Init(path) = part {
                *part = Part::Text(value(path)?);
            }
        }
        Ok(())
    }
}
