//! Tests that run the `replica` binary.

mod bad_input;
mod candid_text;
mod controls;
mod demo;
mod explain;
mod findings;
mod folder;
mod layout;
mod misreads;
mod page;
mod probe;
mod read_sets;
mod replay;
mod run;
mod serve;
mod snapshots;
#[path = "../../../replica-server/tests/server/support/mod.rs"]
mod support;
mod tags;
mod terminal;
mod tutorial;
