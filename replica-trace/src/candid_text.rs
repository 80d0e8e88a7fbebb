//! Candid text for the server's JSON routes, typed as it is in a trace.

use std::cell::RefCell;
use std::num::NonZeroUsize;

use lru::LruCache;
use replica_server::CandidText;

use crate::interface::{Interface, parse_values};
use crate::trace;

const REMEMBERED: NonZeroUsize = NonZeroUsize::new(16).unwrap();

pub struct TypedText;

/// An interface that does not parse counts as none.
fn with_interface<T>(service: Option<&str>, work: impl FnOnce(&Interface) -> T) -> T {
    thread_local! {
        // Candid's types cannot move between threads.
        static PARSED: RefCell<LruCache<String, Interface>> = LruCache::new(REMEMBERED).into();
    }
    let service = service.unwrap_or_default();
    let parse = || Interface::parse(service).unwrap_or_default();
    PARSED.with_borrow_mut(|parsed| work(parsed.get_or_insert_ref(service, parse)))
}

impl CandidText for TypedText {
    fn encode(&self, service: Option<&str>, method: &str, text: &str) -> Result<Vec<u8>, String> {
        let encoded = parse_values(text, trace::caller)
            .and_then(|values| with_interface(service, |it| it.arguments(method).encode(values)));
        encoded.map_err(|error| format!("{error:#}"))
    }

    fn decode(&self, service: Option<&str>, method: &str, reply: &[u8]) -> Option<String> {
        with_interface(service, |it| it.results(method).print(reply)).ok()
    }
}
