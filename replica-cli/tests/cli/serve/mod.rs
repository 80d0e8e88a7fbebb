//! `replica serve`, as a process on loopback.

mod audit;
mod backups;
mod cluster;
mod dev;
mod durability;
mod flags;
mod genesis;
// The tests install `icp` for x86-64 only.
#[cfg(target_arch = "x86_64")]
mod icp;
mod javascript;
mod limits;
mod logging;
mod nats;
mod nats_store;
mod neighbours;
mod operations;
mod process;
mod recording;
mod replay;
mod replicas;
mod rules;
mod tags;

use crate::support::client;
