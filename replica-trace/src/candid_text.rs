//! Candid text outside a trace, typed as it is in one.

use std::cell::RefCell;
use std::num::NonZeroUsize;

use lru::LruCache;

use crate::error::Error;
use crate::interface::{Interface, parse_values};
use crate::steps::caller;

const REMEMBERED: NonZeroUsize = NonZeroUsize::new(16).unwrap();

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

/// The bytes of a method's arguments, typed by `service`, which is the text of a `.did` file. Time and
/// memory are bounded, so both texts may come from strangers.
///
/// ```
/// let service = Some("service : { double : (nat8) -> (nat8) }");
/// let bytes = replica_trace::encode_arguments(service, "double", "(21)")?;
/// assert_eq!(replica_trace::print_reply(service, "double", &bytes)?, "(21 : nat8)");
/// # Ok::<(), replica_trace::Error>(())
/// ```
pub fn encode_arguments(service: Option<&str>, method: &str, text: &str) -> Result<Vec<u8>, Error> {
    let values = parse_values(text, caller).map_err(Error)?;
    with_interface(service, |it| it.arguments(method).encode(values)).map_err(Error)
}

/// A method's reply on one line, as text that reads back as the same bytes.
pub fn print_reply(service: Option<&str>, method: &str, reply: &[u8]) -> Result<String, Error> {
    with_interface(service, |it| it.results(method).print(reply)).map_err(Error)
}
