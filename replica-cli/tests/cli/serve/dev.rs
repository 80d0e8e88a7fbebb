//! `replica serve --dev`. The tests in `icp` drive it with the real client.

use candid::{CandidType, Decode, Encode, Nat, Principal};
use ic_agent::identity::AnonymousIdentity;
use ic_agent::{Agent, AgentError, Identity};
use serde::Deserialize;

use super::client::{Reply, alice, anonymous, bob, call};
use super::process::{FIRST, assert_mentions, journals};
use crate::folder::Folder;

const LEDGER: Principal = Principal::from_slice(&[0, 0, 0, 0, 2, 16, 0, 2, 1, 1]);
const FIRST_OF_DEV: Principal = Principal::from_slice(&[0, 0, 0, 0, 128, 0, 0, 0, 1, 1]);
const FIRST_BALANCE: u128 = 10_u128.pow(18);

/// Serves all three methods, each of which ignores the fields of the others.
#[derive(CandidType)]
struct Args {
    amount: u128,
    to: Principal,
    owner: Principal,
}

#[derive(CandidType, Deserialize, Debug, PartialEq)]
struct Created {
    canister_id: Principal,
}

#[derive(CandidType, Deserialize, Debug, PartialEq)]
enum Failure {
    InsufficientFunds { balance: Nat },
    GenericError { message: String },
}

async fn pay(
    agent: &Agent,
    method: &str,
    amount: u128,
    to: Principal,
) -> Result<Vec<u8>, AgentError> {
    agent.update(&LEDGER, method).with_arg(Encode!(&Args { amount, to, owner: to }).unwrap()).await
}

async fn create(agent: &Agent, amount: u128) -> Result<Created, Failure> {
    Decode!(&pay(agent, "create_canister", amount, FIRST).await.unwrap(), Result<Created, Failure>)
        .unwrap()
}

async fn spent(agent: &Agent) -> u128 {
    let owner = agent.get_principal().unwrap();
    let arg = Encode!(&Args { amount: 0, to: owner, owner }).unwrap();
    let reply = agent.query(&LEDGER, "icrc1_balance_of").with_arg(arg).await.unwrap();
    FIRST_BALANCE - Decode!(&reply, u128).unwrap()
}

#[tokio::test]
async fn everybody_pays_for_canisters_and_gets_back_what_a_failure_did_not_use() {
    let folder = Folder::new();
    let served = folder.serve(&["--dev"]);
    let agent = served.agent(AnonymousIdentity).await;

    assert_eq!(create(&agent, 100).await, Ok(Created { canister_id: FIRST_OF_DEV }));
    pay(&agent, "withdraw", 20, FIRST_OF_DEV).await.unwrap();
    let to_nobody = pay(&agent, "withdraw", 3, FIRST).await.unwrap();
    let balance = Nat::from(FIRST_BALANCE - 120);

    assert!(matches!(
        Decode!(&to_nobody, Result<Nat, Failure>).unwrap(),
        Err(Failure::GenericError { .. })
    ));
    assert_eq!(create(&agent, u128::MAX).await, Err(Failure::InsufficientFunds { balance }));
    assert_eq!([spent(&agent).await, spent(&served.agent(bob()).await).await], [120, 0]);
    let controllers = agent.read_state_canister_controllers(FIRST_OF_DEV).await.unwrap();
    assert_eq!(controllers, [Principal::anonymous()]);
    assert_mentions(pay(&agent, "icrc1_transfer", 1, FIRST).await.unwrap_err(), "icrc1_transfer");
}

#[tokio::test]
async fn the_rules_on_creating_canisters_bind_the_cycles_ledger() {
    let (folder, creator) = (Folder::new(), alice().sender().unwrap().to_text());
    assert_mentions(folder.refusal(&["--dev", "--listen", "0.0.0.0:0"]), "--creators");
    assert_mentions(folder.refusal(&["--dev", "--gateway-listen", "0.0.0.0:0"]), "--creators");
    let (open, closed) =
        (folder.serve(&["--dev"]), folder.serve(&["--dev", "--creators", &creator]));

    for method in ["create_canister", "withdraw"] {
        let request = anonymous(call(Principal::anonymous(), LEDGER, method, 0));
        Reply::of(open.request(&request).header("via", "a proxy")).await.is(403);
        closed.send(&request).await.is(403);
        assert_mentions(
            pay(&closed.agent(bob()).await, method, 1, FIRST).await.unwrap_err(),
            "not among",
        );
    }
    assert!(create(&closed.agent(alice()).await, 1).await.is_ok());
}

#[tokio::test]
async fn a_data_folder_keeps_its_kind_and_goes_on_with_its_ids() {
    let folder = journals();
    folder.serve(&["start.jsonl", "--data", "plain"]).stop();
    let served = folder.serve(&["start.jsonl", "--data", "dev", "--dev"]);
    assert_mentions(served.log(), &format!("`first` is {FIRST_OF_DEV}"));
    served.kill();

    assert_mentions(folder.refusal(&["--data", "plain", "--dev"]), "begun without --dev");
    assert_mentions(folder.refusal(&["--data", "dev"]), "give --dev");
    let served = folder.serve(&["--data", "dev", "--dev"]);
    let third = create(&served.agent(alice()).await, 1).await.unwrap().canister_id;
    assert_eq!(third.as_slice(), [0, 0, 0, 0, 128, 0, 0, 2, 1, 1]);
}

#[tokio::test]
async fn pages_are_on_the_main_port_by_host_by_parameter_and_by_referrer() {
    let folder = Folder::new();
    folder
        .with_canister("assets")
        .write("start.jsonl", r#"{"install": "a", "wasm": "assets.wasm"}"#);
    let served = folder.serve(&["start.jsonl", "--dev", "--tracking", "full"]);
    let page = format!("/?a=b&canisterId={FIRST_OF_DEV}");
    let from_page = |path| served.to(path).header("referer", format!("{}{page}", served.url));

    let by_host = served.to("/").header("host", format!("{FIRST_OF_DEV}.localhost"));
    for request in [by_host, served.to(&page), from_page("/index.html")] {
        let reply = Reply::of(request).await;
        reply.is(200).says("Hello from a canister");
        assert!(reply.cache().is_some());
    }
    // A script's imports have only its own URL as their referrer.
    let script = from_page("/index.html?v=1").header("sec-fetch-dest", "script").send().await;
    let import = served.to("/").header("referer", script.unwrap().url().as_str());
    Reply::of(import).await.is(200).says("Hello from a canister");
    Reply::of(from_page("/metrics")).await.is(200).says("route=\"gateway\"");
}

#[tokio::test]
async fn a_canister_gets_the_url_that_its_page_asked_for() {
    let folder = Folder::new();
    folder.write("start.jsonl", r#"{"install": "puppet", "wasm": "puppet.wat"}"#);
    let served = folder.serve(&["start.jsonl", "--dev"]);
    let page = format!("{}/?canisterId={FIRST_OF_DEV}", served.url);

    for url in ["/main.js", "/main.js?v=1", "/main.js?canisterId=none"] {
        // Its trap shows its argument, in which the method follows the URL.
        let trap = Reply::of(served.to(url).header("referer", &page)).await;
        trap.is(502).says(&format!("{url}\\u{{3}}GET"));
    }
}

const IDENTITY: &str = "uqzsh-gqaaa-aaaaq-qaada-cai";
const CANDID_UI: &str = "a4gq6-oaaaa-aaaab-qaa4q-cai";

#[tokio::test]
async fn copies_of_system_canisters_are_where_apps_look_for_them() {
    let folder = Folder::new();
    folder.write("site.wasm", test_canisters::wasm("assets"));
    let copies = ["--internet-identity", "site.wasm,site.wasm", "--icp-ledger", "site.wasm"];
    let flags = [&["--dev", "--data", "dev"], &copies[..]].concat();
    folder.serve(&flags).stop();
    let served = folder.serve(&flags);
    let page = |name| Reply::of(served.to("/").header("host", format!("{name}.localhost:8000")));

    let (backend, ledger) = ("rdmx6-jaaaa-aaaaa-aaadq-cai", "ryjl3-tyaaa-aaaaa-aaaba-cai");
    for name in ["id.ai", "ID.AI.raw", IDENTITY, backend, ledger] {
        page(name).await.is(200).says("Hello from a canister");
    }
    page(CANDID_UI).await.is(404).says("--candid-ui FILE");
    served.stop();
    let more = [&flags[..], &["--candid-ui", "site.wasm"]].concat();
    assert_mentions(folder.refusal(&more), "begun without the Candid UI");
    folder.write("site.wasm", test_canisters::wasm("store"));
    assert_mentions(folder.refusal(&flags), "begun with another module");
}

#[test]
fn a_copy_that_cannot_be_installed_is_named() {
    let folder = Folder::new();
    folder.write("page.wasm", "<html>");
    let refusal = |files| folder.refusal(&["--dev", "--internet-identity", files]);

    assert_mentions(refusal("page.wasm"), "cannot install page.wasm as Internet Identity");
    assert_mentions(refusal("none.wasm,page.wasm"), "none.wasm as the backend");
    assert_mentions(refusal("none.wasm"), "No such file");
    assert_mentions(refusal("a,b,c"), "BACKEND,FRONTEND");
    assert_mentions(folder.refusal(&["--icp-ledger", "page.wasm"]), "--dev");
}

#[tokio::test]
async fn a_host_that_names_no_canister_is_told_so() {
    let folder = Folder::new();
    let served = folder.serve(&["--dev"]);
    let get = |host, path| Reply::of(served.to(path).header("host", host));

    get("id.ai.localhost", "/authorize").await.is(404).says("--internet-identity FILE");
    get("uqzsh-gqaaa-aaaaq-qaada-cay.localhost", "/").await.is(404).says("not a canister's id");
    get("shop.local.localhost", "/").await.is(404).says("icp deploy");
    get("localhost", "/").await.is(404).says("no such route");
    get("replica.localhost", "/health").await.is(200);
}
