//! Sparse bytes in a persistent radix tree. A clone takes constant time, and clones share every
//! page that neither has written.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

pub use wasm_tracking::marks::PAGE_BYTES;

type Page = [u8; PAGE_BYTES];

const FANOUT_BITS: u32 = 4;
const FANOUT: usize = 1 << FANOUT_BITS;
/// Enough for 1 TiB.
const LEVELS: u32 = 7;

static ZEROS: Page = [0; PAGE_BYTES];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PageIndex(pub usize);

impl PageIndex {
    pub fn bytes(self) -> Range<usize> {
        self.0 * PAGE_BYTES..(self.0 + 1) * PAGE_BYTES
    }

    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }

    /// Which child to take in each branch, from the root down.
    fn path(self) -> impl Iterator<Item = usize> {
        (0..LEVELS).rev().map(move |level| (self.0 >> (level * FANOUT_BITS)) % FANOUT)
    }
}

#[derive(Clone, Default)]
enum Link {
    #[default]
    Zeros,
    Page(Arc<Page>),
    Branch(Arc<Branch>),
}

#[derive(Clone, Default)]
struct Branch {
    children: [Link; FANOUT],
    /// From when it is first asked for until a child changes.
    hash: OnceLock<blake3::Hash>,
}

impl Link {
    fn child(&self, index: usize) -> &Self {
        match self {
            Self::Branch(branch) => &branch.children[index],
            _ => &Self::Zeros,
        }
    }

    fn child_mut(&mut self, index: usize) -> &mut Self {
        match self {
            Self::Branch(branch) => {
                let branch = Arc::make_mut(branch);
                branch.hash.take();
                &mut branch.children[index]
            }
            _ => {
                *self = Self::Branch(Arc::default());
                self.child_mut(index)
            }
        }
    }

    fn page(&self) -> Option<&Page> {
        match self {
            Self::Page(page) => Some(page),
            _ => None,
        }
    }

    fn hash(&self) -> blake3::Hash {
        match self {
            Self::Zeros => [0; 32].into(),
            Self::Page(page) => blake3::hash(&**page),
            Self::Branch(branch) => *branch.hash.get_or_init(|| {
                blake3::hash(
                    branch.children.each_ref().map(|it| *it.hash().as_bytes()).as_flattened(),
                )
            }),
        }
    }

    /// Visits the written subtrees that together hold the pages below `end`. This one starts at `first`.
    fn below(&self, end: usize, first: usize, pages: usize, visit: &mut impl FnMut(usize, &Self)) {
        match self {
            _ if first >= end => {}
            Self::Zeros => {}
            Self::Branch(branch) if first + pages > end => {
                let starts = (first..).step_by(pages / FANOUT);
                for (child, first) in branch.children.iter().zip(starts) {
                    child.below(end, first, pages / FANOUT, visit);
                }
            }
            _ => visit(first, self),
        }
    }

    fn is(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Zeros, Self::Zeros) => true,
            (Self::Page(a), Self::Page(b)) => Arc::ptr_eq(a, b),
            (Self::Branch(a), Self::Branch(b)) => Arc::ptr_eq(a, b),
            _ => false,
        }
    }

    fn diff(
        &self,
        new: &Self,
        index: usize,
        levels: u32,
        visit: &mut impl FnMut(PageIndex, Option<&Page>),
    ) {
        if self.is(new) {
            return;
        }
        if levels == 0 {
            return visit(PageIndex(index), new.page());
        }
        for child in 0..FANOUT {
            self.child(child).diff(new.child(child), index * FANOUT + child, levels - 1, visit);
        }
    }
}

#[derive(Clone, Default)]
pub struct Pages {
    root: Link,
    resident: u64,
}

impl Pages {
    /// The bytes of the pages that have been written.
    pub fn resident_bytes(&self) -> u64 {
        self.resident * PAGE_BYTES as u64
    }

    /// Whether the two are clones that neither has written to since.
    pub fn is(&self, other: &Self) -> bool {
        self.root.is(&other.root)
    }

    /// A Merkle hash, which reads only the branches that were written since the last one.
    pub fn hash(&self) -> blake3::Hash {
        self.root.hash()
    }

    /// The same for the pages below an address. It is quick if none of those was written.
    pub fn hash_below(&self, end: u64) -> [u8; 32] {
        let mut hash = [0; 32];
        self.root.below(end as usize / PAGE_BYTES, 0, FANOUT.pow(LEVELS), &mut |first, link| {
            let part = [link.hash().as_bytes(), &first.to_le_bytes()[..]].concat();
            hash = blake3::keyed_hash(&hash, &part).into();
        });
        hash
    }

    /// `None` for a page that was never written.
    pub fn get(&self, index: PageIndex) -> Option<&Page> {
        index.path().fold(&self.root, Link::child).page()
    }

    pub fn page(&self, index: PageIndex) -> &Page {
        self.get(index).unwrap_or(&ZEROS)
    }

    pub fn read(&self, offset: u64, into: &mut [u8]) {
        for (index, within, part) in split(offset, into.len()) {
            into[part].copy_from_slice(&self.page(index)[within]);
        }
    }

    /// Returns how many pages this had to allocate, as they were absent or shared with a clone.
    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> u64 {
        let mut allocated = 0;
        for (index, within, part) in split(offset, bytes.len()) {
            let link = index.path().fold(&mut self.root, Link::child_mut);
            if let Link::Page(page) = link
                && let Some(page) = Arc::get_mut(page)
            {
                page[within].copy_from_slice(&bytes[part]);
                continue;
            }
            let page = match <&Page>::try_from(&bytes[part.clone()]) {
                Ok(whole) => Arc::new(*whole),
                Err(_) => {
                    let mut page = *link.page().unwrap_or(&ZEROS);
                    page[within].copy_from_slice(&bytes[part]);
                    Arc::new(page)
                }
            };
            self.resident += u64::from(matches!(link, Link::Zeros));
            *link = Link::Page(page);
            allocated += 1;
        }
        allocated
    }

    /// Takes no new page for bytes that are there already. Most of a downloaded memory is zeros.
    pub fn write_sparsely(&mut self, offset: u64, bytes: &[u8]) {
        for (index, within, part) in split(offset, bytes.len()) {
            if self.page(index)[within] != bytes[part.clone()] {
                self.write(offset + part.start as u64, &bytes[part]);
            }
        }
    }

    /// Makes one page the same as in `other`, without copying it.
    pub fn share(&mut self, index: PageIndex, other: &Self) {
        let theirs = index.path().fold(&other.root, Link::child);
        let ours = index.path().fold(&mut self.root, Link::child_mut);
        self.resident += u64::from(theirs.page().is_some());
        self.resident -= u64::from(ours.page().is_some());
        ours.clone_from(theirs);
    }

    /// Visits each page that has been written, until a visit fails.
    pub fn try_for_each<E>(
        &self,
        mut visit: impl FnMut(PageIndex, &Page) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut result = Ok(());
        Self::default().diff(self, |index, page| {
            if let (Ok(()), Some(page)) = (&result, page) {
                result = visit(index, page);
            }
        });
        result
    }

    /// Visits each page of `new` that it does not share with this, and no subtree that it does.
    pub fn diff(&self, new: &Self, mut visit: impl FnMut(PageIndex, Option<&Page>)) {
        self.root.diff(&new.root, 0, LEVELS, &mut visit);
    }
}

/// The pages that `length` bytes at `offset` lie in: each with its part of the page, and of the bytes.
fn split(
    offset: u64,
    length: usize,
) -> impl Iterator<Item = (PageIndex, Range<usize>, Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let position = offset as usize + done;
        let start = position % PAGE_BYTES;
        let size = (PAGE_BYTES - start).min(length - done);
        done += size;
        (size > 0)
            .then(|| (PageIndex(position / PAGE_BYTES), start..start + size, done - size..done))
    })
}
