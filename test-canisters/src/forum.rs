//! The forum's declared tags, and synthetic traffic for it.

use candid::{Principal, encode_args};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::Zipf;

use crate::Request;

/// The text of `tags/forum.toml`.
pub const TAGS: &str = include_str!("../tags/forum.toml");

const USERS: f64 = 200.0;
const ROOMS: f64 = 20.0;
const QUERIES_PER_UPDATE: usize = 10;
/// Each with its share of the calls.
const UPDATES: [(&str, u32); 5] =
    [("write", 25), ("like", 45), ("describe", 10), ("follow", 15), ("claim", 5)];
const QUERIES: [(&str, u32); 9] = [
    ("about", 5),
    ("size", 5),
    ("read", 20),
    ("latest", 20),
    ("has_liked", 10),
    ("bio", 15),
    ("karma", 5),
    ("following", 15),
    ("whois", 5),
];

/// An update and then ten queries, without end. Users, rooms and posts are drawn by Zipf's law.
pub fn traffic(seed: u64) -> impl Iterator<Item = Request> {
    let (mut random, mut posts) = (ChaCha8Rng::seed_from_u64(seed), 0);
    (0..).map(move |number| {
        let is_update = number % (QUERIES_PER_UPDATE + 1) == 0;
        let methods = if is_update { &UPDATES[..] } else { &QUERIES };
        let method = methods.choose_weighted(&mut random, |it| it.1).expect("there are some").0;
        let mut rank =
            |count| random.sample::<f64, _>(Zipf::new(count, 1.0).expect("valid")) as u64;
        let [user, other] = [(); 2].map(|()| Principal::from_slice(&rank(USERS).to_be_bytes()));
        let (room, handle) = (format!("room-{}", rank(ROOMS)), format!("user{}", rank(USERS)));
        let post = u128::from(rank(f64::from(posts.max(1))) - 1);
        posts += u32::from(method == "write");
        let arg = match method {
            "write" => encode_args((room, format!("Post {number}"))),
            "describe" => encode_args((format!("Bio {number}"),)),
            "like" | "read" | "has_liked" => encode_args((post,)),
            "follow" | "bio" | "karma" => encode_args((other,)),
            "claim" | "whois" => encode_args((handle,)),
            "latest" => encode_args((room, 10_u128)),
            _ => encode_args(()),
        };
        let needs_caller = is_update || matches!(method, "has_liked" | "following");
        let caller = if needs_caller { user } else { Principal::anonymous() };
        Request { is_update, method, caller, arg: arg.expect("it encodes") }
    })
}
