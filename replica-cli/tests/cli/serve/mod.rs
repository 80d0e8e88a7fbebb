//! `replica serve`, as a process on loopback.

mod agents;
mod authentication;
mod backups;
mod client;
mod cluster;
mod conformance;
mod dev;
mod durability;
mod gateway;
mod genesis;
// The tests install `icp` for x86-64 only.
#[cfg(target_arch = "x86_64")]
mod icp;
mod json;
mod limits;
mod logging;
mod nats;
mod nats_store;
mod neighbours;
mod operations;
mod printing;
mod process;
mod replicas;
mod sign_in;
mod tags;
