//! What all requests share.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use candid::Principal;
use tokio::sync::{Semaphore, watch};

use super::Refusal;
use super::bodies::BodyBudget;
use super::gateway::{Lender, Pages};
use crate::auth::verifier::Verifier;
use crate::canister_log::SilentHits;
use crate::limits::{VERIFYING_BYTES, cores};
use crate::node::Node;
use crate::queue::{Pool, Queue};

const ED25519_DER_PREFIX: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";

/// Short work that executes no canister. It has its own threads, so slow queries do not hold it up.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Chore(&'static str);

/// Each has a lane of its own, and a plural that names it in a refusal.
impl Chore {
    pub const VERIFY: Self = Self("signatures to verify");
    pub const CERTIFY: Self = Self("certificates to sign");
    pub const CANDID: Self = Self("Candid texts");
    pub const MANAGEMENT: Self = Self("management calls");
    pub const PAGE: Self = Self("pages to verify");
}

pub struct App {
    pub node: Arc<Node>,
    pub identity: Identity,
    pub verifier: Arc<Verifier>,
    pub executions: Pool<Principal>,
    pub audits: Pool<Principal>,
    pub chores: Pool<Chore>,
    pub updates: Arc<Queue<Principal>>,
    pub requests: BodyBudget,
    pub responses: BodyBudget,
    pub watchers: Arc<Semaphore>,
    /// A block wakes every watch at once. They take turns, and leave the other queues to queries.
    pub looks: Arc<Queue<Principal>>,
    pub pages: Pages,
    pub lender: Lender,
    /// Bytes for the pages that are being verified.
    pub verifying: Arc<Semaphore>,
    pub hits_seen: AtomicU64,
    pub silent_hits: SilentHits,
    pub is_draining: watch::Sender<bool>,
}

/// The one node of the one subnet. Replicas that share a root key are the same node, so a client can
/// move between them.
pub struct Identity {
    pub key: Ed25519KeyPair,
    /// In DER.
    pub public_key: Vec<u8>,
    pub node: Principal,
}

impl App {
    pub fn new(node: Arc<Node>, secret: &[u8; 32]) -> Self {
        let settings = &node.settings;
        let key =
            Ed25519KeyPair::from_seed_unchecked(&blake3::derive_key("replica node key", secret));
        let key = key.expect("any 32 bytes are a seed");
        let public_key = [ED25519_DER_PREFIX, key.public_key().as_ref()].concat();
        let verifier = Arc::new(Verifier::new(node.head.load().state.replica.root_key()));
        let id = Principal::self_authenticating(&public_key);
        Self {
            identity: Identity { key, public_key, node: id },
            verifier,
            executions: Pool::new(settings.workers, settings.queue),
            audits: Pool::new(2, settings.queue),
            chores: Pool::new((cores() + 1).min(128), settings.queue),
            updates: Queue::new(settings.queue, 0),
            requests: BodyBudget::new(),
            responses: BodyBudget::new(),
            watchers: Arc::new(Semaphore::new(settings.watchers)),
            looks: Queue::new(usize::MAX, 2),
            pages: Pages::default(),
            lender: Lender::default(),
            verifying: Arc::new(Semaphore::new(VERIFYING_BYTES)),
            hits_seen: AtomicU64::new(0),
            silent_hits: SilentHits::default(),
            is_draining: watch::Sender::new(false),
            node,
        }
    }

    /// Runs `job` off the threads that serve hits.
    pub async fn chore<T: Send + 'static>(
        &self,
        chore: Chore,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        self.chores.run(chore, job).await.map_err(Refusal::overload(chore.0))
    }

    pub async fn draining(&self) {
        let _ = self.is_draining.subscribe().wait_for(|is_draining| *is_draining).await;
    }
}
