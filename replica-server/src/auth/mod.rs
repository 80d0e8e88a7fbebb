//! From the bytes of a request to its genuine sender.

pub mod cbor;
pub mod hash;
pub mod envelope;
mod keys;
mod webauthn;
pub mod verifier;

use std::time::Duration;

use candid::Principal;
use ic_transport_types::{DelegationPermissions, RequestId, SignedDelegation};

use self::envelope::{Blob, Content, Envelope, RequestType};
use self::keys::Claim;
use self::verifier::Verifier;

/// The IC's five minutes, and its half minute for clocks that differ.
pub const MAX_EXPIRY: Duration = Duration::from_secs(5 * 60 + 30);
// The rest are the specification's.
const MAX_DELEGATIONS: usize = 20;
const MAX_TARGETS: usize = 1_000;
const MAX_NONCE_BYTES: usize = 32;
const MAX_METHOD_BYTES: usize = 20_000;
const MAX_PATHS: usize = 1_000;
const MAX_LABELS: usize = 127;

/// A request that is well formed. Whether it is from its sender is not yet known.
pub struct Unverified(Envelope);

/// A request that its sender has made.
pub struct Verified {
    pub content: Content,
    /// Known if a signature had to be checked against it.
    id: Option<RequestId>,
    /// When the first of its delegations ends, in nanoseconds since 1970.
    pub valid_until: Option<u64>,
    /// The canisters that all of its delegations allow. `None` for any.
    targets: Option<Vec<Principal>>,
}

impl Verified {
    /// Ask for it before moving anything out of the content.
    pub fn id(&self) -> RequestId {
        self.id.unwrap_or_else(|| self.content.id())
    }

    pub fn check_target(&self, canister: Principal) -> Result<(), String> {
        match &self.targets {
            Some(targets) if !targets.contains(&canister) => {
                Err(format!("canister {canister} is not among the delegation's targets"))
            }
            _ => Ok(()),
        }
    }
}

fn at_most(limit: usize, what: &str, count: usize) -> Result<(), String> {
    match count <= limit {
        true => Ok(()),
        false => Err(format!("the request has {count} {what}, and the limit is {limit}")),
    }
}

impl Unverified {
    /// `now` is in nanoseconds since 1970.
    pub fn parse(body: &[u8], now: u64) -> Result<Self, String> {
        let envelope: Envelope = cbor::decode(body)
            .map_err(|cause| format!("the body is not a request's envelope: {cause}"))?;
        check_content(&envelope.content)?;
        check_expiry(&envelope.content, now)?;
        let delegations = envelope.sender_delegation.as_deref().unwrap_or_default();
        at_most(MAX_DELEGATIONS, "delegations", delegations.len())?;
        for targets in delegations.iter().filter_map(|signed| signed.delegation.targets.as_ref()) {
            at_most(MAX_TARGETS, "targets in a delegation", targets.len())?;
        }
        Ok(Self(envelope))
    }

    /// Whether [`Unverified::verify`] has signatures to check, which takes time.
    pub fn is_signed(&self) -> bool {
        self.0.sender_sig.is_some()
    }

    pub fn verify(self, now: u64, verifier: &Verifier) -> Result<Verified, String> {
        let Envelope { content, sender_pubkey, sender_sig, sender_delegation } = self.0;
        let sender = content.sender;
        let mut verified = Verified { content, id: None, valid_until: None, targets: None };
        if sender == Principal::anonymous() {
            return match (sender_pubkey, sender_sig, sender_delegation) {
                (None, None, None) => Ok(verified),
                _ => Err("an anonymous request has no key, signature or delegation".to_owned()),
            };
        }
        let (Some(Blob(key)), Some(Blob(signature))) = (sender_pubkey, sender_sig) else {
            return Err(format!("a request from {sender} needs sender_pubkey and sender_sig"));
        };
        if Principal::self_authenticating(&key) != sender {
            return Err(format!("sender_pubkey is not the key of {sender}"));
        }

        let mut chain = vec![key.as_slice()];
        for signed in sender_delegation.iter().flatten() {
            follow(signed, &chain, now, verifier, &mut verified)?;
            chain.push(&signed.delegation.pubkey);
        }
        let message = verified.id.insert(verified.content.id()).signable();
        let claim = Claim { key: chain[chain.len() - 1], message: &message, signature: &signature };
        claim.verify(&verifier.root_key, "the request")?;
        verified.content.canister_id.map_or(Ok(()), |id| verified.check_target(id))?;
        Ok(verified)
    }
}

/// Checks that the last key of `chain` has made this delegation, and narrows what is allowed.
fn follow(
    signed: &SignedDelegation,
    chain: &[&[u8]],
    now: u64,
    verifier: &Verifier,
    verified: &mut Verified,
) -> Result<(), String> {
    let delegation = &signed.delegation;
    if delegation.expiration < now {
        return Err(format!("a delegation expired at {}, and it is {now}", delegation.expiration));
    }
    if chain.contains(&delegation.pubkey.as_slice()) {
        return Err("a key comes twice in the chain of delegations".to_owned());
    }
    let is_call = verified.content.request_type == RequestType::Call;
    if is_call && delegation.permissions == Some(DelegationPermissions::Queries) {
        return Err("a delegation permits only queries".to_owned());
    }
    let (key, message) = (chain[chain.len() - 1], &delegation.signable());
    verifier.verify_delegation(&Claim { key, message, signature: &signed.signature })?;

    verified.valid_until =
        Some(delegation.expiration.min(verified.valid_until.unwrap_or(u64::MAX)));
    if let Some(allowed) = &delegation.targets {
        let mut allowed = allowed.clone();
        allowed.sort_unstable();
        let targets = verified.targets.get_or_insert_with(|| allowed.clone());
        targets.retain(|target| allowed.binary_search(target).is_ok());
    }
    Ok(())
}

fn check_content(content: &Content) -> Result<(), String> {
    let Content { nonce, method_name, paths, sender_info, .. } = content;
    if sender_info.is_some() {
        return Err("sender_info is unsupported".to_owned());
    }
    let method_bytes = method_name.as_ref().map_or(0, String::len);
    at_most(MAX_METHOD_BYTES, "bytes in its method's name", method_bytes)?;
    at_most(MAX_NONCE_BYTES, "bytes in its nonce", nonce.as_ref().map_or(0, |it| it.0.len()))?;
    let paths = paths.as_deref().unwrap_or_default();
    at_most(MAX_PATHS, "paths", paths.len())?;
    paths.iter().try_for_each(|path| at_most(MAX_LABELS, "labels in a path", path.len()))
}

fn check_expiry(content: &Content, now: u64) -> Result<(), String> {
    let is_anonymous_read =
        content.sender == Principal::anonymous() && content.request_type != RequestType::Call;
    let (expiry, latest) = (content.ingress_expiry, now + MAX_EXPIRY.as_nanos() as u64);
    match is_anonymous_read || (now..=latest).contains(&expiry) {
        true => Ok(()),
        // The JavaScript client knows the first words, and sets its clock by ours when it sees them.
        false => Err(format!(
            "Invalid request expiry: ingress_expiry is {expiry}, and must be from {now} to {latest}"
        )),
    }
}
