//! All of the crate's `unsafe`: linear memories that can shrink or map a file, and loading compiled code.
//!
//! wasmtime's own memories only grow. A query's growth has to vanish, and a new instance would mean
//! copying the whole heap.

use std::cell::RefCell;
use std::ffi::c_void;
use std::fs::File;
use std::ops::Range;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::{env, io};

use rustix::mm::{self, Advice, MapFlags, MprotectFlags, ProtFlags};
use wasmtime::{AsContextMut, Engine, LinearMemory, Memory, MemoryCreator, MemoryType, format_err};

/// A smaller shrink keeps its pages, since the next query is likely to grow into them again.
const RELEASE_BYTES: usize = 1 << 20;
const IN_PLACE: MapFlags = MapFlags::PRIVATE.union(MapFlags::NORESERVE).union(MapFlags::FIXED);

/// Tests set this variable to have a debug build do without Linux's own calls, on pages of 16 KiB.
pub fn acts_as_macos() -> bool {
    static IS_SET: LazyLock<bool> = LazyLock::new(|| env::var_os("REPLICA_AS_MACOS").is_some());
    cfg!(debug_assertions) && *IS_SET
}

fn system_page() -> usize {
    if acts_as_macos() { 16 << 10 } else { rustix::param::page_size() }
}

/// Reserved addresses, of which the first `size` bytes are accessible.
pub struct Mapping {
    base: usize,
    /// How far the memory may grow. A guard region follows.
    capacity: usize,
    reserved: usize,
    size: AtomicUsize,
    /// A growth past this fails, and that is no fault.
    ceiling: AtomicUsize,
    /// The system refused a growth, which Wasm code then saw as an ordinary failed grow.
    refused: AtomicBool,
}

impl Mapping {
    fn new(capacity: usize, guard: usize) -> rustix::io::Result<Self> {
        let reserved = capacity + guard;
        let flags = MapFlags::PRIVATE | MapFlags::NORESERVE;
        // SAFETY: a new mapping at an address that the kernel picks affects no other memory.
        let base = unsafe { mm::mmap_anonymous(null_mut(), reserved, ProtFlags::empty(), flags)? };
        let base = base.expose_provenance();
        Ok(Self {
            base,
            capacity,
            reserved,
            size: 0.into(),
            ceiling: capacity.into(),
            refused: false.into(),
        })
    }

    fn at(&self, offset: usize) -> *mut c_void {
        debug_assert!(offset.is_multiple_of(system_page()), "the system maps whole pages");
        std::ptr::with_exposed_provenance_mut(self.base + offset)
    }

    pub fn was_refused(&self) -> bool {
        self.refused.load(Relaxed)
    }

    pub fn set_ceiling(&self, bytes: usize) {
        self.ceiling.store(bytes, Relaxed);
    }

    /// Gives the memory behind a range of zeros back to the system. No file may be mapped there.
    pub fn release_zeros(&self, range: Range<usize>) -> wasmtime::Result<()> {
        #[cfg(target_os = "linux")]
        let advice = if acts_as_macos() { Advice::DontNeed } else { Advice::LinuxDontNeed };
        #[cfg(not(target_os = "linux"))]
        let advice = Advice::DontNeed;
        let page = system_page();
        let (start, end) = (range.start.next_multiple_of(page), range.end - range.end % page);
        wasmtime::ensure!(end <= self.capacity, "past the reservation");
        if start < end {
            // SAFETY: the range lies in this mapping and stays mapped. It reads as zeros afterwards,
            // as it did before.
            unsafe { mm::madvise(self.at(start), end - start, advice)? };
        }
        Ok(())
    }

    fn grow_to(&self, new_size: usize) -> wasmtime::Result<()> {
        let size = self.size.load(Relaxed);
        wasmtime::ensure!(size <= new_size && new_size <= self.capacity, "past the reservation");
        let access = MprotectFlags::READ | MprotectFlags::WRITE;
        // SAFETY: the range lies in this mapping, and nothing refers to it yet.
        unsafe { mm::mprotect(self.at(size), new_size - size, access)? };
        self.size.store(new_size, Relaxed);
        Ok(())
    }

    /// Shrinks `memory`, which this mapping backs. The part that goes must hold only zeros, as a
    /// later growth may show it again. After an error, drop the store.
    pub fn shrink(
        &self,
        mut store: impl AsContextMut,
        memory: Memory,
        new_size: usize,
    ) -> wasmtime::Result<()> {
        let size = self.size_of(&mut store, memory)?;
        wasmtime::ensure!(new_size <= size, "not a shrink");
        self.size.store(new_size, Relaxed);
        // Any growth makes wasmtime ask for the size again.
        memory.grow(&mut store, 0)?;
        wasmtime::ensure!(memory.data_size(&store) == new_size, "wasmtime kept the old size");

        let (start, length) = (self.at(new_size), size - new_size);
        if length < RELEASE_BYTES {
            // SAFETY: the range lies in this mapping. No slice of it is alive, since the store is
            // borrowed mutably, and wasmtime has been seen to no longer count it as memory.
            unsafe { mm::mprotect(start, length, MprotectFlags::empty())? };
        } else {
            // SAFETY: as above. A fixed mapping replaces only that range.
            unsafe { mm::mmap_anonymous(start, length, ProtFlags::empty(), IN_PLACE)? };
        }
        Ok(())
    }

    /// Zeros `memory` and frees all that backs it. After an error, drop the store.
    pub fn clear(&self, store: impl AsContextMut, memory: Memory) -> wasmtime::Result<()> {
        let size = self.size_of(store, memory)?;
        // SAFETY: the range lies in this mapping, and no slice of it is alive, since the store is
        // borrowed mutably. It goes past the size, where a shrink may have left part of a file.
        unsafe { mm::mmap_anonymous(self.at(0), self.capacity, ProtFlags::empty(), IN_PLACE)? };
        self.size.store(0, Relaxed);
        self.grow_to(size)
    }

    /// Makes the first `bytes` of `memory` a copy-on-write view of `file`, which must stay at least
    /// that long, and may change only in pages that this memory has written. After an error, drop
    /// the store.
    pub fn map_file(
        &self,
        store: impl AsContextMut,
        memory: Memory,
        file: &File,
        bytes: usize,
    ) -> wasmtime::Result<()> {
        wasmtime::ensure!(bytes <= self.size_of(store, memory)?, "past the size");
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the range lies in the accessible part of this mapping and stays accessible. No
        // slice of it is alive, since the store is borrowed mutably.
        unsafe { mm::mmap(self.at(0), bytes, access, IN_PLACE, file, 0)? };
        Ok(())
    }

    /// The size, if this mapping backs `memory`.
    fn size_of(&self, store: impl AsContextMut, memory: Memory) -> wasmtime::Result<usize> {
        wasmtime::ensure!(memory.data_ptr(&store).addr() == self.base, "another memory's mapping");
        Ok(self.size.load(Relaxed))
    }
}

/// An empty file that has no name and lives in memory.
pub fn memory_file() -> io::Result<File> {
    // Linux lets a private mapping's written pages alone when the file changes.
    #[cfg(target_os = "linux")]
    if !acts_as_macos() {
        return Ok(rustix::fs::memfd_create("heap", rustix::fs::MemfdFlags::CLOEXEC)?.into());
    }
    Err(io::ErrorKind::Unsupported.into())
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: wasmtime has dropped its `Backing`, so nothing uses these addresses.
        let _ = unsafe { mm::munmap(self.at(0), self.reserved) };
    }
}

struct Backing(Arc<Mapping>);

// SAFETY: the base is page-aligned and never moves. All from `size` to the end of the guard region
// is inaccessible, and no other mapping can take its place.
unsafe impl LinearMemory for Backing {
    fn byte_size(&self) -> usize {
        self.0.size.load(Relaxed)
    }

    fn byte_capacity(&self) -> usize {
        self.0.capacity
    }

    fn grow_to(&mut self, new_size: usize) -> wasmtime::Result<()> {
        wasmtime::ensure!(new_size <= self.0.ceiling.load(Relaxed), "past the ceiling");
        self.0.grow_to(new_size).inspect_err(|_| self.0.refused.store(true, Relaxed))
    }

    fn as_ptr(&self) -> *mut u8 {
        self.0.at(0).cast()
    }
}

thread_local! {
    /// wasmtime has no way from a `Memory` to what backs it.
    static CREATED: RefCell<Vec<Arc<Mapping>>> = const { RefCell::new(Vec::new()) };
}

/// The result of `instantiate`, and the mappings that it made, in the order of the memories.
pub fn with_mappings<T>(instantiate: impl FnOnce() -> T) -> (T, Vec<Arc<Mapping>>) {
    let result = instantiate();
    (result, CREATED.take())
}

pub struct Mapper;

// SAFETY: each memory is a new zeroed mapping, with the reservation and guard that wasmtime asks for.
unsafe impl MemoryCreator for Mapper {
    fn new_memory(
        &self,
        _: MemoryType,
        minimum: usize,
        _: Option<usize>,
        reserved: Option<usize>,
        guard: usize,
    ) -> Result<Box<dyn LinearMemory>, String> {
        let map = || -> wasmtime::Result<_> {
            let mapping =
                Mapping::new(reserved.ok_or_else(|| format_err!("no reservation"))?, guard)?;
            mapping.grow_to(minimum)?;
            Ok(Arc::new(mapping))
        };
        let mapping = map().map_err(|error| format!("cannot map a memory: {error}"))?;
        CREATED.with_borrow_mut(|created| created.push(Arc::clone(&mapping)));
        Ok(Box::new(Backing(mapping)))
    }
}

/// A checksum of `artifact` that ties it to `name`.
fn seal(name: &blake3::Hash, artifact: &[u8]) -> blake3::Hash {
    blake3::keyed_hash(name.as_bytes(), artifact)
}

/// The checksum of compiled code, and then its bytes.
pub fn sealed(name: &blake3::Hash, artifact: &[u8]) -> Vec<u8> {
    [seal(name, artifact).as_bytes(), artifact].concat()
}

/// Loads compiled code that has been [`sealed`].
pub fn load_sealed(
    engine: &Engine,
    name: &blake3::Hash,
    file: &[u8],
) -> wasmtime::Result<wasmtime::Module> {
    let is_sealed = |(checksum, artifact): &(&[u8; 32], &[u8])| seal(name, artifact) == **checksum;
    let Some((_, artifact)) = file.split_first_chunk().filter(is_sealed) else {
        wasmtime::bail!("the compiled code is damaged");
    };
    // SAFETY: the checksum shows that these are the bytes that wasmtime gave us. The embedder
    // vouches that nobody hostile can write to the folder: see `ReplicaBuilder::module_cache`.
    unsafe { wasmtime::Module::deserialize(engine, artifact) }
}
