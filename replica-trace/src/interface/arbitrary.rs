//! Seeded values for a signature. They are small, since most methods refuse large ones, and those of a
//! standard type are valid.

use candid::types::value::{IDLField, VariantValue};
use candid::types::{Field, Type, TypeInner as T};
use candid::{IDLArgs, IDLValue as V, Principal, TypeEnv, idl_hash};
use rand::Rng;

use super::Signature;

const MAX_DEPTH: u32 = 32;
/// A few lines of types can describe a record of billions of fields.
const MAX_VALUES: u32 = 10_000;
const URLS: [&str; 3] = ["/", "/metrics", "/index.html"];

struct Generator<'a, R> {
    env: &'a TypeEnv,
    random: &'a mut R,
    principal: Principal,
    size: u8,
    values_left: u32,
}

impl Signature<'_> {
    /// Encoded values, or `None` if the types are unknown or have no small value. `size` bounds
    /// numbers and lengths; only at 0 are they zero.
    pub fn arbitrary(
        self,
        random: &mut impl Rng,
        principal: Principal,
        size: u8,
    ) -> Option<Vec<u8>> {
        let mut generator =
            Generator { env: self.env, random, principal, size, values_left: MAX_VALUES };
        let args = self.types?.iter().map(|ty| generator.value(ty, 0)).collect::<Option<_>>()?;
        self.encode_as(IDLArgs { args }, self.types?).ok()
    }
}

impl<R: Rng> Generator<'_, R> {
    fn value(&mut self, ty: &Type, depth: u32) -> Option<V> {
        self.values_left = self.values_left.checked_sub(1).filter(|_| depth < MAX_DEPTH)?;
        let number = self.random.random_range(self.size.min(1)..=self.size);
        let count = if depth < 4 { number.min(2) } else { 0 };
        Some(match self.env.trace_type(ty).ok()?.as_ref() {
            T::Text if matches!(&**ty, T::Var(name) if names_an_account(name)) => {
                V::Text(hex::encode(self.account_identifier()))
            }
            T::Null | T::Reserved => V::Null,
            T::Bool => V::Bool(number % 2 == 1),
            T::Nat | T::Nat8 | T::Nat16 | T::Nat32 | T::Nat64 => V::Number(number.to_string()),
            T::Int | T::Int8 | T::Int16 | T::Int32 | T::Int64 => V::Number(number.to_string()),
            T::Float32 | T::Float64 => V::Float64(number.into()),
            T::Text => V::Text((0..number).map(|_| self.random.random_range('a'..='z')).collect()),
            T::Principal => V::Principal(self.principal),
            T::Service(_) => V::Service(self.principal),
            T::Func(_) => V::Func(self.principal, "callback".to_owned()),
            T::Opt(_) if count < 2 => V::Null,
            T::Opt(inner) => {
                self.value(inner, depth + 1).map_or(V::Null, |value| V::Opt(value.into()))
            }
            // Most blobs in arguments are hashes, subaccounts or account identifiers. This is all three.
            blob if self.size > 0 && blob.is_blob(self.env) => V::Blob(self.account_identifier()),
            T::Vec(inner) => {
                V::Vec((0..count).filter_map(|_| self.value(inner, depth + 1)).collect())
            }
            T::Record(fields) if is_http_request(fields) => V::Record(
                fields.iter().map(|field| self.http_field(field, depth)).collect::<Option<_>>()?,
            ),
            T::Record(fields) => V::Record(
                fields.iter().map(|field| self.field(field, depth)).collect::<Option<_>>()?,
            ),
            T::Variant(cases) => {
                let mut in_turn = cases.iter().cycle().skip(number.into()).take(cases.len());
                V::Variant(VariantValue(
                    in_turn.find_map(|case| self.field(case, depth))?.into(),
                    0,
                ))
            }
            _ => return None,
        })
    }

    fn field(&mut self, field: &Field, depth: u32) -> Option<IDLField> {
        let val = match self.env.trace_type(&field.ty).ok()?.as_ref() {
            T::Text if names_an_account(&field.id.to_string()) => {
                V::Text(hex::encode(self.account_identifier()))
            }
            _ => self.value(&field.ty, depth + 1)?,
        };
        Some(IDLField { id: (*field.id).clone(), val })
    }

    /// A part of a plain `GET`, as the HTTP gateway sends it.
    fn http_field(&mut self, field: &Field, depth: u32) -> Option<IDLField> {
        let ty = self.env.trace_type(&field.ty).ok()?;
        let val = match (&*field.id.to_string(), ty.as_ref()) {
            ("method", T::Text) => V::Text("GET".to_owned()),
            ("url", T::Text) => V::Text(URLS[usize::from(self.size) % URLS.len()].to_owned()),
            ("headers" | "body", T::Vec(_)) => V::Vec(Vec::new()),
            ("certificate_version", T::Opt(_)) => V::Opt(V::Number("2".to_owned()).into()),
            _ => return self.field(field, depth),
        };
        Some(IDLField { id: (*field.id).clone(), val })
    }

    /// As the ICP ledger has them: a CRC-32, and the 28 bytes that it is of.
    fn account_identifier(&mut self) -> Vec<u8> {
        let (hash, mut checksum) = (self.random.random::<[u8; 28]>(), flate2::Crc::new());
        checksum.update(&hash);
        [&checksum.sum().to_be_bytes()[..], &hash].concat()
    }
}

fn is_http_request(fields: &[Field]) -> bool {
    ["method", "url"].iter().all(|name| fields.iter().any(|it| it.id.get_id() == idl_hash(name)))
}

/// For the name of a type or of a field, such as `TextAccountIdentifier` or `minting_account`.
fn names_an_account(name: &str) -> bool {
    let name = name.to_lowercase().replace('_', "");
    name.ends_with("account") || name.contains("accountid")
}
