//! Machine code, which is mapped only while it is in use or was used lately.
//!
//! Each mapped module takes about three of the 65,530 mappings that Linux gives a process. Canisters
//! and their snapshots can have far more modules than that allows.

use std::num::NonZeroUsize;
use std::sync::{Arc, LazyLock, Weak};

use lru::LruCache;
use parking_lot::Mutex;

use super::settings;
use crate::engine::memory::sys;
use crate::limits::MAPPED_BUILDS;
use crate::message::Error;

pub struct MachineCode(Arc<Mutex<Form>>);

enum Form {
    Mapped(wasmtime::Module),
    /// In the form that [`sys::load_sealed`] takes.
    Sealed(Vec<u8>),
}

/// By address. A warm instance has its own reference to its module, and never comes here.
static MAPPED: LazyLock<Mutex<LruCache<usize, Weak<Mutex<Form>>>>> = LazyLock::new(|| {
    Mutex::new(LruCache::new(NonZeroUsize::new(MAPPED_BUILDS).expect("the limit is not zero")))
});

/// These bytes never leave the process, so they need no name of their own.
const NAME: blake3::Hash = blake3::Hash::from_bytes([0; blake3::OUT_LEN]);

impl MachineCode {
    pub(super) fn new(module: wasmtime::Module) -> Self {
        let code = Self(Arc::new(Mutex::new(Form::Mapped(module))));
        code.note_use();
        code
    }

    /// The module stays mapped for as long as the result or an instance of it lives.
    pub fn map(&self) -> Result<wasmtime::Module, Error> {
        let mut form = self.0.lock();
        let module = match &*form {
            Form::Mapped(module) => module.clone(),
            Form::Sealed(bytes) => {
                sys::load_sealed(settings::runner()?, &NAME, bytes).map_err(Error::host_fault)?
            }
        };
        *form = Form::Mapped(module.clone());
        drop(form);
        self.note_use();
        Ok(module)
    }

    fn note_use(&self) {
        let address = Arc::as_ptr(&self.0).addr();
        let displaced = MAPPED.lock().push(address, Arc::downgrade(&self.0));
        let oldest = displaced.filter(|(other, _)| *other != address);
        if let Some(form) = oldest.and_then(|(_, form)| form.upgrade()) {
            let mut form = form.lock();
            if let Form::Mapped(module) = &*form
                && let Ok(artifact) = module.serialize()
            {
                *form = Form::Sealed(sys::sealed(&NAME, &artifact));
            }
        }
    }
}
