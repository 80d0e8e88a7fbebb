//! Rules of the IC that a developer would otherwise first meet there.
