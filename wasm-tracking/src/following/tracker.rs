//! The host's side of the [probes](Probe).

use std::ops::Range;
use std::sync::Arc;

use wasmtime::{AsContextMut, Caller, Global, Linker, Memory, StoreContextMut, Val, WasmBacktrace};

use super::ranges::Ranges;
use super::rules::Operand;
use super::shadow::Shadow;
use crate::handle::{self, Handle};
use crate::instrument::{CallSites, Frame, Operation, PROBE_MODULE, Probe};

const VALUE_BYTES: u64 = 16;
const MAX_FRAMES: usize = 128;

const TOO_MUCH_WORK: &str = "the limit on the probes' work";

/// A use of the time that could not be followed.
#[derive(Clone)]
pub enum Pin {
    /// The first of these frames is the instruction.
    Instruction(Vec<Frame>),
    /// A few words on a limit, and where the execution passed it.
    Limit(&'static str, Vec<Frame>),
    /// The time went to code that is not followed, once it had been read so many times.
    Unclaimed(usize),
    /// It was left in memory that outlives the execution.
    KeptMemory,
}

/// Follows the time and the balance through one execution. It lives in the data of the store.
///
/// With the default, each read is exact.
#[derive(Default)]
pub struct Tracker {
    time: u64,
    time_reads: usize,
    has_read_input: bool,
    follows_big_numbers: bool,
    shadow: Shadow,
    /// The instance's marks, and its register that mutes the probes.
    pub(crate) instance: Option<(Memory, Global)>,
    call_sites: Option<Arc<CallSites>>,
    pin: Option<Pin>,
}

impl AsMut<Self> for Tracker {
    fn as_mut(&mut self) -> &mut Self {
        self
    }
}

impl Tracker {
    /// Probes use no fuel, so they get `work` steps of their own. Past those, each read is exact.
    #[inline]
    pub fn new(time: u64, balance: u128, work: u32) -> Self {
        let mut tracker = Self { time, ..Self::default() };
        if work > 0 {
            tracker.shadow.ranges = Ranges::following(time, balance, work);
        }
        tracker
    }

    /// Makes it note the last [`Pin`] that narrows the range of times.
    pub fn traced(self, call_sites: Arc<CallSites>) -> Self {
        Self { call_sites: Some(call_sites), ..self }
    }

    /// Makes it follow each call of Motoko's arithmetic on big numbers as one step, if the module has a known
    /// runtime. The count of instructions can then [differ](Ranges::uncounted_instructions) within the ranges.
    /// So [give them up](Ranges::give_up) if the module has seen that count, has trapped, was near a
    /// limit on its instructions or its stack, or if its memory is kept.
    pub fn following_big_numbers(self) -> Self {
        Self { follows_big_numbers: true, ..self }
    }

    /// Defines the imports that rewriting adds.
    pub fn add_to_linker<T: AsMut<Self> + 'static>(linker: &mut Linker<T>) -> wasmtime::Result<()> {
        macro_rules! define {
        ($($probe:ident => $body:ident($($param:ident: $type:ty),*);)*) => {$(
            linker.func_wrap(PROBE_MODULE, Probe::$probe.name(), |mut caller: Caller<'_, T>, $($param: $type),*| {
                $body(caller.as_context_mut(), $($param),*)
            })?;
        )*};
    }
        define! {
            Take => take();
            Give => give(handle: Handle);
            Pin => pin(handle: Handle);
            Operate => operate(operation: u32, left: u64, left_handle: Handle, right: u64, right_handle: Handle);
            Load => load(start: u64, length: u64);
            Store => store(start: u64, length: u64, handle: Handle);
            Copy => copy(start: u64, source: u64, length: u64);
            Calculate => calculate(operation: u32, left: u64, left_handle: Handle, right: u64, right_handle: Handle);
        }
        Ok(())
    }

    /// Gives the time. An import that reveals the time in any way must call this.
    pub fn read_time(&mut self) -> u64 {
        self.offer(handle::TIME);
        self.has_read_input = true;
        self.time_reads += 1;
        self.time
    }

    /// An import that reveals the balance in any way must call this.
    pub fn read_balance(&mut self) {
        self.offer(handle::BALANCE);
        self.has_read_input = true;
    }

    /// Whether imports have to report the memory that they touch. That is so only in a shadow build.
    #[inline]
    pub fn watches_memory(&self) -> bool {
        !self.shadow.is_empty()
    }

    /// Notes that an import reads these bytes of the memory.
    pub fn note_read<T: AsMut<Self>>(store: StoreContextMut<'_, T>, start: u64, length: u64) {
        report(store, |shadow| shadow.pin(span(start, length)));
    }

    /// Notes that an import overwrites them.
    pub fn note_write<T: AsMut<Self>>(to: StoreContextMut<'_, T>, start: u64, length: u64) {
        store(to, start, length, 0);
    }

    /// The innermost 128 frames of a traced execution, innermost first.
    pub fn stack<T: AsMut<Self>>(store: &mut StoreContextMut<'_, T>) -> Vec<Frame> {
        let backtrace = WasmBacktrace::force_capture(&*store);
        let (frames, sites) = (backtrace.frames().iter(), &store.data_mut().as_mut().call_sites);
        frames.take(MAX_FRAMES).filter_map(|frame| sites.as_ref()?.locate(frame)).collect()
    }

    /// Pins what outlives the execution, and leaves the instance's filter empty for the next.
    pub(crate) fn finish<T: AsMut<Self>>(
        mut store: StoreContextMut<'_, T>,
        keeps_memory: bool,
    ) -> (Ranges, Option<Pin>) {
        let tracker = store.data_mut().as_mut();
        tracker.offer(0);
        if keeps_memory && tracker.watches_memory() {
            let span = tracker.shadow.ranges.span_after_pins();
            tracker.shadow.pin(0..u64::MAX);
            if tracker.has_traced_loss(span) {
                tracker.pin = Some(Pin::KeptMemory);
            }
        }
        if tracker.has_read_input {
            let (marks, tracker) = with_marks(&mut store);
            tracker.shadow.clear(marks);
            tracker.shadow.ranges.finish(marks);
        }
        let tracker = store.data_mut().as_mut();
        (std::mem::take(&mut tracker.shadow.ranges), tracker.pin.take())
    }

    /// Offers a handle to the caller. If nobody has claimed the one before, the last read is to blame.
    fn offer(&mut self, handle: Handle) {
        let span = self.shadow.ranges.span_after_pins();
        self.shadow.ranges.give(handle);
        if self.has_traced_loss(span) {
            self.pin = Some(Pin::Unclaimed(self.time_reads));
        }
    }

    #[inline]
    fn has_traced_loss(&self, span_before: u64) -> bool {
        self.call_sites.is_some() && self.shadow.ranges.span_after_pins() < span_before
    }
}

fn take(store: StoreContextMut<'_, impl AsMut<Tracker>>) -> Handle {
    report(store, |shadow| shadow.ranges.take())
}

fn give(mut store: StoreContextMut<'_, impl AsMut<Tracker>>, handle: Handle) {
    store.data_mut().as_mut().offer(handle);
}

fn pin(store: StoreContextMut<'_, impl AsMut<Tracker>>, handle: Handle) {
    report(store, |shadow| shadow.pin_value(handle));
}

fn operate(
    store: StoreContextMut<'_, impl AsMut<Tracker>>,
    operation: u32,
    left: u64,
    left_handle: Handle,
    right: u64,
    right_handle: Handle,
) -> Handle {
    let operation = Operation::from_number(operation).expect("only our own code calls the probes");
    let used_bytes = if operation == Operation::LowHalf { 4 } else { VALUE_BYTES };
    report(store, |shadow| {
        let [left, right] = [(left, left_handle), (right, right_handle)]
            .map(|(value, handle)| shadow.resolve(Operand { value, handle }, used_bytes));
        shadow.ranges.operate(operation, left, right)
    })
}

fn calculate(
    mut store: StoreContextMut<'_, impl AsMut<Tracker>>,
    operation: u32,
    left: u64,
    left_handle: Handle,
    right: u64,
    right_handle: Handle,
) -> Handle {
    let operation = Operation::from_number(operation).expect("only our own code calls the probes");
    let is_mixture = (left_handle | right_handle) & handle::MIXTURE != 0;
    if is_mixture || !store.data_mut().as_mut().follows_big_numbers {
        return 0;
    }
    let [left, right] = [(left, left_handle), (right, right_handle)]
        .map(|(value, handle)| Operand { value, handle });
    let result = report(store, |shadow| shadow.ranges.calculate(operation, left, right));
    result.map_or(0, |result| result | handle::ACCEPTED)
}

fn load(store: StoreContextMut<'_, impl AsMut<Tracker>>, start: u64, length: u64) -> Handle {
    report_with_marks(store, |shadow, marks| shadow.load(span(start, length), marks))
}

fn store(store: StoreContextMut<'_, impl AsMut<Tracker>>, start: u64, length: u64, handle: Handle) {
    report_with_marks(store, |shadow, marks| shadow.store(span(start, length), handle, marks));
}

fn copy(store: StoreContextMut<'_, impl AsMut<Tracker>>, start: u64, source: u64, length: u64) {
    report_with_marks(store, |shadow, marks| {
        shadow.copy(span(start, length), span(source, length), marks);
    });
}

/// A range that would wrap is out of bounds, so the instruction is about to trap.
fn span(start: u64, length: u64) -> Range<u64> {
    start..start.saturating_add(length)
}

#[inline]
fn report<T>(
    mut store: StoreContextMut<'_, impl AsMut<Tracker>>,
    body: impl FnOnce(&mut Shadow) -> T,
) -> T {
    let shadow = &mut store.data_mut().as_mut().shadow;
    let span = shadow.ranges.span_after_pins();
    let result = body(shadow);
    note_loss(store, span);
    result
}

fn report_with_marks<T>(
    mut store: StoreContextMut<'_, impl AsMut<Tracker>>,
    body: impl FnOnce(&mut Shadow, &mut [u8]) -> T,
) -> T {
    let (marks, Tracker { shadow, .. }) = with_marks(&mut store);
    let span = shadow.ranges.span_after_pins();
    let result = body(shadow, marks);
    note_loss(store, span);
    result
}

/// Notes where pins have narrowed the range of times from `span`, and mutes probes that have given
/// up.
#[inline]
fn note_loss(mut store: StoreContextMut<'_, impl AsMut<Tracker>>, span: u64) {
    let tracker = store.data_mut().as_mut();
    let to_mute = tracker.instance.filter(|_| tracker.shadow.ranges.has_given_up());
    if tracker.has_traced_loss(span) {
        let stack = Tracker::stack(&mut store);
        let pin = if to_mute.is_some() {
            Pin::Limit(TOO_MUCH_WORK, stack)
        } else {
            Pin::Instruction(stack)
        };
        store.data_mut().as_mut().pin = Some(pin);
    }
    if let Some((_, muted)) = to_mute {
        muted.set(&mut store, Val::I32(-1)).expect("the register is a mutable i32");
        clear_shadow(&mut store);
    }
}

fn clear_shadow(store: &mut StoreContextMut<'_, impl AsMut<Tracker>>) {
    if store.data_mut().as_mut().watches_memory() {
        let (marks, tracker) = with_marks(store);
        tracker.shadow.clear(marks);
    }
}

fn with_marks<'a>(
    store: &'a mut StoreContextMut<'_, impl AsMut<Tracker>>,
) -> (&'a mut [u8], &'a mut Tracker) {
    let (marks, _) = store.data_mut().as_mut().instance.expect("the execution has started");
    let (marks, data) = marks.data_and_store_mut(store);
    (marks, data.as_mut())
}
