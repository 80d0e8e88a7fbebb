//! The canister that tags are inferred for: its methods, and what is known of each.

use std::collections::{BTreeMap, HashMap};

use candid::{IDLValue as V, Principal};

use super::history::Reservoir;
use super::inputs::{Inputs, Leaf, Root, Types};
use super::link::Link;
use super::paths::Paths;
use super::scalar::Kind;
use crate::ic::ic0::Input;
use crate::ic::interface::{Service, Signature, is_of_framework};
use crate::ic::module::{MethodKind, Module};
use crate::ic::state::Code;
use crate::ic::tags::{Segment, is_in_name};
use crate::message::Writer;

const SAMPLES_PER_QUERY: usize = 48;

pub struct Subject {
    pub id: Principal,
    pub module: Module,
    pub queries: Vec<QueryMethod>,
    pub writers: BTreeMap<Writer, WriterRecord>,
    /// The principals in the install's argument that a tag can name.
    pub init: Vec<Leaf>,
    /// The names of fields, by their ids.
    names: HashMap<u32, String>,
}

#[derive(Default)]
pub struct QueryMethod {
    pub name: String,
    pub types: Option<Types>,
    /// Of the trace's own calls.
    pub samples: Reservoir<Inputs, SAMPLES_PER_QUERY>,
    pub has_arguments: bool,
    pub reads_caller: bool,
    pub reads_time: bool,
    /// Something that it read, and that tags do not cover.
    pub uncovered_input: Option<Input>,
    /// The probes that got a reply, and whether any two replies differed.
    pub replies: u64,
    pub first_reply: Option<blake3::Hash>,
    pub replies_differ: bool,
    /// The instructions of its costly probes.
    pub overspent: u64,
}

/// An update method, the timer or the heartbeat.
#[derive(Default)]
pub struct WriterRecord {
    pub types: Option<Types>,
    /// The trace's own calls: all, those experimented on, and those of these that did not fail and
    /// changed an answer.
    pub calls: u64,
    pub trials: u64,
    pub effective_trials: u64,
    /// How many of those calls were varied, and how many made-up calls were experimented on.
    pub varied_trials: u64,
    pub made_up_trials: u64,
    pub paths: Paths,
    /// By the query's position in [`Subject::queries`].
    pub links: BTreeMap<usize, Link>,
    /// In instructions.
    pub spent: u64,
}

impl Subject {
    pub fn new(id: Principal, code: &Code) -> Self {
        let module = code.program.module.clone();
        let own = Service::of_module(&module).unwrap_or_default();
        let types_in =
            |name: &str| Some(Signature::new(&own.env, &own.method(name)?.args)?.to_types());
        let (mut queries, mut writers) = (Vec::new(), BTreeMap::new());
        for (name, kind) in module.methods() {
            let types = types_in(name);
            if kind == MethodKind::Update {
                writers.insert(
                    Writer::Method(name.into()),
                    WriterRecord { types, ..WriterRecord::default() },
                );
            } else if !is_of_framework(name) {
                queries.push(QueryMethod::new(name, types));
            }
        }

        let sections = ["candid:service", "candid:args"].map(|name| module.metadata(name));
        let texts = sections.into_iter().flatten().filter_map(|it| str::from_utf8(it).ok());
        let words = texts.flat_map(|it| it.split(|c| !is_in_name(c)));
        let names = (words.filter(|word| word.contains(char::is_alphabetic)))
            .map(|word| (candid::idl_hash(word), word.to_owned()))
            .collect();
        Self { id, init: init_leaves(&own, &code.init_arg), module, queries, writers, names }
    }

    /// How a path writes the field with this id.
    pub fn field_name(&self, id: u32) -> String {
        self.names.get(&id).cloned().unwrap_or_else(|| id.to_string())
    }
}

fn init_leaves(service: &Service, arg: &[u8]) -> Vec<Leaf> {
    let signature = service.init.as_ref().and_then(|types| Signature::new(&service.env, types));
    let types = signature.map(|signature| signature.to_types());
    let mut inputs =
        Inputs::decode(Principal::anonymous(), arg, types.as_ref()).arguments().to_vec();
    // A long list of first balances must not use up the leaves that are looked at.
    inputs.iter_mut().for_each(empty_vectors);
    let leaves = Inputs::new(Principal::anonymous(), inputs).leaves().into_iter();
    let in_init = |mut leaf: Leaf| {
        let Root::Arg(position) = leaf.place.root else { return None };
        leaf.place.root = Root::Init(position);
        (!leaf.place.segments.contains(&Segment::Each)).then_some(leaf)
    };
    leaves.filter(|it| it.value.kind == Kind::Principal).filter_map(in_init).collect()
}

fn empty_vectors(value: &mut V) {
    match value {
        V::Vec(elements) => elements.clear(),
        V::Opt(inner) => empty_vectors(inner),
        V::Variant(case) => empty_vectors(&mut case.0.val),
        V::Record(fields) => fields.iter_mut().for_each(|field| empty_vectors(&mut field.val)),
        _ => {}
    }
}

impl QueryMethod {
    fn new(name: &str, types: Option<Types>) -> Self {
        let has_arguments = types.as_ref().is_some_and(|(_, types)| !types.is_empty());
        Self { name: name.to_owned(), types, has_arguments, ..Self::default() }
    }

    /// The values of a call that its answer may depend on.
    pub fn leaves(&self, inputs: &Inputs) -> Vec<Leaf> {
        inputs.leaves().split_off(usize::from(!self.reads_caller))
    }
}
