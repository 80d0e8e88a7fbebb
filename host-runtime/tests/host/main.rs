//! The host, through its public API, on real Wasm.

mod bad_input;
mod bad_modules;
mod calls;
mod certificates;
mod checkpoints;
mod composite;
mod controls;
mod declared_tags;
mod error_codes;
mod fixture;
mod generated;
mod ic_rules;
mod inspect;
mod isolation;
mod levels;
mod lifecycle;
mod management;
mod management_queries;
mod motoko;
mod one_rule;
mod ranges;
mod shared_heap;
mod system_api;
mod tagged_callees;
mod timers;
