//! Steps of earlier protocols go as they did.
