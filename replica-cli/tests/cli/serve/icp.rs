//! DFINITY's own `icp` command, unchanged, on `replica serve --dev`.

use std::io::BufRead;
use std::path::Path;

use candid::Principal;
use host_runtime::Module;
use ic_agent::Identity;
use rand::{RngCore, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde_json::{Value, json};

use super::client::Reply;
use super::process::Served;
use crate::folder::{Ended, Folder, column};
use crate::support::sessions::{SIGNER, user_of};

const HITS: &str = "execution_query_cache_hits_total";

struct Project {
    served: Served,
    folder: Folder,
}

/// Adds a custom section that does not compress, so that the module has to be sent in chunks.
fn past_two_mebibytes(module: Vec<u8>) -> Vec<u8> {
    let mut section = vec![0; 1 << 21];
    ChaCha8Rng::seed_from_u64(1).fill_bytes(&mut section);
    section[..2].copy_from_slice(b"\x01x");
    [module, vec![0, 0x80, 0x80, 0x80, 1], section].concat()
}

impl Project {
    /// Its network is the one that the server prints.
    fn deploy(canisters: &[(&str, Vec<u8>)]) -> Self {
        let folder = Folder::new();
        let mut served = folder.serve(&["--dev", "--record", "clicks.jsonl"]);
        let printed = (&mut served.stdout).lines().map(Result::unwrap);
        let network =
            printed.skip_while(|line| line != "networks:").take_while(|line| !line.is_empty());
        let mut manifest = network.collect::<Vec<_>>().join("\n") + "\ncanisters:\n";
        for (name, module) in canisters {
            folder.write(&format!("{name}.wasm"), module);
            let build = json!({"steps": [{"type": "pre-built", "path": format!("{name}.wasm")}]});
            manifest += &format!("  - {}\n", json!({"name": name, "build": build}));
        }
        folder.write("icp.yaml", manifest);
        let project = Self { served, folder };
        project.icp(&["deploy"]);
        project
    }

    fn of_web_app() -> Self {
        Self::deploy(&[
            ("backend", past_two_mebibytes(test_canisters::wasm("store"))),
            ("frontend", test_canisters::wasm("assets")),
            ("identity", Module::new(SIGNER).unwrap().bytes().to_vec()),
        ])
    }

    #[track_caller]
    fn icp(&self, args: &[&str]) -> Ended {
        let modules = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/js/node_modules");
        let icp = modules.join("@icp-sdk/icp-cli-linux-x64/bin/icp");
        let mut command = self.folder.program(icp.to_str().unwrap());
        // It neither reports its use nor looks for a newer release.
        command.env("ICP_TELEMETRY_DISABLED", "1").env("ICP_CLI_DIST", "custom");
        let ended = Ended::of(command.env("ICP_HOME", self.folder.path("home")).args(args));
        ended.exits(0);
        ended
    }

    #[track_caller]
    fn canister(&self, words: &str) -> Ended {
        self.icp(&["canister"].into_iter().chain(words.split(' ')).collect::<Vec<_>>())
    }

    fn id(&self, name: &str) -> Principal {
        self.canister(&format!("status {name} --id-only")).stdout.trim().parse().unwrap()
    }

    fn explain_the_recording(self) -> Value {
        self.served.stop();
        self.folder.replica(&["explain", "clicks.jsonl", "--json"]).json()
    }
}

#[tokio::test]
async fn icp_manages_a_canister_from_its_creation_to_its_deletion() {
    let project = Project::deploy(&[("store", test_canisters::wasm("store"))]);
    let put = |key| project.canister(&format!(r#"call store put ("{key}",blob"v")"#));

    put("a");
    project.canister("top-up store --amount 1t");
    project.canister("settings update store --freezing-threshold 3000000");
    project.canister("status store").prints("3_000_000_000_000").prints("3_000_000\n");
    project.icp(&["cycles", "balance"]).prints("999_997_000_000_000_000");
    project.canister("logs store");

    project.canister("stop store");
    let snapshot = project.canister("snapshot create store --quiet").stdout.trim().to_owned();
    project.canister("snapshot list store").prints(&snapshot);
    project.canister(&format!("snapshot download store {snapshot} --output saved"));
    project.canister("start store");
    put("b");
    project.canister("call store len () --query").prints("(2 : nat64)");

    project.canister("stop store");
    project.canister(&format!("snapshot delete store {snapshot}"));
    let snapshot = project.canister("snapshot upload store --input saved --quiet").stdout;
    project.canister(&format!("snapshot restore store {}", snapshot.trim()));
    project.canister("start store");
    project.canister("call store len () --query").prints("(1 : nat64)");
    let from_download = [
        r#"{"install": "copy", "snapshot": "saved"}"#,
        r#"{"query": "copy", "method": "len", "expect": "(1)"}"#,
    ];
    project.folder.run(&from_download, &[]).exits(0);

    project.icp(&["deploy"]);
    project.canister("call store len () --query").prints("(1 : nat64)");
    project.canister("install store --mode reinstall --yes");
    project.canister("call store len () --query").prints("(0 : nat64)");
    project.canister("stop store");
    project.canister("delete store");
    project.icp(&["cycles", "balance"]).prints("999_999_9");
    project.canister("create store");
    assert_eq!(project.explain_the_recording()["failed"], 0);
}

#[tokio::test]
async fn canisters_go_by_their_names_in_the_project_and_the_queries_of_icp_are_not_counted() {
    let [store, assets] = ["store", "assets"].map(test_canisters::wasm);
    let project = Project::deploy(&[("backend", store), ("frontend", assets)]);
    let page = project.served.to("/").header("host", "Frontend.local.localhost");
    Reply::of(page).await.is(200).says("Hello from a canister");
    project.canister("call backend len () --query");

    let report = project.explain_the_recording();
    let mut names = column(&report["methods"], "canister");
    names.sort_by_key(|name| name.as_str());
    assert_eq!(names, ["backend", "frontend"]);
    assert_eq!(column(&report["methods"], "calls"), [&json!(1), &json!(1)]);
}

#[test]
fn tags_needs_no_flag_to_tell_the_one_canister_of_a_project_from_those_of_the_network() {
    let project = Project::deploy(&[("backend", test_canisters::wasm("store"))]);
    for key in ["a", "b", "a"] {
        project.canister(&format!(r#"call backend put ("{key}",blob"v")"#));
        project.canister(r#"call backend get ("a") --query"#);
    }
    project.served.stop();

    project.folder.replica(&["tags", "clicks.jsonl"]).exits(0).prints("[queries.get]");
}

#[tokio::test]
#[ignore = "needs Chromium, on PATH or in $CHROMIUM"]
async fn a_deployed_app_is_served_from_the_cache_and_its_recording_replays() {
    let project = Project::of_web_app();
    let served = &project.served;
    let port = served.address().rsplit(':').next().unwrap();
    let url = format!("http://{}.localhost:{port}/", project.id("frontend"));
    let load = async |text| {
        let before = served.metric(HITS).await;
        project.folder.chromium(&url, &["--dump-dom"]).prints(text);
        served.metric(HITS).await > before
    };

    assert!(!load("Hello from a canister").await);
    // A certificate lasts until the minute is over, so one repeat may miss.
    assert!(load("Hello from a canister").await || load("Hello from a canister").await);
    project.canister(r#"call frontend upload ("/index.html",blob"Goodbye")"#);
    load("Goodbye").await;

    let (identity, backend) = (project.id("identity"), project.id("backend"));
    let user = user_of(served, identity, backend).await;
    assert_ne!(user.sender().unwrap(), Principal::anonymous());
    let agent = served.agent(user).await;
    let put = candid::encode_args(("key", b"value".to_vec())).unwrap();
    agent.update(&backend, "put").with_arg(put).await.unwrap();
    let len =
        agent.query(&backend, "len").with_arg(candid::encode_args(()).unwrap()).await.unwrap();
    assert_eq!(candid::decode_one::<u64>(&len).unwrap(), 1);

    let report = project.explain_the_recording();
    assert_eq!(report["failed"], 0);
    let methods = column(&report["methods"], "method");
    assert!(
        methods.contains(&&json!("http_request")) && methods.contains(&&json!("len")),
        "{methods:?}"
    );
}
