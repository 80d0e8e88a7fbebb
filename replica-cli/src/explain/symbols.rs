//! From offsets in a module to function names, files and lines.

use std::collections::HashMap;
use std::fmt;
use std::time::{Duration, Instant};

use addr2line::gimli;
use host_runtime::Module;
use serde::Serialize;
use wasmparser::{KnownCustom, Name, Parser, Payload};

use super::metered::{Meter, Metered};
use crate::terminal::clipped;

const MAX_NAME_BYTES: usize = 300;
const MAX_INLINED: usize = 128;
/// For a whole run. Later frames have no file and no line.
pub const MAX_DWARF_TIME: Duration = Duration::from_secs(60);

/// Code that only leads to a method. A developer's own can be inlined into it. The last two start the
/// names that Motoko's compiler makes up.
const PLUMBING: &[&str] =
    &["core::", "std::", "alloc::", "ic_cdk_executor::", "ic_cdk::futures::", "$", "@"];
const SYSTEM_API_WRAPPERS: &[&str] = &["ic0::", "ic_cdk::"];
/// Where Cargo and rustup keep the code of others.
const LIBRARY_FOLDERS: &[&str] = &["/rustc/", "/rustlib/", "/registry/src/", "/git/checkouts/"];

#[derive(Clone, PartialEq, Serialize)]
pub struct Frame {
    pub function_index: u32,
    pub function: Option<String>,
    pub file: Option<String>,
    pub line: Option<u32>,
}

/// Both lists are innermost first.
#[derive(Clone, Default, PartialEq, Serialize)]
pub struct Stack {
    /// The developer's own frames.
    pub stack: Vec<Frame>,
    /// The library frames between the first of those and the System API.
    pub via: Vec<Frame>,
}

impl Stack {
    /// The library function that the developer's code calls.
    pub fn entry_point(&self) -> Option<&str> {
        let mut inwards = self.via.iter().rev();
        inwards.find(|frame| !frame.is_under(PLUMBING))?.function.as_deref()
    }
}

pub fn stack(module: &Module, calls: &[host_runtime::Frame], time_left: &mut Duration) -> Stack {
    let (sections, deadline) = (Sections::new(module.bytes()), Instant::now() + *time_left);
    let meter = Meter::new(deadline);
    let dwarf = sections.dwarf(&meter);
    let mut frames = Vec::new();
    for call in calls {
        let function_index = call.function_index;
        let address = call.module_offset.saturating_sub(sections.code_start) as u64;
        let inlined = dwarf.as_ref().map(|dwarf| inlined_at(dwarf, address, function_index));
        let mut inlined = inlined.unwrap_or_default();
        if inlined.is_empty() {
            inlined.push(Frame { function_index, function: None, file: None, line: None });
        }
        // With line tables only, DWARF has short names, and the name section has full ones.
        if let (Some(outermost), Some(name)) =
            (inlined.last_mut(), sections.names.get(&function_index))
        {
            outermost.function = Some(demangled(name));
        }
        frames.extend(inlined);
    }
    *time_left = deadline.saturating_duration_since(Instant::now());

    let first_own = frames.iter().position(|frame| !frame.is_library()).unwrap_or(0);
    let mut stack = frames.split_off(first_own);
    if stack.first().is_some_and(|first| !first.is_library()) {
        stack.retain(|frame| !frame.is_library());
    }
    Stack { stack, via: frames }
}

/// Gives the name of a function, or else its number.
pub fn function_names(module: &Module) -> impl Fn(u32) -> String {
    let names = Sections::new(module.bytes()).names;
    move |index| {
        names
            .get(&index)
            .map_or_else(|| format!("function {index}"), |it| format!("`{}`", demangled(it)))
    }
}

type Dwarf<'a> = addr2line::Context<Metered<'a>>;

/// What can be read of a module's custom sections. Nothing has validated them.
#[derive(Default)]
struct Sections<'a> {
    /// DWARF's addresses count from here.
    code_start: usize,
    names: HashMap<u32, &'a str>,
    custom: HashMap<&'a str, &'a [u8]>,
}

impl<'a> Sections<'a> {
    fn new(module: &'a [u8]) -> Self {
        let mut sections = Self::default();
        for payload in Parser::new(0).parse_all(module).map_while(Result::ok) {
            match payload {
                Payload::CodeSectionStart { range, .. } => sections.code_start = range.start,
                Payload::CustomSection(section) => match section.as_known() {
                    KnownCustom::Name(lists) => {
                        for list in lists.map_while(Result::ok) {
                            let Name::Function(names) = list else { continue };
                            let names = names.into_iter().map_while(Result::ok);
                            sections.names.extend(names.map(|naming| (naming.index, naming.name)));
                        }
                    }
                    _ => _ = sections.custom.insert(section.name(), section.data()),
                },
                _ => {}
            }
        }
        sections
    }

    fn dwarf(&self, meter: &'a Meter) -> Option<Dwarf<'a>> {
        let section = |id: gimli::SectionId| {
            let bytes = self.custom.get(id.name()).copied().unwrap_or_default();
            gimli::Result::Ok(meter.reader(bytes))
        };
        gimli::Dwarf::load(section).and_then(Dwarf::from_dwarf).ok()
    }
}

fn inlined_at(dwarf: &Dwarf<'_>, address: u64, function_index: u32) -> Vec<Frame> {
    let Ok(mut frames) = dwarf.find_frames(address).skip_all_loads() else { return Vec::new() };
    let describe = |frame: addr2line::Frame<'_, _>| {
        let function = frame.function.and_then(|name| Some(demangled(&name.raw_name().ok()?)));
        let (file, line) = frame.location.map_or((None, None), |at| (at.file, at.line));
        let file = file.map(|file| clipped(file, MAX_NAME_BYTES).into_owned());
        Frame { function_index, function, file, line }
    };
    std::iter::from_fn(|| frames.next().ok()?).take(MAX_INLINED).map(describe).collect()
}

fn demangled(name: &str) -> String {
    clipped(&format!("{:#}", rustc_demangle::demangle(name)), MAX_NAME_BYTES).into_owned()
}

impl Frame {
    fn is_under(&self, paths: &[&str]) -> bool {
        let name = self.function.as_deref().unwrap_or_default().trim_start_matches(['<', '&']);
        paths.iter().any(|path| name.starts_with(path))
    }

    fn is_library(&self) -> bool {
        let in_library_folder = |file: &str| {
            // A reproducible build renames the folders, and keeps `name-1.2.3/src`.
            let is_release = |folder: &str| {
                folder.rsplit_once('-').is_some_and(|(_, version)| {
                    version.split('.').filter(|part| part.parse::<u32>().is_ok()).count() == 3
                })
            };
            let package = file.rsplit_once("/src/").and_then(|(root, _)| root.rsplit('/').next());
            LIBRARY_FOLDERS.iter().any(|folder| file.contains(folder))
                || package.is_some_and(is_release)
        };
        match &self.file {
            Some(file) => in_library_folder(file),
            None => self.is_under(PLUMBING) || self.is_under(SYSTEM_API_WRAPPERS),
        }
    }
}

impl fmt::Display for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.function {
            Some(name) => f.write_str(name)?,
            None => write!(f, "function {}", self.function_index)?,
        }
        match (&self.file, self.line) {
            (Some(file), Some(line)) => write!(f, " at {file}:{line}"),
            (Some(file), None) => write!(f, " in {file}"),
            (None, _) => Ok(()),
        }
    }
}
