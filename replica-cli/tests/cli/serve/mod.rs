//! `replica serve`, as a process on loopback.

mod agents;
mod authentication;
mod backups;
mod client;
mod cluster;
mod conformance;
mod durability;
mod genesis;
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
