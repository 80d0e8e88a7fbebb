//! Modules that the IC refuses.
