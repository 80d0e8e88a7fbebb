//! Limits and other rules that a log keeps.
