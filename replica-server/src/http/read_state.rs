//! The IC's route for certified state: the time, the subnet, a call's status, a canister's module.

use std::collections::BTreeSet;
use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use candid::Principal;
use ic_certification::{HashTree, leaf};
use ic_transport_types::{ReadStateResponse, SubnetMetrics};
use serde_bytes::Bytes;

use super::bodies::to_cbor;
use super::request::Signed;
use super::state_tree::{StateTree, whole};
use super::{App, HEIGHT, Refusal};
use crate::node::{self, RequestId};

pub async fn answer(State(app): State<Arc<App>>, request: Signed) -> Result<Response, Refusal> {
    let paths = request.paths()?;
    let head = app.head_for(&request.headers).await?;
    let tree = StateTree::default();
    let mut reader = Reader { app: &app, request: &request, state: &head.state, tree, call: None };
    let paths: BTreeSet<Vec<&[u8]>> =
        paths.iter().map(|path| path.iter().map(|label| &*label.0).collect()).collect();
    paths.iter().try_for_each(|path| reader.read(path))?;
    let certificate = app.certify(&head.state, reader.tree).await?;
    let response = app.respond_with_cbor(&ReadStateResponse { certificate })?;
    Ok(([(HEIGHT, head.state.height)], response).into_response())
}

struct Reader<'a> {
    app: &'a App,
    request: &'a Signed,
    state: &'a node::NodeState,
    tree: StateTree,
    call: Option<RequestId>,
}

impl Reader<'_> {
    fn read(&mut self, path: &[&[u8]]) -> Result<(), Refusal> {
        match *path {
            [b"time"] => {}
            [b"subnet" | b"canister_ranges", ..] => self.read_subnet(path[0]),
            [b"api_boundary_nodes", ..] => self.tree.reveal(&path[..1], Some(whole([]))),
            [b"request_status", id] | [b"request_status", id, _] => self.read_call(id)?,
            [b"canister", id, b"controllers" | b"module_hash"]
            | [b"canister", id, b"metadata", _] => {
                let canister = self.request.destination;
                if id != canister.as_slice() {
                    let cause = format!("a path names another canister than the URL's, {canister}");
                    return Err(Refusal::bad_request(cause));
                }
                let content = self.canister_part(canister, &path[2..])?;
                self.tree.reveal(path, content);
            }
            _ => {
                let labels =
                    path.iter().take(4).map(|label| label[..label.len().min(64)].escape_ascii());
                let path: String = labels.map(|label| format!("/{label}")).collect();
                return Err(Refusal::new(
                    StatusCode::NOT_FOUND,
                    format!("the path `{path}` cannot be read"),
                ));
            }
        }
        Ok(())
    }

    /// The replica is a root subnet with one node, and every canister id is its own.
    fn read_subnet(&mut self, label: &[u8]) {
        let (root_key, identity) = (self.state.replica.root_key(), &self.app.identity);
        let subnet = self.state.subnet();
        let (first, last) = (Bytes::new(&[]), Bytes::new(&[0xff; Principal::MAX_LENGTH_IN_BYTES]));
        let ranges = leaf(to_cbor(&[(first, last)]));
        let node = whole([(b"public_key", leaf(&*identity.public_key))]);
        let content = match label {
            b"subnet" => whole([
                (b"canister_ranges", ranges),
                (b"metrics", leaf(to_cbor(&self.subnet_metrics()))),
                (b"node", whole([(identity.node.as_slice(), node)])),
                (b"public_key", leaf(root_key)),
                (b"type", leaf("application")),
            ]),
            _ => whole([(first, ranges)]),
        };
        self.tree.reveal(&[label], Some(whole([(subnet.as_slice(), content)])));
    }

    fn subnet_metrics(&self) -> SubnetMetrics {
        SubnetMetrics {
            num_canisters: self.state.snapshot.canisters().len() as u64,
            canister_state_bytes: self.state.snapshot.memory_bytes(),
            // There are no fees.
            consumed_cycles_total: 0,
            update_transactions_total: self.app.node.metrics.updates.get(),
        }
    }

    fn read_call(&mut self, id: &[u8]) -> Result<(), Refusal> {
        let id = RequestId::try_from(id)
            .map_err(|_| Refusal::bad_request("a request id has 32 bytes"))?;
        match self.call.replace(id) {
            Some(earlier) if earlier == id => return Ok(()),
            Some(_) => {
                return Err(Refusal::bad_request("a request may read only one call's status"));
            }
            None => {}
        }
        let (call, verified) = (self.state.calls.get(&id), &self.request.verified);
        if let Some(call) = call {
            if call.sender.0 != verified.content.sender {
                return Err(Refusal::forbidden("only its sender may read a call's status"));
            }
            verified.check_target(call.canister.0).map_err(Refusal::forbidden)?;
        }
        self.tree.reveal_call(&id, call);
        Ok(())
    }

    fn canister_part(&self, id: Principal, path: &[&[u8]]) -> Result<Option<HashTree>, Refusal> {
        let (snapshot, verified) = (&self.state.snapshot, &self.request.verified);
        let (controllers, module) = (snapshot.controllers(id), snapshot.module(id));
        Ok(match *path {
            [b"controllers"] => controllers.map(|controllers| leaf(to_cbor(&controllers))),
            [b"metadata", name] => {
                let name = str::from_utf8(name)
                    .map_err(|_| Refusal::bad_request("the name of a metadata section is UTF-8"))?;
                let section = module.and_then(|module| module.metadata(name));
                if section != module.and_then(|module| module.public_metadata(name)) {
                    let sender = verified.content.sender;
                    let counts = sender != Principal::anonymous()
                        || self.app.is_open_to(&self.request.headers);
                    if !(counts && controllers.unwrap_or_default().contains(&sender)) {
                        let cause = format!("only a controller may read the section {name:?}");
                        return Err(Refusal::forbidden(cause));
                    }
                    verified.check_target(id).map_err(Refusal::forbidden)?;
                }
                section.map(leaf)
            }
            _ => module.map(|module| leaf(module.sha256())),
        })
    }
}
