//! The host, through its public API, on real Wasm.

mod bad_input;
mod bad_modules;
mod bulk_memory;
mod calls;
mod certificates;
mod checked_tags;
mod checkpoints;
mod chunks;
mod composite;
mod controls;
mod declared_tags;
mod error_codes;
mod fixture;
mod generated;
mod ic_rules;
mod inferred_tags;
mod inspect;
mod isolation;
mod levels;
mod lifecycle;
mod live_tags;
mod long_messages;
mod management;
mod management_queries;
mod memory_limits;
mod motoko;
mod one_rule;
mod ordinary_clocks;
mod ranges;
mod shared_heap;
mod snapshots;
mod stored_logs;
mod system_api;
mod tagged_callees;
mod timers;

