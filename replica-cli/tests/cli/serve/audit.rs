//! The audit of hits that rest on tags.
