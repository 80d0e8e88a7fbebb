//! Runs a query's method on the build that is likely to find the longest range of times.

use std::sync::Arc;

use crate::ic::ic0::Input;
use crate::ic::instances::{EntryPoint, Finished};
use crate::ic::module::Export;
use crate::ic::program::Program;
use crate::ic::runtime::Runtime;
use crate::ic::system_api::{Execution, ExecutionInput, ExecutionOutput};
use crate::message::Error;

/// If the main build pins the time, the method runs once more on the shadow build. That is the same
/// execution, instruction for instruction, so the ranges of either hold for the answer of both.
pub fn run_method(
    runtime: &Runtime,
    program: &Arc<Program>,
    export: Export,
    input: impl Fn() -> ExecutionInput,
) -> Result<Finished, Error> {
    let (entry, shadow, mut first) = (EntryPoint::Export(export), &program.shadow, input());
    let note = |output: &ExecutionOutput| {
        shadow.note(export.0, output.inputs_read.contains(Input::Time), &output.ranges);
    };
    // What an inspection reports must not depend on earlier queries, nor change later ones.
    let is_traced = first.is_traced;
    if first.probe_work > 0 && !is_traced && shadow.is_preferred(export.0) {
        let id = first.canister.id;
        first.build = shadow.latest();
        let finished = runtime.pool.run(program, entry, Execution::new(first))?;
        if !finished.output.has_lacked_code {
            runtime.report(id, &finished);
            note(&finished.output);
            return Ok(finished);
        }
        first = input();
    }

    let mut finished = runtime.run(program, entry, first)?;
    if finished.output.ranges.is_time_pinned() && (is_traced || shadow.is_worth_trying(export.0)) {
        let again = run_shadowed(runtime, program, entry, input)?;
        if !is_traced {
            again.as_ref().map_or_else(|| shadow.note_failure(export.0), note);
        }
        let span = finished.output.ranges.time_span();
        if let Some(output) = again.filter(|output| output.ranges.time_span() >= span) {
            debug_assert_eq!(output.instructions, finished.output.instructions);
            (finished.output.ranges, finished.output.pin) = (output.ranges, output.pin);
        }
    }
    Ok(finished)
}

/// Repeats an execution on a shadow build with all the code that it needs, if there can be one.
#[cold]
fn run_shadowed(
    runtime: &Runtime,
    program: &Arc<Program>,
    entry: EntryPoint,
    input: impl Fn() -> ExecutionInput,
) -> Result<Option<ExecutionOutput>, Error> {
    // The log has had this execution's lines already.
    let repeat =
        |input| runtime.pool.run(program, entry, Execution::new(input)).map(|it| it.output);
    let entered = || Some(repeat(ExecutionInput { lists_entered: true, ..input() }).ok()?.entered);
    let mut build = program.shadow.latest();
    loop {
        if build.is_some() {
            let output = repeat(ExecutionInput { build: build.clone(), ..input() })?;
            if !output.has_lacked_code {
                return Ok(Some(output));
            }
        }
        build =
            program.shadow.grow(build.as_ref(), program.module.wasm(), &runtime.compiling, entered);
        if build.is_none() {
            return Ok(None);
        }
    }
}
