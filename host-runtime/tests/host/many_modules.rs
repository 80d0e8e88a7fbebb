//! More modules than the process can keep loaded.
