//! Exercises a module or a snapshot that comes with no trace: each query, while time and balance move.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use candid::Principal;
use host_runtime::{Call, Install, MethodKind, Module};
use itertools::Itertools;
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use replica_trace::interface::{Interface, parse_values, print};
use replica_trace::steps::{self, Action, Code, Files, Pace, Query, SetIfGiven, Target};

use super::study::{ProbeRecipe, Skipped, Study};
use crate::terminal::{Progress, clipped};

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
#[command(next_help_heading = "For a module or a snapshot")]
pub struct Args {
    /// The init argument, in Candid text, or with --wasm that of the upgrade [default: made up, or ()]
    #[arg(long, value_name = "CANDID")]
    pub arg: Option<String>,
    /// The interface, for a module with no candid:service metadata
    #[arg(long, value_name = "FILE")]
    candid: Option<PathBuf>,
    /// What arguments are drawn from [default: 1]
    #[arg(long)]
    seed: Option<u64>,
}

impl Args {
    /// Whether none is given that only a probe uses.
    pub fn is_empty(&self) -> bool {
        self.candid.is_none() && self.seed.is_none()
    }
}

struct Prober<'a> {
    study: &'a mut Study,
    interface: Interface,
    standard: Interface,
    random: ChaCha8Rng,
    developer: Principal,
}

/// `path` is a module, or the folder of a snapshot.
pub fn run(path: &Path, args: &Args, study: &mut Study) -> Result<ProbeRecipe> {
    let (files, seed) = (Files::here(), args.seed.unwrap_or(1));
    let from_snapshot = path.is_dir();
    let install = match from_snapshot {
        true => {
            ensure!(args.arg.is_none(), "a snapshot runs no code to start, so it takes no --arg");
            files.snapshot(path, study.reference().rules().memory_limit)?
        }
        false => Install::new(&files.module(path)?),
    };
    let module = install.module().clone();
    let interface = match &args.candid {
        Some(did) => files.interface(did)?,
        None => Interface::of_module(&module).with_context(|| path.display().to_string())?,
    };
    let mut prober = Prober {
        study,
        interface,
        standard: Interface::standard(),
        random: ChaCha8Rng::seed_from_u64(seed),
        developer: steps::named(DEVELOPER),
    };
    let name = path.file_prefix().unwrap_or_default().to_string_lossy();
    let installed = match from_snapshot {
        true => prober.install_snapshot(&name, install).map(|id| (id, None)),
        false => prober.install(&name, &module, args.arg.as_deref()),
    };
    let (canister, init_arg) = installed.with_context(|| path.display().to_string())?;

    let (mut calls, mut not_exercised) = (Vec::new(), Vec::new());
    for (method, _) in module.methods().filter(|(_, kind)| *kind != MethodKind::Update) {
        if !prober.study.selection.counts(method, false) {
            prober.study.left_out.insert(method.to_owned());
            continue;
        }
        match prober.calls_that_reply(canister, method)? {
            Ok(found) => calls.extend(found),
            Err(reason) => not_exercised.push(Skipped { method: method.to_owned(), reason }),
        }
    }

    let progress = Progress::new(Some(BLOCKS));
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
    Ok(ProbeRecipe { seed, blocks: BLOCKS, from_snapshot, init_arg, not_exercised })
}

impl Prober<'_> {
    fn install_snapshot(&mut self, name: &str, install: Install) -> Result<Principal> {
        let installed =
            self.study.install(Code::plain(name, Target::New, install.caller(self.developer)))?;
        installed.map_err(|cause| anyhow!("cannot install the snapshot: {cause}"))
    }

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
                    parse_values(text, steps::caller).and_then(|values| init.encode(values));
                vec![Some(bytes.context("--arg")?)]
            }
            // Zero comes last, since a period or a size of zero makes for an odd canister.
            None => {
                let draw = |size| init.arbitrary(&mut self.random, self.developer, size);
                SIZES.into_iter().rev().map(draw).unique().collect()
            }
        };

        let mut cause = String::new();
        for bytes in arguments {
            let values =
                bytes.as_ref().filter(|_| arg.is_none()).and_then(|bytes| init.decode(bytes).ok());
            let made_up =
                values.filter(|values| !values.args.is_empty()).map(|values| print(&values));
            let install = Install::new(module).caller(self.developer).given(bytes, Install::arg);
            match self.study.install(Code::plain(name, Target::New, install))? {
                Ok(id) => return Ok((id, made_up)),
                Err(why) => cause = why,
            }
        }
        let hint = match arg {
            None => {
                "\nif it needs an init argument, give one with --arg, or give a snapshot's folder"
            }
            Some(_) => "",
        };
        bail!("cannot install the module: {cause}{hint}")
    }

    /// Some queries, each with the number of blocks that it can be afforded for, or why there are none.
    fn calls_that_reply(
        &mut self,
        canister: Principal,
        method: &str,
    ) -> Result<Result<Vec<(Action, u64)>, String>> {
        let declared = Some(self.interface.arguments(method)).filter(|it| it.is_known());
        let signature = declared.unwrap_or(self.standard.arguments(method));
        let (mut calls, mut reason, mut spent) = (Vec::new(), String::new(), 0);
        // `None` stands for `()`, where the signature gives no value.
        let arguments =
            SIZES.map(|size| signature.arbitrary(&mut self.random, self.developer, size));
        for arg in arguments.into_iter().unique() {
            let call = Call::new(canister, method.to_owned()).caller(self.developer);
            let call = call.given(arg, Call::arg);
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
