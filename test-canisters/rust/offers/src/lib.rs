//! Offers that expire, for the ways in which ordinary code uses the clock.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use candid::CandidType;
use ic_cdk::api::time;
use ic_cdk::{init, query};
use serde::Deserialize;

const HALF_HOUR: u64 = 1_800_000_000_000;
const DAY: u64 = 48 * HALF_HOUR;

#[derive(CandidType, Clone, Deserialize)]
struct Offer {
    id: u32,
    title: String,
    expires: u64,
}

trait Clock {
    fn now(&self) -> u64;
}

struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> u64 {
        time()
    }
}

struct StoppedClock(u64);

impl Clock for StoppedClock {
    fn now(&self) -> u64 {
        self.0
    }
}

thread_local! {
    static OFFERS: RefCell<Vec<Offer>> = RefCell::default();
    static BY_EXPIRY: RefCell<BTreeMap<u64, u32>> = RefCell::default();
    static INDEX: RefCell<BTreeMap<(u64, u32), Offer>> = RefCell::default();
    static CLOCK: RefCell<Box<dyn Clock>> = RefCell::new(Box::new(StoppedClock(0)));
    static MOCK_TIME: Cell<Option<u64>> = const { Cell::new(Some(0)) };
}

/// One offer expires every half hour.
#[init]
fn init() {
    for id in 1..=40 {
        let expires = time() + u64::from(id) * HALF_HOUR;
        let offer = Offer {
            id,
            title: format!("offer {id}"),
            expires,
        };
        BY_EXPIRY.with_borrow_mut(|ids| ids.insert(expires, id));
        INDEX.with_borrow_mut(|index| index.insert((expires, id), offer.clone()));
        OFFERS.with_borrow_mut(|offers| offers.push(offer));
    }
    CLOCK.set(Box::new(SystemClock));
    MOCK_TIME.set(None);
}

#[query]
fn open_offers() -> Vec<Offer> {
    let now = time();
    OFFERS.with_borrow(|offers| {
        offers
            .iter()
            .filter(|offer| offer.expires > now)
            .cloned()
            .collect()
    })
}

#[query]
fn count_open() -> u64 {
    let now = time();
    OFFERS.with_borrow(|offers| offers.iter().filter(|offer| offer.expires > now).count() as u64)
}

#[query]
fn first_open() -> Result<Offer, String> {
    let now = time();
    OFFERS.with_borrow(|offers| {
        let closed = offers.partition_point(|offer| offer.expires.saturating_sub(now) == 0);
        offers
            .get(closed)
            .cloned()
            .ok_or_else(|| format!("all {closed} have expired"))
    })
}

#[inline(never)]
fn ids_where(is_wanted: Box<dyn Fn(&Offer) -> bool>) -> Vec<u32> {
    OFFERS.with_borrow(|offers| {
        offers
            .iter()
            .filter(|it| is_wanted(it))
            .map(|it| it.id)
            .collect()
    })
}

#[query]
fn open_by_boxed_filter() -> Vec<u32> {
    let now = time();
    ids_where(Box::new(move |offer| offer.expires > now))
}

#[query]
fn upcoming() -> Vec<u32> {
    BY_EXPIRY.with_borrow(|ids| ids.range(time() + 1..).map(|(_, id)| *id).collect())
}

#[query]
fn next_in_index() -> Option<Offer> {
    INDEX.with_borrow(|index| {
        index
            .range((time(), u32::MAX)..)
            .next()
            .map(|(_, it)| it.clone())
    })
}

#[query]
fn today() -> u64 {
    let now = time();
    now - now % DAY
}

#[inline(never)]
fn now_or_mock() -> u64 {
    match MOCK_TIME.get() {
        Some(mock) => mock,
        None => time(),
    }
}

fn first_expiry() -> u64 {
    OFFERS.with_borrow(|offers| offers[0].expires)
}

#[query]
fn is_open_by_helper() -> bool {
    now_or_mock() < first_expiry()
}

#[query]
fn is_open_by_dyn_clock() -> bool {
    CLOCK.with_borrow(|clock| clock.now()) < first_expiry()
}

struct Request {
    prefix: String,
    now: Option<u64>,
    limit: usize,
}

#[inline(never)]
fn titles(request: Request) -> Vec<String> {
    let is_wanted = move |offer: &&Offer| {
        offer.title.starts_with(&request.prefix)
            && request.now.is_none_or(|now| now < offer.expires)
    };
    OFFERS.with_borrow(|offers| {
        offers
            .iter()
            .filter(is_wanted)
            .take(request.limit)
            .map(|it| it.title.clone())
            .collect()
    })
}

#[query]
fn open_by_request() -> Vec<String> {
    titles(Request {
        prefix: "offer".to_owned(),
        now: Some(time()),
        limit: 5,
    })
}

/// Its answer changes at every nanosecond until the first offer expires, and then never again.
#[query]
fn time_left() -> u64 {
    first_expiry().saturating_sub(now_or_mock())
}

#[query]
fn size() -> u64 {
    OFFERS.with_borrow(|offers| offers.len() as u64)
}

interface::export!();
