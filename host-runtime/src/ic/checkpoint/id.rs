//! A principal as a checkpoint stores it.

use bincode::de::Decoder;
use bincode::enc::Encoder;
use bincode::error::{DecodeError, EncodeError};
use bincode::{Decode, Encode};
use candid::Principal;

/// A principal that bincode can store.
#[derive(Clone, Copy)]
pub struct Id(pub Principal);

impl Encode for Id {
    fn encode<E: Encoder>(&self, encoder: &mut E) -> Result<(), EncodeError> {
        self.0.as_slice().encode(encoder)
    }
}

impl<Context> Decode<Context> for Id {
    fn decode<D: Decoder<Context = Context>>(decoder: &mut D) -> Result<Self, DecodeError> {
        let id = Principal::try_from_slice(&Vec::decode(decoder)?);
        id.map(Self).map_err(|_| DecodeError::Other("a principal is too long"))
    }
}

bincode::impl_borrow_decode!(Id);
