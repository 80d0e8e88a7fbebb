//! Checks a path against the types of a Candid interface.

use std::collections::VecDeque;

use candid::TypeEnv;
use candid::types::{Label, Type, TypeInner as T};

use super::path::{Format, Path, Segment, is_in_name};
use super::scalar::{self, is_scalar};
use crate::text::{clipped, quoted};

/// Types can be recursive, so the search for a suggestion has an end.
const MAX_SEARCHED_PATHS: usize = 500;

/// The declared types of the arguments that a path starts from.
#[derive(Clone, Copy)]
pub struct Types<'a> {
    pub env: &'a TypeEnv,
    pub arguments: &'a [Type],
}

impl Types<'_> {
    /// Says why the path can never give a value. Spells its default as a tag spells that value.
    pub fn check(self, path: &mut Path, format: Format) -> Result<(), String> {
        let ty = self.follow(path, format).map_err(|cause| format!("{{{}}} {cause}", path.text))?;
        if let Some(default) = path.default.as_mut().filter(|default| *default != "null") {
            let spelt = scalar::from_text(default, &ty).as_ref().and_then(scalar::to_text);
            *default = spelt.ok_or_else(|| {
                let ty =
                    if matches!(*ty, T::Vec(_)) { "blob in hex".into() } else { ty.to_string() };
                format!("the default {} of {{{}}} is no {ty}", quoted(default), path.text)
            })?;
        }
        Ok(())
    }

    /// The type at the end of the path.
    fn follow(self, path: &Path, format: Format) -> Result<Type, String> {
        let lacking = |cause: &str| format!("{cause}{}", self.suggestion(path).unwrap_or_default());
        let missing = || lacking("is not in the module's Candid interface");
        let only_in_format_2 = |what| format!("passes {what}, which needs `version = 2`");
        let look_into = |ty: &Type| match self.without_opts(ty) {
            Some((_, true)) if format == Format::V1 && path.text.starts_with("arg") => {
                Err(only_in_format_2("an `opt`"))
            }
            inner => inner.map(|(inner, _)| inner).ok_or_else(missing),
        };
        let mut ty = look_into(self.arguments.get(path.position).ok_or_else(missing)?)?;
        for segment in &path.segments {
            ty = match (ty.as_ref(), segment) {
                (T::Record(fields) | T::Variant(fields), Segment::Field(id)) => {
                    let field =
                        fields.iter().find(|it| it.id.get_id() == *id).ok_or_else(missing)?;
                    if format == Format::V1 && matches!(*ty, T::Variant(_)) {
                        return Err(only_in_format_2("a variant"));
                    }
                    look_into(&field.ty)?
                }
                (T::Vec(element), Segment::Each) if !ty.is_blob(self.env) => look_into(element)?,
                _ => return Err(missing()),
            };
        }
        match is_scalar(self.env, &ty) {
            true => Ok(ty),
            false => Err(lacking("is no principal, text, integer, bool or blob")),
        }
    }

    /// The type inside any names and `opt`s, and whether there was an `opt`.
    fn without_opts(self, ty: &Type) -> Option<(Type, bool)> {
        let mut ty = self.env.trace_type(ty).ok()?;
        // `type T = opt T` has nothing inside.
        for depth in 0..8 {
            let T::Opt(inner) = ty.as_ref() else { return Some((ty, depth > 0)) };
            ty = self.env.trace_type(inner).ok()?;
        }
        None
    }

    /// The end of a message that names the valid path nearest to this one.
    fn suggestion(self, path: &Path) -> Option<String> {
        let root = path.text.split('.').next()?;
        let starts =
            self.arguments.iter().zip(0..).map(|(ty, n)| (format!("{root}.{n}"), ty.clone()));
        let (mut open, mut valid) = (starts.collect::<VecDeque<_>>(), Vec::new());
        for _ in 0..MAX_SEARCHED_PATHS {
            let Some((text, ty)) = open.pop_front() else { break };
            let Some((ty, _)) = self.without_opts(&ty).filter(|_| text.len() < 200) else {
                continue;
            };
            match ty.as_ref() {
                _ if is_scalar(self.env, &ty) => valid.push(text),
                T::Vec(element) => open.push_back((text + ".*", element.clone())),
                T::Record(fields) | T::Variant(fields) => open.extend(
                    (fields.iter().take(MAX_SEARCHED_PATHS.saturating_sub(open.len())))
                        .map(|it| (format!("{text}.{}", segment_name(&it.id)), it.ty.clone())),
                ),
                _ => {}
            }
        }
        let nearest = nearest(&path.text, valid.iter().map(String::as_str))?;
        Some(format!("; did you mean {{{nearest}}}?"))
    }
}

/// How a path writes a field: by its name if it can, or else by its id.
fn segment_name(label: &Label) -> String {
    match label {
        Label::Named(name)
            if name.chars().all(is_in_name) && name.contains(char::is_alphabetic) =>
        {
            name.clone()
        }
        _ => label.get_id().to_string(),
    }
}

pub fn nearest<'a>(typed: &str, known: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let typed = clipped(typed, 100);
    known.min_by_key(|name| strsim::osa_distance(&typed, &clipped(name, 100)))
}
