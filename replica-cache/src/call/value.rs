//! What a query answers, and how much memory that takes.

use std::sync::Arc;

/// The result of a query. An error that every retry would repeat is a value too, and is cached.
pub trait Value {
    /// The bytes that this value holds on the heap, beyond its own `size_of`.
    fn weight(&self) -> usize;

    /// Whether the value may be stored and reused.
    fn is_storable(&self) -> bool {
        true
    }

    /// Whether [`Policy::stale_on_error`](crate::Policy::stale_on_error) prefers an older answer.
    fn is_error(&self) -> bool {
        false
    }
}

macro_rules! weigh {
    ($($type:ty: $weight:expr),* $(,)?) => {$(
        impl Value for $type {
            fn weight(&self) -> usize {
                let weight: fn(&Self) -> usize = $weight;
                weight(self)
            }
        }
    )*};
}

weigh! {
    Vec<u8>: Vec::capacity,
    String: String::capacity,
    Box<[u8]>: |bytes| bytes.len(),
    Arc<[u8]>: |bytes| bytes.len() + ARC_COUNTS,
    u64: |_| 0,
    bool: |_| 0,
}

impl<T: Value, E: Value> Value for Result<T, E> {
    fn weight(&self) -> usize {
        self.as_ref().map_or_else(E::weight, T::weight)
    }

    fn is_storable(&self) -> bool {
        self.as_ref().map_or_else(E::is_storable, T::is_storable)
    }

    fn is_error(&self) -> bool {
        self.is_err()
    }
}

pub(crate) const ARC_COUNTS: usize = 2 * size_of::<usize>();

/// The memory that a typical `malloc` takes for `bytes`: an 8-byte header, and padding to 16.
pub(crate) const fn allocated(bytes: usize) -> usize {
    if bytes == 0 { 0 } else { bytes.saturating_add(8 + 15) & !15 }
}
