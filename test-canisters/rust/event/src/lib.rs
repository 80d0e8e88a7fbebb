//! An event that people register for. Its queries differ in what they read besides the state:
//! nothing, the time, the balance or the caller.

use std::cell::RefCell;
use std::collections::BTreeSet;

use candid::{CandidType, Principal};
use ic_cdk::api::{canister_cycle_balance, msg_caller, time};
use ic_cdk::{init, post_upgrade, query, update};

const HOUR_NANOS: u64 = 60 * 60 * 1_000_000_000;
const DAY_NANOS: u64 = 24 * HOUR_NANOS;

/// Times and durations are in nanoseconds.
#[derive(Default)]
struct Event {
    title: String,
    start: u64,
    created: u64,
    offer_ttl: u64,
    ready: bool,
    attendees: BTreeSet<Principal>,
}

#[derive(CandidType)]
struct Status {
    title: String,
    attendees: u64,
    now: u64,
}

thread_local! {
    static EVENT: RefCell<Event> = RefCell::default();
}

#[init]
fn init(start: u64) {
    EVENT.set(Event {
        title: "Launch party".to_owned(),
        start,
        created: time(),
        offer_ttl: HOUR_NANOS,
        ..Event::default()
    });
}

/// Nothing is saved, so an upgrade begins a new event.
#[post_upgrade]
fn post_upgrade(start: u64) {
    init(start);
}

#[query]
fn title() -> String {
    EVENT.with_borrow(|event| event.title.clone())
}

#[query]
fn event_started() -> bool {
    EVENT.with_borrow(|event| time() >= event.start)
}

#[query]
fn status() -> Status {
    Status {
        title: title(),
        attendees: attendees(),
        now: time(),
    }
}

/// Reads the time even when the answer does not need it.
#[query]
fn ready_time_careless() -> Option<u64> {
    let now = time();
    EVENT.with_borrow(|event| event.ready.then_some(now))
}

/// Gives the same answers, but leaves the clock alone until the event is ready.
#[query]
fn ready_time_careful() -> Option<u64> {
    EVENT.with_borrow(|event| event.ready.then(time))
}

#[query]
fn cycles_left() -> u128 {
    canister_cycle_balance()
}

#[query]
fn attendees() -> u64 {
    EVENT.with_borrow(|event| event.attendees.len() as u64)
}

#[query]
fn is_registered() -> bool {
    EVENT.with_borrow(|event| event.attendees.contains(&msg_caller()))
}

#[query]
fn offer_open() -> bool {
    EVENT.with_borrow(|event| time() - event.created < event.offer_ttl)
}

#[query]
fn day_number() -> u64 {
    time() / DAY_NANOS
}

#[update]
fn register() -> u64 {
    EVENT.with_borrow_mut(|event| event.attendees.insert(msg_caller()));
    attendees()
}

#[update]
fn set_ready(ready: bool) {
    EVENT.with_borrow_mut(|event| event.ready = ready);
}

#[update]
fn set_title(title: String) {
    EVENT.with_borrow_mut(|event| event.title = title);
}

interface::export!(args = "(nat64)");
