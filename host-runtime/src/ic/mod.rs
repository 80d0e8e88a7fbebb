//! The Internet Computer: its modules, its state, its System API, and the steps that change that state.

pub mod certificate;
pub mod ic0;
pub mod module;
pub mod interface;
pub mod tags;
pub mod canister_snapshot;
pub mod install;
pub mod program;
pub mod state;
pub mod system_api;
pub mod instances;
pub mod runtime;
pub mod step;
pub mod checkpoint;
