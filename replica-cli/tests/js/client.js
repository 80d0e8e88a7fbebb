// Drives a replica with @icp-sdk/core at its default settings: node client.js URL STORE_WASM
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";

import { Actor, CanisterStatus, HttpAgent, pollForResponse, RequestStatusResponseStatus } from "@icp-sdk/core/agent";
import { IDL } from "@icp-sdk/core/candid";
import { DelegationChain, DelegationIdentity, ECDSAKeyIdentity, Ed25519KeyIdentity } from "@icp-sdk/core/identity";
import { Secp256k1KeyIdentity } from "@icp-sdk/core/identity/secp256k1";
import { Principal } from "@icp-sdk/core/principal";

const [host, wasmPath] = process.argv.slice(2);
const connect = (identity) => HttpAgent.create({ host, identity, shouldFetchRootKey: true });
const blob = IDL.Vec(IDL.Nat8);

const managementInterface = () =>
  IDL.Service({
    provisional_create_canister_with_cycles: IDL.Func([IDL.Record({})], [IDL.Record({ canister_id: IDL.Principal })]),
    install_code: IDL.Func(
      [IDL.Record({ mode: IDL.Variant({ install: IDL.Null }), canister_id: IDL.Principal, wasm_module: blob, arg: blob })],
      [],
    ),
  });
const storeInterface = () =>
  IDL.Service({
    get: IDL.Func([IDL.Text], [IDL.Opt(blob)], ["query"]),
    put: IDL.Func([IDL.Text, blob], []),
    remove: IDL.Func([IDL.Nat], [IDL.Bool]),
    absent: IDL.Func([], [], ["query"]),
  });

const owner = Ed25519KeyIdentity.generate();
const agent = await connect(owner);
const management = Actor.createActor(managementInterface, {
  agent,
  canisterId: Principal.managementCanister(),
  effectiveCanisterId: Principal.fromText("rwlgt-iiaaa-aaaaa-aaaaa-cai"),
});
const { canister_id: canisterId } = await management.provisional_create_canister_with_cycles({});
await management.install_code({
  mode: { install: null },
  canister_id: canisterId,
  wasm_module: new Uint8Array(readFileSync(wasmPath)),
  arg: IDL.encode([], []),
});

const session = await ECDSAKeyIdentity.generate();
const chain = await DelegationChain.create(owner, session.getPublicKey(), undefined, { targets: [canisterId] });
const identities = [undefined, owner, Secp256k1KeyIdentity.generate(), session, DelegationIdentity.fromDelegation(session, chain)];
for (const [index, identity] of identities.entries()) {
  const store = Actor.createActor(storeInterface, { agent: await connect(identity), canisterId });
  await store.put("key", [index]);
  assert.deepEqual(await store.get("key"), [Uint8Array.of(index)]);
  assert.deepEqual(await store.get("key"), [Uint8Array.of(index)]);
}

const store = Actor.createActor(storeInterface, { agent, canisterId });
await assert.rejects(store.absent(), /has no query method/);
await assert.rejects(store.remove(1n), /trap/i);

const arg = IDL.encode([IDL.Text, blob], ["polled", [9]]);
const { requestId, response } = await agent.call(canisterId, { methodName: "put", arg, callSync: false });
assert.equal(response.status, 202);
const { certificate } = await pollForResponse(agent, canisterId, requestId);
const status = certificate.lookup_path(["request_status", requestId, "status"]).value;
assert.equal(new TextDecoder().decode(status), RequestStatusResponseStatus.Replied);
assert.deepEqual(await store.get("polled"), [Uint8Array.of(9)]);

const state = await CanisterStatus.request({ agent, canisterId, paths: ["controllers", "module_hash", "candid"] });
assert.deepEqual(state.get("controllers").map(String), [owner.getPrincipal().toText()]);
assert.match(state.get("module_hash"), /^[0-9a-f]{64}$/);
assert.match(state.get("candid"), /put : /);

console.log("all held");
