//! Runs a query's method on the build that is likely to find the longest range of times.

use std::sync::Arc;

use crate::ic0::Input;
use crate::instances::{EntryPoint, Finished};
use crate::message::Error;
use crate::module::Export;
use crate::program::Program;
use crate::runtime::Runtime;
use crate::system_api::{Execution, ExecutionInput, ExecutionOutput};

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
        shadow.note(export, output.inputs_read.contains(Input::Time), &output.ranges);
    };
    // What an inspection reports must not depend on earlier queries, nor change later ones.
    let is_traced = first.is_traced;
    if first.probe_work > 0 && !is_traced && shadow.is_preferred(export) {
        first.is_shadowed = true;
        return runtime.run(program, entry, first).inspect(|finished| note(&finished.output));
    }

    let mut finished = runtime.run(program, entry, first)?;
    if finished.output.ranges.is_time_pinned()
        && (is_traced || shadow.is_worth_trying(export))
        && shadow.prepare(&program.module, &runtime.compiling)
    {
        // The log has had this execution's lines already.
        let again = Execution::new(ExecutionInput { is_shadowed: true, ..input() });
        let output = runtime.pool.run(program, entry, again)?.output;
        debug_assert_eq!(output.instructions, finished.output.instructions);
        if !is_traced {
            note(&output);
        }
        if output.ranges.time_span() >= finished.output.ranges.time_span() {
            (finished.output.ranges, finished.output.pin) = (output.ranges, output.pin);
        }
    }
    Ok(finished)
}
