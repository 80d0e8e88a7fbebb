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
use super::effective_id::check_subnet;
use super::request::Signed;
use super::state_tree::{StateTree, leb128, whole};
use super::{App, HEIGHT, Refusal};
use crate::node::{self, RequestId};

const CREATED: &[u8] = b"canister_creation_timestamp";
const INSTALLED: &[u8] = b"last_install_timestamp";

pub async fn answer(State(app): State<Arc<App>>, request: Signed) -> Result<Response, Refusal> {
    let paths = request.paths()?;
    let head = app.head_for(&request.headers).await?;
    if request.is_for_subnet {
        check_subnet(&head.state, request.destination)?;
    }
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
        let Signed { is_for_subnet, is_v2, .. } = *self.request;
        let is_ours = |subnet: &[u8]| subnet == self.state.subnet().as_slice();
        match *path {
            [b"time"] => {}
            [b"api_boundary_nodes"]
            | [b"api_boundary_nodes", _]
            | [b"api_boundary_nodes", _, b"domain" | b"ipv4_address" | b"ipv6_address"] => {
                self.tree.reveal(&path[..1], Some(whole([])))
            }
            [b"subnet"]
            | [b"subnet", _]
            | [b"subnet", _, b"public_key" | b"type" | b"node"]
            | [b"subnet", _, b"node", _]
            | [b"subnet", _, b"node", _, b"public_key"] => self.read_subnet(path[0]),
            [b"subnet", id, b"canister_ranges"] if is_v2 || is_ours(id) => {
                self.read_subnet(path[0])
            }
            [b"subnet", id, b"metrics"] if is_for_subnet && is_ours(id) => {
                self.read_subnet(path[0])
            }
            [b"canister_ranges", _] if is_for_subnet => self.read_subnet(path[0]),
            [b"request_status", id]
            | [
                b"request_status",
                id,
                b"status" | b"reply" | b"reject_code" | b"reject_message" | b"error_code",
            ] if !(is_for_subnet && is_v2) => self.read_call(id)?,
            [b"canister", id, b"controllers" | b"module_hash" | CREATED | INSTALLED]
            | [b"canister", id, b"metadata", _]
                if !is_for_subnet =>
            {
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
                    format!("the path `{path}` cannot be read on this route"),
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
            let (canister, in_url) = (call.canister.0, self.request.destination);
            verified.check_target(canister).map_err(Refusal::forbidden)?;
            // The log does not keep the URL of a call to the management canister.
            if canister != in_url && canister != Principal::management_canister() {
                let cause =
                    format!("the call was to canister {canister}, and the URL names {in_url}");
                return Err(Refusal::bad_request(cause));
            }
        }
        self.tree.reveal_call(&id, call);
        Ok(())
    }

    fn canister_part(&self, id: Principal, path: &[&[u8]]) -> Result<Option<HashTree>, Refusal> {
        let (snapshot, verified) = (&self.state.snapshot, &self.request.verified);
        let (controllers, module) = (snapshot.controllers(id), snapshot.module(id));
        Ok(match *path {
            [b"controllers"] => controllers.map(|controllers| leaf(to_cbor(&controllers))),
            [CREATED] => snapshot.created_at(id).map(|time| leb128(time.0)),
            [INSTALLED] => snapshot.installed_at(id).map(|time| leb128(time.0)),
            [b"metadata", name] => {
                let name = str::from_utf8(name)
                    .map_err(|_| Refusal::bad_request("the name of a metadata section is UTF-8"))?;
                let section = module.and_then(|module| module.metadata(name));
                if section != module.and_then(|module| module.public_metadata(name)) {
                    let sender = verified.content.sender;
                    if !controllers.unwrap_or_default().contains(&sender) {
                        let cause = format!("only a controller may read the section {name:?}");
                        return Err(Refusal::forbidden(cause));
                    }
                    self.app.access(&self.request.headers).check_may_manage(sender)?;
                    verified.check_target(id).map_err(Refusal::forbidden)?;
                }
                section.map(leaf)
            }
            _ => module.map(|module| leaf(module.sha256())),
        })
    }
}
