//! Queries through the cache: what each one read, the replica that serves them, and inferring tags.

mod background;
mod payback;
mod following;
pub mod read_sets;
pub mod query;
pub mod replica;
pub mod inference;
