//! The policies that have been set, by scope.

use std::collections::HashMap;

use crate::call::{Key, Policy, Scope};

#[derive(Clone, Default)]
pub(crate) struct Policies {
    all: Option<Policy>,
    receivers: HashMap<Box<[u8]>, ReceiverPolicies>,
}

#[derive(Clone, Default)]
struct ReceiverPolicies {
    all: Option<Policy>,
    methods: HashMap<Box<[u8]>, Policy>,
}

impl Policies {
    pub fn of(&self, key: Key<'_>) -> Policy {
        let receiver = self.receivers.get(key.receiver());
        let narrowest = receiver.and_then(|of| of.methods.get(key.method()).copied().or(of.all));
        narrowest.or(self.all).unwrap_or_default()
    }

    pub fn set(&mut self, scope: Scope<'_>, policy: Option<Policy>) {
        let (id, method) = match scope {
            Scope::All => return self.all = policy,
            Scope::Receiver(id) => (id, None),
            Scope::Method(id, method) => (id, Some(method)),
        };
        let receiver = self.receivers.entry(id.into()).or_default();
        match (method, policy) {
            (None, _) => receiver.all = policy,
            (Some(method), Some(policy)) => drop(receiver.methods.insert(method.into(), policy)),
            (Some(method), None) => drop(receiver.methods.remove(method)),
        }
        if receiver.all.is_none() && receiver.methods.is_empty() {
            self.receivers.remove(id);
        }
    }
}
