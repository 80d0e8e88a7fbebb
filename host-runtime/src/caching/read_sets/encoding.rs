//! A read set as bytes, and the check of one against a canister.
//!
//! It has the method, its cost, the end of the scratch memory, the hash of all below that, and the sizes
//! of the two memories. Each span follows, as a header and the bytes that it had.
//! Only the build that wrote a read set ever reads it.

use wasm_tracking::{Footprint, Obstacle, Space, Span};

use crate::engine::memory::{PAGE_BYTES, PageIndex};
use crate::ic::module::{Export, Module};
use crate::ic::state::Image;
use crate::limits::READ_SET_BYTES;

// A header has the address in its low bits, then the space, the length, and the function.
const SPACE_SHIFT: u32 = 39;
const LENGTH_SHIFT: u32 = 41;
const FUNCTION_SHIFT: u32 = 48;

/// Where a change lay, and the function that had read there.
pub type Change = (Space, u16);

/// The method, and what a hit saves.
#[derive(Clone, Copy)]
pub struct Origin {
    pub export: Export,
    pub cost: u64,
}

/// Gives the bytes of spans. It is quickest if they come in order.
struct Reader<'a> {
    module: &'a Module,
    image: &'a Image,
    page: Option<((Space, usize), &'a [u8])>,
}

impl Reader<'_> {
    /// Visits the bytes of a span in one or more parts, while the visits return true.
    #[inline]
    fn read(&mut self, span: Span, mut visit: impl FnMut(&[u8]) -> bool) -> bool {
        let (Span { space, mut addresses, .. }, image) = (span, self.image);
        let pages = match space {
            Space::Heap => &image.heap,
            Space::Storage => &image.stable.pages,
            Space::Size => {
                let sizes = sizes(image);
                return addresses
                    .all(|at| sizes.get(at as usize).is_some_and(|it| visit(&it.to_le_bytes())));
            }
            Space::Global => {
                let wasm = self.module.wasm();
                let global = |at: usize| match &image.globals {
                    Some(globals) => globals.get(at).copied(),
                    None => Some(wasm.globals[*wasm.mutable_globals.get(at)? as usize].1),
                };
                return addresses
                    .all(|at| global(at as usize).is_some_and(|it| visit(&it.to_le_bytes())));
            }
        };
        let (index, start) =
            (addresses.start as usize / PAGE_BYTES, addresses.start as usize % PAGE_BYTES);
        let page = match self.page {
            Some((at, page)) if at == (space, index) => page,
            _ => self.page.insert(((space, index), pages.page(PageIndex(index)))).1,
        };
        page[start..].get(..(addresses.end - addresses.start) as usize).is_some_and(visit)
    }
}

fn sizes(image: &Image) -> [u64; 2] {
    [image.heap_bytes, image.stable.size]
}

pub fn encode(
    origin: Origin,
    scratch_end: u64,
    footprint: Footprint,
    module: &Module,
    image: &Image,
) -> Result<Box<[u8]>, Obstacle> {
    let (mut bytes, mut reader) =
        (Vec::with_capacity(PAGE_BYTES), Reader { module, image, page: None });
    bytes.extend((origin.export.0 as u32).to_le_bytes());
    bytes.extend(origin.cost.to_le_bytes());
    bytes.extend((scratch_end as u32).to_le_bytes());
    bytes.extend(image.heap.hash_below(scratch_end));
    bytes.extend(sizes(image).map(u64::to_le_bytes).as_flattened());
    for span in footprint.spans()? {
        let header = span.addresses.start
            | (span.space as u64) << SPACE_SHIFT
            | (span.addresses.end - span.addresses.start) << LENGTH_SHIFT
            | u64::from(span.function) << FUNCTION_SHIFT;
        bytes.extend_from_slice(&header.to_le_bytes());
        reader.read(span, |part| {
            bytes.extend_from_slice(part);
            true
        });
    }
    if bytes.len() <= READ_SET_BYTES {
        Ok(bytes.as_slice().into())
    } else {
        Err(Obstacle::TooManyReads)
    }
}

/// Its origin, and the first change if there is one. `None` if the bytes are no read set.
pub fn check(mut bytes: &[u8], module: &Module, image: &Image) -> Option<(Origin, Option<Change>)> {
    fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
        bytes.split_off(..N)?.try_into().ok()
    }
    let export = Export(u32::from_le_bytes(take(&mut bytes)?) as usize);
    let origin = Origin { export, cost: u64::from_le_bytes(take(&mut bytes)?) };
    let scratch_end = u32::from_le_bytes(take(&mut bytes)?);
    if take(&mut bytes)? != image.heap.hash_below(scratch_end.into()) {
        return Some((origin, Some((Space::Heap, 0))));
    }
    // On an earlier state, an access may lie past the end.
    for size in sizes(image) {
        if size < u64::from_le_bytes(take(&mut bytes)?) {
            return Some((origin, Some((Space::Size, 0))));
        }
    }
    let mut reader = Reader { module, image, page: None };
    while !bytes.is_empty() {
        let header = u64::from_le_bytes(take(&mut bytes)?);
        let field = |from: u32, to: u32| (header % (1 << to)) >> from;
        let (space, start) =
            (Space::ALL[field(SPACE_SHIFT, LENGTH_SHIFT) as usize], field(0, SPACE_SHIFT));
        let (addresses, function) =
            (start..start + field(LENGTH_SHIFT, FUNCTION_SHIFT), (header >> FUNCTION_SHIFT) as u16);
        if !reader.read(Span { space, addresses, function }, |part| {
            bytes.split_off(..part.len()) == Some(part)
        }) {
            return Some((origin, Some((space, function))));
        }
    }
    Some((origin, None))
}
