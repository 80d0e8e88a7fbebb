//! `replica serve`, as a process on loopback.

mod access;
mod agents;
mod audit;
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
mod recording;
mod replay;
mod replicas;
mod rules;
mod sign_in;
mod tags;
