//! No canister can take all of the memory.
