//! Finds out for how long the result of unchanged Wasm holds.
//!
//! A module that reads a clock can give another result at every instant, so no cache may keep it.
//! But most only compare the clock with something. This crate rewrites a module so that it reports
//! what it does with the time, and gives the range of times at which it would have run the same way.
//!
//! ```
//! use replica_cache::{CacheBuilder, CanisterState, Key, Reads, Time, Tracking, Version, View};
//! use wasm_tracking::{Module, Program, Tracker};
//! use wasmtime::{Caller, Engine, Linker};
//!
//! let wasm = wat::parse_str(r#"(module
//!     (import "env" "now" (func $now (result i64)))
//!     (func (export "is_open") (result i32) (i64.lt_u (call $now) (i64.const 1000))))"#)?;
//! let engine = Engine::default();
//! let program = Program::new(&engine, Module::new(wasm, &[("env", "now")])?)?;
//! let mut linker = Linker::new(&engine);
//! Tracker::add_to_linker(&mut linker)?;
//! linker.func_wrap("env", "now", |mut caller: Caller<Tracker>| caller.data_mut().read_time())?;
//!
//! struct At(u64);
//! impl View for At {
//!     fn time(&self) -> Time {
//!         Time(self.0)
//!     }
//!     fn canister(&self, _: &[u8]) -> Option<CanisterState> {
//!         Some(CanisterState::new(Version::from(1)))
//!     }
//! }
//!
//! let cache = CacheBuilder::new(1 << 20).tracking(Tracking::Full).build::<String>();
//! let ask = |now: u64| -> wasmtime::Result<_> {
//!     let execute = |reads: &mut Reads| -> wasmtime::Result<_> {
//!         let (tracker, fuel) = (Tracker::new(now, 0, 100_000), 1_000_000);
//!         let (is_open, ranges) = program.call::<_, (), i32>(&linker, tracker, "is_open", (), fuel)?;
//!         let (first, last) = ranges.times(now).into_inner();
//!         reads.time_within(|_| Time(first)..=Time(last));
//!         Ok(if is_open == 1 { "open" } else { "closed" }.to_owned())
//!     };
//!     let answer = cache.get_or_execute(Key::new("", "sale", "is_open", ""), &At(now), execute)?;
//!     Ok(format!("{} {}", *answer, if answer.outcome().is_hit() { "hit" } else { "miss" }))
//! };
//!
//! let answers = [ask(5)?, ask(999)?, ask(1000)?, ask(u64::MAX)?];
//! assert_eq!(answers, ["open miss", "open hit", "closed miss", "closed hit"]);
//! # Ok::<(), wasmtime::Error>(())
//! ```
//!
//! The rewritten code also counts instructions and call depth, and [marks] the pages that it writes.
//! The counts come from the original code alone, so they are the same in every build.
//!
//! A [`Program`] runs each call on a new instance. A host that keeps its instances uses [`instrument`]
//! and [`Instance`], and can then follow the time [through memory](Probes::Shadow) too. It can also find
//! the bytes that a result rests on, in a [scratch execution](Scratch). The manual's pages "Tracking levels"
//! and "Read sets" say why each is sound.

// Each module uses only those before it.
mod limits;
mod handle;
pub mod marks;
mod module;
mod scratch;
mod instrument;
mod following;
mod instance;
mod program;

pub use self::following::{Pin, Ranges, Tracker};
pub use self::instance::{Ending, Instance};
pub use self::instrument::arithmetic_fingerprints;
pub use self::instrument::{CallSites, Frame, Instrumented, Options, Probes, Weight, instrument};
pub use self::limits::{MAX_EXPORTS, MAX_GLOBALS, MAX_HEAP_BYTES, WASM_PAGE};
pub use self::module::{ExportedFunction, FEATURES, FunctionBody, Heap, Import, Instruction};
pub use self::module::{InvalidModule, Module, Shape, at_most, instruction_name};
pub use self::program::Program;
pub use self::scratch::{Footprint, Obstacle, Scratch, Space, Span};

/// A hash of this crate's sources. Another build may count differently, so make it part of the
/// version of any state whose answers you save.
pub const SOURCE_HASH: &str = env!("SOURCE_HASH");
