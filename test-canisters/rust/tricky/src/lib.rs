//! Counters by name, with methods and hooks that are written to defeat read sets.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashSet};

use candid::CandidType;
use candid::types::{Serializer, Type};
use serde::{Deserialize, Deserializer};

#[derive(Default)]
struct Rules {
    is_paused: bool,
    aliases: BTreeMap<String, String>,
}

// Both start lazily, as the libraries' statics do.
thread_local! {
    static COUNTERS: RefCell<BTreeMap<String, u64>> = RefCell::default();
    static RULES: RefCell<Rules> = RefCell::default();
}

fn resolve(name: String) -> String {
    RULES.with_borrow(|rules| rules.aliases.get(&name).cloned().unwrap_or(name))
}

fn count(name: &str) -> u64 {
    COUNTERS.with_borrow(|counters| counters.get(name).copied().unwrap_or(0))
}

fn add(name: String) -> u64 {
    COUNTERS
        .with_borrow_mut(|counters| *counters.entry(name).and_modify(|it| *it += 1).or_insert(1))
}

/// A name whose decoder reads the state.
struct Resolved(String);

impl CandidType for Resolved {
    fn _ty() -> Type {
        String::ty()
    }

    fn idl_serialize<S: Serializer>(&self, serializer: S) -> Result<(), S::Error> {
        self.0.idl_serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Resolved {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer).map(resolve).map(Self)
    }
}

/// A pause holds up queries only, so that an update can end it.
#[cfg(any(feature = "guarded", feature = "silent"))]
fn guard() -> Result<(), String> {
    match RULES.with_borrow(|rules| rules.is_paused) && !ic_cdk::api::in_replicated_execution() {
        true if cfg!(feature = "silent") => ic_cdk::trap("paused"),
        true => Err("paused".to_owned()),
        false => Ok(()),
    }
}

#[cfg(feature = "decoded")]
fn decode<T: CandidType + for<'de> Deserialize<'de>>(bytes: Vec<u8>) -> T {
    let aliases = RULES.with_borrow(|rules| rules.aliases.clone());
    let name: String = candid::decode_one(&bytes).unwrap();
    candid::decode_one(&candid::encode_one(aliases.get(&name).unwrap_or(&name)).unwrap()).unwrap()
}

macro_rules! methods {
    ($($(#[$doc:meta])* $kind:ident fn $name:ident($arg:ident: $ty:ty) -> $result:ty $body:block)*) => {$(
        $(#[$doc])*
        #[cfg_attr(any(feature = "guarded", feature = "silent"), ic_cdk::$kind(guard = "guard"))]
        #[cfg_attr(feature = "decoded", ic_cdk::$kind(decode_with = "decode"))]
        #[cfg_attr(not(any(feature = "guarded", feature = "silent", feature = "decoded")), ic_cdk::$kind)]
        fn $name($arg: $ty) -> $result $body
    )*};
}

methods! {
    /// Now and then it pays somebody whom the call does not name.
    update fn put(name: String) -> u64 {
        let count = add(name);
        if count.is_multiple_of(7) { add("auditor".to_owned()) } else { count }
    }

    update fn pause(answer: String) -> bool {
        RULES.with_borrow_mut(|rules| std::mem::replace(&mut rules.is_paused, answer == "yes"))
    }

    update fn alias(name: String) -> bool {
        RULES.with_borrow_mut(|rules| rules.aliases.insert(name, "auditor".to_owned()).is_some())
    }

    update fn grow(name: String) -> u64 {
        name.repeat(100_000).leak().len() as u64
    }

    query fn get(name: String) -> u64 {
        count(&name)
    }

    query fn resolved(name: Resolved) -> u64 {
        count(&name.0)
    }

    /// It writes, allocates in the state's own map, and frees what updates have allocated.
    query fn scribble(name: String) -> u64 {
        let count = add(name.clone());
        COUNTERS.with_borrow_mut(|counters| counters.remove(&name));
        count
    }

    query fn address(name: String) -> u64 {
        name.as_ptr().addr() as u64
    }

    query fn order(name: String) -> Vec<String> {
        HashSet::<_>::from_iter((0..20).map(|it| format!("{name}{it}"))).into_iter().collect()
    }

    query fn waste(name: String) -> u64 {
        std::hint::black_box(name.repeat(1_000_000)).len() as u64
    }

    query fn version(_name: String) -> u64 {
        ic_cdk::api::canister_version()
    }

    /// Its answer depends on an address only from some state on.
    query fn late_address(name: String) -> bool {
        name.as_ptr().addr() > 1 << 20 && count("auditor") > 0
    }
}

#[cfg(feature = "bump")]
mod bump {
    use std::alloc::{GlobalAlloc, Layout};
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    /// Frees nothing.
    struct Bump(AtomicUsize);

    #[global_allocator]
    static ALLOCATOR: Bump = Bump(AtomicUsize::new(0));

    const PAGE: usize = 1 << 16;

    // SAFETY: each block lies in pages that this allocator has grown the memory by, and has given to no other.
    unsafe impl GlobalAlloc for Bump {
        unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
            let mut start = self.0.load(Relaxed).next_multiple_of(layout.align());
            if start.is_multiple_of(PAGE) || start % PAGE + layout.size() > PAGE {
                start = std::arch::wasm32::memory_grow(0, layout.size().div_ceil(PAGE)) * PAGE;
            }
            self.0.store(start + layout.size(), Relaxed);
            std::ptr::with_exposed_provenance_mut(start)
        }

        unsafe fn dealloc(&self, _: *mut u8, _: Layout) {}
    }
}
