//! How values are encoded in a saved cache.

use std::marker::PhantomData;
use std::sync::Arc;

use crate::call::Value;

pub(super) const MAX_NAME_BYTES: usize = 1024;

/// A value that can be saved with its cache.
pub trait Persist: Value + Sized {
    /// Names the encoding, in at most 1,024 bytes. A file saved under another name is refused.
    const FORMAT: &'static str;

    /// Encodes the value.
    fn to_bytes(&self) -> Vec<u8>;

    /// Decodes what [`Persist::to_bytes`] gave.
    fn from_bytes(bytes: Vec<u8>) -> Option<Self>;
}

macro_rules! persist {
    ($($type:ty: $format:literal, $encode:expr, $decode:expr;)*) => {$(
        impl Persist for $type {
            const FORMAT: &'static str = $format;

            fn to_bytes(&self) -> Vec<u8> {
                let encode: fn(&Self) -> Vec<u8> = $encode;
                encode(self)
            }

            fn from_bytes(bytes: Vec<u8>) -> Option<Self> {
                let decode: fn(Vec<u8>) -> Option<Self> = $decode;
                decode(bytes)
            }
        }
    )*};
}

persist! {
    Vec<u8>: "bytes", Vec::clone, Some;
    Box<[u8]>: "bytes", |it| it.to_vec(), |it| Some(it.into());
    Arc<[u8]>: "bytes", |it| it.to_vec(), |it| Some(it.into());
    String: "text", |it| it.as_bytes().to_vec(), |it| String::from_utf8(it).ok();
    u64: "u64", |it| it.to_le_bytes().into(), |it| it.try_into().ok().map(u64::from_le_bytes);
    bool: "bool", |it| vec![u8::from(*it)], |it| matches!(*it, [0 | 1]).then(|| it[0] == 1);
}

/// The bytes of the value or the error, and then a 0 for `Ok` or a 1 for `Err`.
impl<T: Persist, E: Persist> Persist for Result<T, E> {
    const FORMAT: &'static str = {
        let (bytes, length) = ResultName::<T, E>::BYTES;
        match str::from_utf8(bytes.split_at(*length).0) {
            Ok(name) => name,
            Err(_) => unreachable!(),
        }
    };

    fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = self.as_ref().map_or_else(E::to_bytes, T::to_bytes);
        bytes.push(u8::from(self.is_err()));
        bytes
    }

    fn from_bytes(mut bytes: Vec<u8>) -> Option<Self> {
        let side = bytes.pop()?;
        bytes.shrink_to_fit();
        match side {
            0 => T::from_bytes(bytes).map(Ok),
            1 => E::from_bytes(bytes).map(Err),
            _ => None,
        }
    }
}

/// Spells `result<T, E>` at compile time. `concat!` cannot, since it takes only literals.
struct ResultName<T, E>(PhantomData<(T, E)>);

impl<T: Persist, E: Persist> ResultName<T, E> {
    const BYTES: &'static ([u8; MAX_NAME_BYTES], usize) = &{
        let (mut bytes, mut length) = ([0; MAX_NAME_BYTES], 0);
        let mut parts: &[&str] = &["result<", T::FORMAT, ", ", E::FORMAT, ">"];
        while let [part, rest @ ..] = parts {
            let free = bytes.split_at_mut(length).1;
            free.split_at_mut(part.len()).0.copy_from_slice(part.as_bytes());
            (length, parts) = (length + part.len(), rest);
        }
        (bytes, length)
    };
}
