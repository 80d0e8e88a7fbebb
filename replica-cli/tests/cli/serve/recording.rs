//! Recordings are whole, or say that they are not.
