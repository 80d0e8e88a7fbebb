//! One copy of a canister's heap, in a memory file that all of its instances map copy-on-write.
//!
//! The file follows the canister's state in place, while instances run on it. That is sound because
//! a page is rewritten only if nobody can see it: an instance whose memory differs from the file
//! there has a copy of its own, and keeps that until it maps the file again.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};

use crate::engine::memory::{Pages, sys};
use crate::limits::HEAP_FILE_DIVISOR;

/// How many [`Contents`] the process has, each with a file descriptor.
static FILES: AtomicU64 = AtomicU64::new(0);

#[derive(Default)]
pub struct SharedHeap(Mutex<Option<Contents>>);

struct Contents {
    file: Arc<File>,
    /// What the file holds.
    pages: Pages,
    readers: Vec<Weak<SharedHeapClaim>>,
}

/// An instance's claim on the file. Drop it only once the file is no longer read.
pub struct SharedHeapClaim {
    /// How much of the file it maps.
    pub bytes: usize,
    /// What its memory has held at some moment since. The claim covers the pages in which this
    /// equals the file, so setting it later than need be is safe.
    pub holds: Mutex<Pages>,
}

impl SharedHeap {
    /// Brings the file as close to `pages` as its readers allow, and adds a reader of that many
    /// `bytes`, which holds what the file then does.
    pub fn join(
        &self,
        pages: &Pages,
        bytes: usize,
    ) -> io::Result<(Arc<File>, Arc<SharedHeapClaim>)> {
        let mut slot = self.0.lock();
        // After an error, the file is left to its readers and never written again.
        let mut contents = slot.take().map_or_else(Contents::new, Ok)?;
        contents.catch_up(pages, bytes)?;
        let reader = Arc::new(SharedHeapClaim { bytes, holds: Mutex::new(contents.pages.clone()) });
        contents.readers.push(Arc::downgrade(&reader));
        Ok((Arc::clone(&slot.insert(contents).file), reader))
    }

    /// Lets go of the file. Its memory is freed with the last mapping of it.
    pub fn close(&self) {
        self.0.lock().take();
    }
}

impl Contents {
    fn new() -> io::Result<Self> {
        // A heap can do without a file, and the embedder's log and connections cannot.
        let descriptors = getrlimit(Resource::Nofile).current;
        if descriptors.is_some_and(|limit| FILES.load(Relaxed) >= limit / HEAP_FILE_DIVISOR) {
            return Err(io::ErrorKind::QuotaExceeded.into());
        }
        let file = Arc::new(sys::memory_file()?);
        FILES.fetch_add(1, Relaxed);
        Ok(Self { file, pages: Pages::default(), readers: Vec::new() })
    }

    fn catch_up(&mut self, pages: &Pages, bytes: usize) -> io::Result<()> {
        // Past this limit, the system would end the process.
        if getrlimit(Resource::Fsize).current.is_some_and(|limit| limit < bytes as u64) {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        if self.file.metadata()?.len() < bytes as u64 {
            self.file.set_len(bytes as u64)?;
        }
        self.readers.retain(|reader| reader.strong_count() > 0);
        let readers = self.readers.iter().filter_map(Weak::upgrade);
        let claims: Vec<_> = readers.map(|it| (it.bytes, it.holds.lock().clone())).collect();

        let mut changed = Vec::new();
        self.pages.diff(pages, |index, _| changed.push(index));
        let before = std::mem::replace(&mut self.pages, pages.clone());
        for index in changed {
            let (offset, old, new) = (index.bytes().start, before.page(index), pages.page(index));
            if old == new {
                continue;
            }
            if claims.iter().any(|(bytes, holds)| offset < *bytes && holds.page(index) == old) {
                self.pages.share(index, &before);
            } else {
                self.file.write_all_at(new, offset as u64)?;
            }
        }
        Ok(())
    }
}

impl Drop for Contents {
    fn drop(&mut self) {
        FILES.fetch_sub(1, Relaxed);
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;
    use crate::engine::memory::PAGE_BYTES;

    fn pages(first_bytes: [u8; 2]) -> Pages {
        let mut pages = Pages::default();
        pages.write(0, &first_bytes[..1]);
        pages.write(PAGE_BYTES as u64, &first_bytes[1..]);
        pages
    }

    /// What the file holds once a reader of `wanted` has come and gone.
    fn after_joining(base: &SharedHeap, wanted: [u8; 2]) -> [u8; 2] {
        let (file, reader) = base.join(&pages(wanted), 2 * PAGE_BYTES).unwrap();
        let (mut in_file, mut held) = ([0; 2 * PAGE_BYTES], [0; 2 * PAGE_BYTES]);
        file.read_exact_at(&mut in_file, 0).unwrap();
        reader.holds.lock().read(0, &mut held);
        assert_eq!(in_file, held);
        [in_file[0], in_file[PAGE_BYTES]]
    }

    #[test]
    fn a_page_changes_only_once_no_reader_sees_it() {
        let base = SharedHeap::default();
        let (_, reader) = base.join(&pages([1, 1]), 2 * PAGE_BYTES).unwrap();
        assert_eq!(after_joining(&base, [2, 2]), [1, 1]);

        *reader.holds.lock() = pages([1, 3]);
        assert_eq!(after_joining(&base, [2, 2]), [1, 2]);

        drop(reader);
        assert_eq!(after_joining(&base, [0, 2]), [0, 2]);
    }

    #[test]
    fn a_reader_claims_the_zeros_that_it_maps_and_no_others() {
        let base = SharedHeap::default();
        let _reader = base.join(&Pages::default(), PAGE_BYTES).unwrap();

        assert_eq!(after_joining(&base, [1, 1]), [0, 1]);
    }
}
