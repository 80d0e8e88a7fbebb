//! Seeded values for a signature. They are small, since most methods refuse large ones, and those of a
//! standard type are valid.

use candid::types::{Field, Type, TypeInner as T};
use candid::{IDLArgs, IDLValue as V, Principal, idl_hash};
use host_runtime::invent::{Inventor, Within};
use rand::Rng;
use rand_chacha::ChaCha8Rng;

use super::Signature;

const URLS: [&str; 3] = ["/", "/metrics", "/index.html"];

impl Signature<'_> {
    /// Encoded values, or `None` if the types are unknown or have no small value. `size` bounds
    /// numbers and lengths; only at 0 are they zero.
    pub fn arbitrary(self, random: &mut ChaCha8Rng, id: Principal, size: u8) -> Option<Vec<u8>> {
        let choose = |random: &mut ChaCha8Rng, written: &Type, within: Within<'_>| {
            let number = random.random_range(size.min(1)..=size);
            let field = within.map(|(field, _)| field.id.to_string()).unwrap_or_default();
            let is_account = names_an_account(&field)
                || matches!(&**written, T::Var(name) if names_an_account(name));
            // A plain `GET`, as the HTTP gateway sends it.
            let of_request =
                if within.is_some_and(|it| is_http_request(it.1)) { &field } else { "" };
            Some(match (of_request, self.env.trace_type(written).ok()?.as_ref()) {
                ("method", T::Text) => V::Text("GET".to_owned()),
                ("url", T::Text) => V::Text(URLS[usize::from(size) % URLS.len()].to_owned()),
                ("headers" | "body", T::Vec(_)) => V::Vec(Vec::new()),
                ("certificate_version", T::Opt(_)) => V::Opt(V::Number("2".to_owned()).into()),
                (_, T::Text) if is_account => V::Text(hex::encode(account_identifier(random))),
                (_, T::Text) => {
                    V::Text((0..number).map(|_| random.random_range('a'..='z')).collect())
                }
                (_, T::Bool) => V::Bool(number % 2 == 1),
                (_, T::Nat | T::Nat8 | T::Nat16 | T::Nat32 | T::Nat64) => {
                    V::Number(number.to_string())
                }
                (_, T::Int | T::Int8 | T::Int16 | T::Int32 | T::Int64) => {
                    V::Number(number.to_string())
                }
                (_, T::Float32 | T::Float64) => V::Float64(number.into()),
                (_, T::Principal) => V::Principal(id),
                (_, T::Service(_)) => V::Service(id),
                (_, T::Func(_)) => V::Func(id, "callback".to_owned()),
                (_, T::Opt(_)) if number < 2 => V::Null,
                (_, T::Vec(_)) if number == 0 => V::Vec(Vec::new()),
                // Most blobs in arguments are hashes, subaccounts or account identifiers. This is all three.
                (_, blob) if blob.is_blob(self.env) => V::Blob(account_identifier(random)),
                _ => return None,
            })
        };
        let inventor = Inventor { env: self.env, random, choose, parts_left: 10_000 };
        self.encode_as(IDLArgs { args: inventor.arguments(self.types?)? }, self.types?).ok()
    }
}

/// As the ICP ledger has them: a CRC-32, and the 28 bytes that it is of.
fn account_identifier(random: &mut ChaCha8Rng) -> Vec<u8> {
    let (hash, mut checksum) = (random.random::<[u8; 28]>(), flate2::Crc::new());
    checksum.update(&hash);
    [&checksum.sum().to_be_bytes()[..], &hash].concat()
}

fn is_http_request(fields: &[Field]) -> bool {
    ["method", "url"].iter().all(|name| fields.iter().any(|it| it.id.get_id() == idl_hash(name)))
}

/// For the name of a type or of a field, such as `TextAccountIdentifier` or `minting_account`.
fn names_an_account(name: &str) -> bool {
    let name = name.to_lowercase().replace('_', "");
    name.ends_with("account") || name.contains("accountid")
}
