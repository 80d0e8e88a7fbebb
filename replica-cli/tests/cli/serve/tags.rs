//! Tags on a running server: from a controller, from a module, and under audit.

use candid::{Encode, Nat, Principal};
use ic_agent::identity::Secp256k1Identity;
use ic_agent::{Agent, Identity};
use ic_management_canister_types::{CanisterInstallMode as Mode, InstallCodeArgs};
use k256::pkcs8::LineEnding;
use serde_json::json;

use super::client::alice;
use super::process::{FIRST, Served, until};
use crate::folder::{Ended, Folder, INSTALL};
use crate::support::management::{create, install};

/// In its folder, `start.jsonl` installs a board that the key in `key.pem` controls.
fn with_board() -> (Folder, Secp256k1Identity) {
    let (folder, key) = (Folder::new(), k256::SecretKey::from_slice(&[7; 32]).unwrap());
    folder.write("key.pem", key.to_sec1_pem(LineEnding::LF).unwrap());
    let controller = Secp256k1Identity::from_private_key(key);
    let caller = controller.sender().unwrap().to_text();
    let start = json!({"install": "board", "wasm": "board.wat", "caller": caller});
    folder.write("start.jsonl", start.to_string());
    (folder, controller)
}

fn anonymously(folder: &Folder, served: &Served, command: &[&str]) -> Ended {
    let place = ["--url", &served.url, "--canister", &FIRST.to_text()];
    folder.replica(&[&["tags"], command, &place].concat())
}

fn tags(folder: &Folder, served: &Served, command: &[&str]) -> Ended {
    anonymously(folder, served, &[command, &["--identity", "key.pem"]].concat())
}

async fn add(served: &Served, board: Principal) {
    served.agent(alice()).await.update(&board, "add").await.unwrap();
}

async fn outlives_an_update(served: &Served, board: Principal) -> bool {
    let limit = format!("/v1/query/{board}/limit");
    served.get(&limit).await;
    add(served, board).await;
    let reply = served.get(&limit).await;
    let is_hit = reply.cache() == Some("hit");
    assert_eq!(reply.header("x-replica-outlived-update").is_some(), is_hit);
    is_hit
}

async fn upgrade(agent: &Agent, wasm: &[u8], arg: Vec<u8>) {
    let args = InstallCodeArgs {
        mode: Mode::Upgrade(None),
        canister_id: FIRST,
        wasm_module: wasm.to_vec(),
        arg,
        sender_canister_version: None,
    };
    let call = agent.update(&Principal::management_canister(), "install_code");
    call.with_effective_canister_id(FIRST).with_arg(Encode!(&args).unwrap()).await.unwrap();
}

#[tokio::test]
async fn three_commands_lead_from_a_recording_to_a_server_that_hits() {
    let (folder, _) = with_board();
    let served = folder.serve(&["start.jsonl", "--record", "traffic.jsonl", "--tick", "20ms"]);
    for _ in 0..16 {
        assert!(!outlives_an_update(&served, FIRST).await);
        served.get(&format!("/v1/query/{FIRST}/score")).await;
    }
    let queries = || folder.read("traffic.jsonl").matches(r#"{"query""#).count();
    until("the recording had every query", async || queries() == 48).await;

    folder.write("tags.toml", &folder.replica(&["tags", "traffic.jsonl"]).exits(0).stdout);
    tags(&folder, &served, &["set", "tags.toml"]).exits(0);

    assert!(outlives_an_update(&served, FIRST).await);
    served.stop();
    folder.replica(&["run", "traffic.jsonl", "--audit"]).exits(0);
    folder.replica(&["tags", "traffic.jsonl"]).exits(0).prints("[queries.limit]");
    folder.replica(&["explain", "traffic.jsonl"]).exits(0).prints("tags gain 1 hit already");
}

#[tokio::test]
async fn a_controller_sets_reads_and_clears_tags_and_they_survive_a_crash() {
    let (folder, _) = with_board();
    let served = folder.serve(&["start.jsonl", "--data", "data"]);
    tags(&folder, &served, &["get"]).exits(0).reports("has no tags");

    tags(&folder, &served, &["set", "board.toml"]).exits(0);
    served.kill();

    let served = folder.serve(&["--data", "data"]);
    assert_eq!(tags(&folder, &served, &["get"]).exits(0).stdout, folder.read("board.toml"));
    assert!(outlives_an_update(&served, FIRST).await);
    tags(&folder, &served, &["clear"]).exits(0);
    assert_eq!(served.get(&format!("/v1/query/{FIRST}/limit")).await.cache(), Some("miss"));
    assert!(!outlives_an_update(&served, FIRST).await);
}

#[tokio::test]
async fn a_stranger_a_bad_file_and_a_bad_key_are_refused_and_the_tags_stay() {
    let (folder, _) = with_board();
    let served = folder.serve(&["start.jsonl"]);
    tags(&folder, &served, &["set", "board.toml"]).exits(0);
    folder.write("empty.toml", "").write("typo.toml", "queries.scor.provides = []");

    for command in [&["set", "board.toml"][..], &["get"], &["clear"]] {
        anonymously(&folder, &served, command).exits(2).reports("--identity");
    }
    anonymously(&folder, &served, &["clear", "--identity", "board.toml"])
        .exits(2)
        .reports("board.toml has no unencrypted");
    tags(&folder, &served, &["set", "empty.toml"]).exits(2).reports("empty.toml is empty");
    tags(&folder, &served, &["set", "typo.toml"]).exits(2).reports("scor");

    assert!(outlives_an_update(&served, FIRST).await);
}

#[tokio::test]
async fn tags_outlast_an_upgrade_that_changes_nothing_and_any_other_gets_a_warning() {
    let (folder, controller) = with_board();
    let served = folder.serve(&["start.jsonl"]);
    let (agent, wasm) = (served.agent(controller).await, folder.binary("board.wat"));
    tags(&folder, &served, &["set", "board.toml"]).exits(0);

    upgrade(&agent, &wasm, Encode!().unwrap()).await;
    assert!(outlives_an_update(&served, FIRST).await);
    assert!(!served.log().contains("dropped the tags"));

    upgrade(&agent, &wasm, Encode!(&1).unwrap()).await;
    assert!(!outlives_an_update(&served, FIRST).await);
    until("it warned", async || served.log().contains("dropped the tags")).await;
}

#[tokio::test]
async fn a_modules_tags_count_only_where_the_operator_trusts_them() {
    let folder = Folder::new();
    folder.replica(&["tags", "embed", "board.toml", "board.wat", "-o", "tagged.wasm"]).exits(0);
    folder.write("start.jsonl", INSTALL.replace("board.wat", "tagged.wasm"));
    let tagged = std::fs::read(folder.path("tagged.wasm")).unwrap();

    for (flags, trusts) in [(&[][..], false), (&["--trust-module-tags"], true)] {
        let served = folder.serve(&[&["start.jsonl"], flags].concat());
        let agent = served.agent(alice()).await;
        let deployed = create(&agent).await.unwrap();
        install(&agent, deployed, &tagged).await.unwrap();

        for board in [FIRST, deployed] {
            assert_eq!(outlives_an_update(&served, board).await, trusts);
        }
        assert_eq!(served.log().contains("count only with --trust-module-tags"), !trusts);
    }
}

#[tokio::test]
async fn blocks_that_trusted_modules_are_replayed_with_that_trust() {
    let folder = Folder::new();
    folder.replica(&["tags", "embed", "board.toml", "board.wat", "-o", "tagged.wasm"]).exits(0);
    let served = folder.serve(&["--data", "data", "--trust-module-tags"]);
    let (agent, tagged) =
        (served.agent(alice()).await, std::fs::read(folder.path("tagged.wasm")).unwrap());
    install(&agent, create(&agent).await.unwrap(), &tagged).await.unwrap();
    served.kill();

    assert!(outlives_an_update(&folder.serve(&["--data", "data"]), FIRST).await);
}

#[tokio::test]
async fn the_audit_switches_off_the_rule_that_a_rare_branch_breaks_and_no_other() {
    let folder = Folder::empty();
    let deposit = |account: u32| json!({"update": "jackpot", "method": "deposit", "arg": format!("({account}, 5)")});
    let steps = [json!({"install": "jackpot", "wasm": "jackpot.wasm"})].into_iter();
    let steps: Vec<_> =
        steps.chain((0..998).map(|n| deposit(n % 10))).map(|it| it.to_string()).collect();
    folder.with_canister("jackpot").write("start.jsonl", steps.join("\n"));
    let by_hand = r#"version = 2
        queries = { name.provides = [], balance.provides = ["{arg.0}"] }
        updates.deposit.invalidates = ["{arg.0}"]"#;
    folder.write("tags.toml", by_hand);
    let served = folder.serve(&["start.jsonl", "--audit", "1"]);
    anonymously(&folder, &served, &["set", "tags.toml"]).exits(0);
    let agent = served.agent(alice()).await;
    let deposit = async || {
        let arg = Encode!(&Nat::from(3_u8), &Nat::from(5_u8)).unwrap();
        agent.update(&FIRST, "deposit").with_arg(arg).await.unwrap()
    };
    let ask = async |query: &str| served.get(&format!("/v1/query/{FIRST}/{query}")).await;
    ask("name").await;
    ask("balance?arg=(53)").await;
    deposit().await;
    assert_eq!(ask("balance?arg=(53)").await.cache(), Some("hit"));

    // The thousandth deposit also pays account 53.
    deposit().await;
    ask("balance?arg=(53)").await;

    let metric =
        format!(r#"replica_tags_switched_off_total{{canister="{FIRST}",query="balance"}} 1"#);
    until("the audit had run", async || served.get("/metrics").await.text().contains(&metric))
        .await;
    until("it was logged", async || served.log().contains("are now switched off")).await;
    ask("balance?arg=(53)").await.says("1_000_000");
    deposit().await;
    assert_eq!(ask("balance?arg=(53)").await.cache(), Some("miss"));
    assert_eq!(ask("name").await.cache(), Some("hit"));
}
