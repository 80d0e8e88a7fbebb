//! How deep a canister can recurse.
