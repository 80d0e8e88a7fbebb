//! Exercises a module that comes with no trace: each query, while time and balance move.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use candid::Principal;
use host_runtime::{Call, Install, MethodKind, Module, ReplicaBuilder};
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use super::report::Report;
use super::study::{Probe, Skipped, Study};
use crate::interface::{Interface, Signature, parse_values, print};
use crate::terminal::{Progress, clipped};
use crate::trace::{self, Action, Code, Effect, Files, Pace, Query, Target};

const BLOCKS: u64 = 100;
const BLOCK_TIME: Duration = Duration::from_secs(1);
const CHARGE: i128 = -1_000_000;
/// The bounds on numbers and lengths in the arguments that are tried, in turn.
const SIZES: [u8; 8] = [0, 1, 2, 4, 4, 8, 8, 16];
const ARGUMENTS_PER_METHOD: usize = 3;
/// A method is left alone once it has had this many instructions at a level.
const INSTRUCTIONS_PER_METHOD: u64 = 1_000_000_000;
/// Installs the module and calls it, since many queries answer only a controller.
const DEVELOPER: &str = "developer";

#[derive(clap::Args)]
#[group(id = "probe")]
#[command(next_help_heading = "For a module")]
pub struct Args {
    /// The init argument, in Candid text [default: made from the seed]
    #[arg(long, value_name = "CANDID")]
    arg: Option<String>,
    /// The interface, for a module with no candid:service metadata
    #[arg(long, value_name = "FILE")]
    candid: Option<PathBuf>,
    /// What arguments are drawn from [default: 1]
    #[arg(long)]
    seed: Option<u64>,
}

impl Args {
    pub fn is_empty(&self) -> bool {
        self.arg.is_none() && self.candid.is_none() && self.seed.is_none()
    }
}

struct Prober {
    study: Study,
    interface: Interface,
    random: ChaCha8Rng,
    developer: Principal,
}

pub fn run(
    path: &Path,
    args: &Args,
    builder: &ReplicaBuilder,
    settings: impl Fn(ReplicaBuilder) -> ReplicaBuilder,
) -> Result<Report> {
    let (files, seed) = (Files::here(), args.seed.unwrap_or(1));
    let module = files.module(path)?;
    let interface = match &args.candid {
        Some(did) => files.interface(did)?,
        None => Interface::of_module(&module).with_context(|| path.display().to_string())?,
    };
    let study = Study::new(files, builder, settings);
    let mut prober = Prober {
        study,
        interface,
        random: ChaCha8Rng::seed_from_u64(seed),
        developer: trace::named(DEVELOPER),
    };
    let name = path.file_prefix().unwrap_or_default().to_string_lossy();
    let (canister, init_arg) = prober
        .install(&name, &module, args.arg.as_deref())
        .with_context(|| path.display().to_string())?;

    let (mut calls, mut not_exercised) = (Vec::new(), Vec::new());
    // Compilers add methods of their own, with this prefix.
    let queries = module
        .methods()
        .filter(|(name, kind)| *kind != MethodKind::Update && !name.starts_with("__"));
    for (method, _) in queries {
        match prober.calls_that_reply(canister, method)? {
            Ok(found) => calls.extend(found),
            Err(reason) => not_exercised.push(Skipped { method: method.to_owned(), reason }),
        }
    }

    let (mut study, progress) = (prober.study, Progress::new(Some(BLOCKS)));
    for block in 0..BLOCKS {
        progress.set(block);
        for (query, _) in calls.iter().filter(|(_, blocks)| block < *blocks) {
            study.apply(query)?;
        }
        study.apply(&Action::Advance(BLOCK_TIME, Pace::Whole))?;
        // A canister can burn or give away all that it has.
        if study.reference().balance(canister).is_some_and(|left| left >= CHARGE.unsigned_abs()) {
            study.apply(&Action::AddCycles(canister, CHARGE))?;
        }
    }
    Ok(Report::new(path, &study, Some(Probe { seed, blocks: BLOCKS, init_arg, not_exercised })))
}

impl Prober {
    /// Also returns the argument, if one was made up.
    fn install(
        &mut self,
        name: &str,
        module: &Module,
        arg: Option<&str>,
    ) -> Result<(Principal, Option<String>)> {
        let embedded = Interface::of_module(module).unwrap_or_default();
        let init =
            if self.interface.init().is_known() { self.interface.init() } else { embedded.init() };
        let arguments = match arg {
            Some(text) => {
                let bytes =
                    parse_values(text, trace::caller).and_then(|values| init.encode(values));
                vec![Some(bytes.context("--arg")?)]
            }
            // Zero comes last, since a period or a size of zero makes for an odd canister.
            None => seeded(init, &mut self.random, self.developer, SIZES.into_iter().rev()),
        };

        let mut cause = String::new();
        for bytes in arguments {
            let values =
                bytes.as_ref().filter(|_| arg.is_none()).and_then(|bytes| init.decode(bytes).ok());
            let made_up =
                values.filter(|values| !values.args.is_empty()).map(|values| print(&values));
            let install =
                bytes.into_iter().fold(Install::new(module).caller(self.developer), Install::arg);
            let code = Code {
                name: name.to_owned(),
                target: Target::New,
                install,
                tags: None,
                given_interface: None,
            };
            match self.study.apply(&Action::Install(code))? {
                Effect::Installed(id) => return Ok((id, made_up)),
                Effect::NotInstalled(why) | Effect::Unsettled(why) => cause = why,
                _ => unreachable!("an install has no other effect"),
            }
        }
        let hint =
            if arg.is_none() { "\nif it needs an init argument, give one with --arg" } else { "" };
        bail!("cannot install the module: {cause}{hint}")
    }

    /// Some queries, each with the number of blocks that it can be afforded for, or why there are none.
    fn calls_that_reply(
        &mut self,
        canister: Principal,
        method: &str,
    ) -> Result<Result<Vec<(Action, u64)>, String>> {
        let signature = self.interface.arguments(method);
        let (mut calls, mut reason, mut spent) = (Vec::new(), String::new(), 0);
        for arg in seeded(signature, &mut self.random, self.developer, SIZES.into_iter()) {
            let call = Call::new(canister, method.to_owned()).caller(self.developer);
            let call = arg.into_iter().fold(call, Call::arg);
            let answer = self.study.reference().query(&call)?;
            let instructions = answer.cost().work;
            match answer.reply() {
                Ok(_) => {
                    let blocks = (INSTRUCTIONS_PER_METHOD / instructions.max(1)).max(5);
                    calls.push((Action::Query(Query { call, is_peek: false }), blocks));
                }
                Err(reject) => reason = clipped(reject.message(), 200).into_owned(),
            }
            spent += instructions;
            if calls.len() == ARGUMENTS_PER_METHOD || spent > INSTRUCTIONS_PER_METHOD {
                break;
            }
        }
        Ok(match signature.is_known() {
            _ if !calls.is_empty() => Ok(calls),
            true => Err(format!("it rejected every argument: {reason}")),
            false => {
                Err(format!("its types are unknown (see --candid), and it rejected `()`: {reason}"))
            }
        })
    }
}

/// Distinct arguments. `None` stands for `()`, where the signature gives no value.
fn seeded(
    signature: Signature<'_>,
    random: &mut ChaCha8Rng,
    principal: Principal,
    sizes: impl Iterator<Item = u8>,
) -> Vec<Option<Vec<u8>>> {
    let mut arguments = Vec::new();
    for arg in sizes.map(|size| signature.arbitrary(random, principal, size)) {
        if !arguments.contains(&arg) {
            arguments.push(arg);
        }
    }
    arguments
}
