//! Who may manage canisters, and read what is private.
