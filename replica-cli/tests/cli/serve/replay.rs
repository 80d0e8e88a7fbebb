//! A replay gives what was acknowledged, or stops.
