//! `replica tags`: inferring and embedding them, and the keys that set them.

use std::fs::File;

use candid::Principal;
use serde_json::json;

use crate::folder::{ADD, Ended, Folder, INSTALL, SCORE, query, repeating};

const OTHER: &str = r#"{"install": "other", "wasm": "journal.wat"}"#;

/// A write in each block, which changes `score` and not `limit`.
fn with_busy_trace(start: &[&str]) -> Folder {
    let (folder, limit) = (Folder::new(), query("limit"));
    folder.write("busy.jsonl", [start, &[ADD, SCORE, &limit].repeat(40)].concat().join("\n"));
    folder
}

#[test]
fn inferred_tags_go_to_standard_output_and_give_the_hits_that_they_promise() {
    let folder = with_busy_trace(&[INSTALL]);

    let inferred = folder.replica(&["tags", "busy.jsonl"]);

    inferred.exits(0).prints("still no proof").prints("0.0% hit without tags and 50.0% with");
    inferred.prints("update 'touch': it never ran").reports("the ceiling is 50.0%");
    let tagged = r#"{"install": "board", "wasm": "board.wat", "tags": "tags.toml"}"#;
    let trace = folder.read("busy.jsonl").replace(INSTALL, tagged);
    let run = folder.write("tags.toml", &inferred.stdout).run(&[&trace], &["--audit", "--json"]);
    assert_eq!(run.json()["summary"]["hits"], 39);
}

#[test]
fn a_pipe_a_name_and_an_id_give_the_same_file() {
    let folder = with_busy_trace(&[INSTALL, OTHER]);
    let by_name = folder.replica(&["tags", "busy.jsonl", "--canister", "board"]);

    let mut piped = folder.command(&["tags", "-", "--canister", "rwlgt-iiaaa-aaaaa-aaaaa-cai"]);
    let by_id = Ended::of(piped.stdin(File::open(folder.path("busy.jsonl")).unwrap()));

    assert_eq!(by_name.exits(0).stdout, by_id.exits(0).stdout);
}

#[test]
fn a_canister_that_is_unclear_or_a_trace_that_is_bad_gets_an_error_and_no_file() {
    let folder = with_busy_trace(&[INSTALL, OTHER]);
    folder.write("broken.jsonl", [INSTALL, "{"].join("\n")).write("empty.jsonl", "");

    for (args, cause) in [
        (&["busy.jsonl"][..], "choose one with --canister: board, other"),
        (&["busy.jsonl", "--canister", "bord"], "did you mean `board`?"),
        (&["busy.jsonl", "--canister", "aaaaa-aa"], "does not end with a module in aaaaa-aa"),
        (&["broken.jsonl"], "broken.jsonl:2"),
        (&["empty.jsonl"], "no canister that has a module"),
        (&["absent.jsonl"], "cannot read absent.jsonl"),
        (&["board.wat"], "this is a Wasm module, not a trace"),
    ] {
        let ended = folder.replica(&[&["tags"], args].concat());
        assert_eq!(ended.exits(2).reports(cause).stdout, "");
    }
}

#[test]
fn a_trace_that_does_not_run_as_it_expects_gets_one_warning() {
    let (folder, wrong) =
        (Folder::new(), r#"{"update": "board", "method": "add", "expect": "(0)"}"#);

    let ended =
        folder.write("t.jsonl", repeating(3, &[wrong]).join("\n")).replica(&["tags", "t.jsonl"]);

    assert_eq!(ended.exits(0).stderr.matches("does not run as it expects").count(), 1);
}

#[test]
fn embedded_tags_are_checked_and_a_second_embedding_replaces_the_first() {
    let folder = Folder::empty();
    let embed = |tags: &str, module, output| {
        folder.write("tags.toml", tags).replica(&[
            "tags",
            "embed",
            "tags.toml",
            module,
            "-o",
            output,
        ])
    };
    let carried = |name| {
        let module = host_runtime::Module::new(std::fs::read(folder.path(name)).unwrap()).unwrap();
        host_runtime::DeclaredTags::of_module(&module).unwrap().unwrap().as_toml().to_owned()
    };
    let tags = test_canisters::ledger::TAGS;
    folder.with_canister("ledger");

    embed("version = 2", "ledger.wasm", "once.wasm").exits(0);
    embed(tags, "once.wasm", "twice.wasm.gz").exits(0);

    assert_eq!([carried("once.wasm"), carried("twice.wasm.gz")], ["version = 2", tags]);
    assert!(std::fs::read(folder.path("twice.wasm.gz")).unwrap().starts_with(b"\x1f\x8b"));
    let typo = tags.replace(".to.", ".too.");
    embed(&typo, "ledger.wasm", "typo.wasm").exits(2).reports("did you mean {arg.0.to.owner}?");
    assert!(!folder.path("typo.wasm").exists());
    let old = typo.replace("version = 2", "");
    embed(&old, "ledger.wasm", "old.wasm").exits(0).reports("warning: tags.toml");
    embed("", "ledger.wasm", "empty.wasm").exits(2).reports("tags.toml is empty");
}

#[test]
fn the_command_that_explain_prints_works_for_any_path_and_name() {
    for (path, name) in
        [("it's a $(trace).jsonl", "my `board`; \"x\""), ("set", "-b"), ("t", "a\nb")]
    {
        let folder = with_busy_trace(&[INSTALL, OTHER]);
        let trace = folder.read("busy.jsonl").replace("\"board\"", &json!(name).to_string());
        let report = folder.write(path, trace).replica(&["explain", path, "--json"]).json();
        let command = report["findings"][0]["command"].as_str().unwrap();

        let script = format!("replica() {{ \"$0\" \"$@\"; }}; {command}");
        Ended::of(folder.program("bash").args(["-c", &script, env!("CARGO_BIN_EXE_replica")]))
            .exits(0);

        assert!(folder.read("tags.toml").contains("[queries.limit]"), "{command}");
    }
}

/// Writes keys in each form. `NAME.der` is the public key of all `NAME-*.pem`.
const KEYS: &str = r"set -e
for curve in prime256v1 secp256k1; do
    openssl ecparam -name $curve -genkey -out $curve-parameters.pem
    openssl pkey -in $curve-parameters.pem -pubout -outform DER -out $curve.der
    openssl pkey -in $curve-parameters.pem -text -out $curve-pkcs8.pem
    openssl ec -in $curve-parameters.pem -out $curve-sec1.pem
    openssl ec -in $curve-sec1.pem -conv_form compressed -out $curve-compressed.pem
    openssl ec -in $curve-sec1.pem -no_public -out $curve-private.pem
    openssl pkcs8 -topk8 -nocrypt -in $curve-private.pem -out $curve-private-pkcs8.pem
done
openssl genpkey -algorithm ed25519 -out ed25519-pkcs8.pem
openssl pkey -in ed25519-pkcs8.pem -pubout -outform DER -out ed25519.der
openssl genpkey -algorithm x25519 -out x25519.key
openssl ecparam -name brainpoolP256r1 -genkey | openssl ec -no_public -out brainpool.key
openssl ec -in prime256v1-sec1.pem -no_public -param_enc explicit -out explicit.key
openssl ec -in prime256v1-sec1.pem -aes128 -passout pass:secret -out locked.key
openssl pkcs8 -topk8 -in prime256v1-sec1.pem -passout pass:secret -out locked-pkcs8.key";

#[test]
fn a_key_in_any_form_signs_as_its_own_principal_or_is_refused() {
    use base64::prelude::*;
    let folder = Folder::new();
    Ended::of(folder.program("sh").args(["-c", KEYS])).exits(0);
    let public = |kind: &str| std::fs::read(folder.path(&format!("{kind}.der"))).unwrap();
    let contents = |name| pem::parse(folder.read(name)).unwrap().into_contents();
    // These name no curve, as the keys that dfx and icp write with the same crates.
    let k256 = k256::SecretKey::from_sec1_der(&contents("secp256k1-sec1.pem")).unwrap();
    let p256 = p256::SecretKey::from_sec1_der(&contents("prime256v1-sec1.pem")).unwrap();
    folder.write("secp256k1-unnamed.pem", k256.to_sec1_pem(Default::default()).unwrap());
    folder.write("prime256v1-unnamed.pem", p256.to_sec1_pem(Default::default()).unwrap());
    // Ed25519 with its public half, as the standard has it and as old releases of dfx wrote it.
    for (name, start, middle) in [
        ("ed25519-both.pem", b"\x30\x51\x02\x01\x01", &b"\x81\x21\x00"[..]),
        ("ed25519-old.pem", b"\x30\x53\x02\x01\x01", b"\xa1\x23\x03\x21\x00"),
    ] {
        let der = [start, &contents("ed25519-pkcs8.pem")[5..], middle, &public("ed25519")[12..]];
        let der = BASE64_STANDARD.encode(der.concat());
        folder.write(
            name,
            format!("-----BEGIN PRIVATE KEY-----\n{der}\n-----END PRIVATE KEY-----\n"),
        );
    }
    let kinds = ["prime256v1", "secp256k1", "ed25519"];
    let id =
        |index: usize| Principal::from_slice(&[0, 0, 0, 0, 0, 0, 0, index as u8, 1, 1]).to_text();
    let installs = kinds.map(|kind| {
        let caller = Principal::self_authenticating(public(kind)).to_text();
        json!({"install": kind, "wasm": "board.wat", "caller": caller}).to_string()
    });
    let served = folder.write("start.jsonl", installs.join("\n")).serve(&["start.jsonl"]);
    let clear = |canister: &str, key: &str| {
        folder.replica(&[
            "tags",
            "clear",
            "--url",
            &served.url,
            "--canister",
            canister,
            "--identity",
            key,
        ])
    };

    let mut signed = 0;
    for file in std::fs::read_dir(folder.path(".")).unwrap() {
        let name = file.unwrap().file_name().into_string().unwrap();
        if let Some(index) = kinds.iter().position(|kind| name.starts_with(&format!("{kind}-"))) {
            clear(&id(index), &name).exits(0);
            signed += 1;
        }
    }

    assert_eq!(signed, 17);
    clear(&id(1), "prime256v1-private.pem").exits(2).reports("controller");
    for (key, cause) in [
        ("x25519.key", "another kind"),
        ("brainpool.key", "its curve is 1.3.36.3.3.2.8.1.1.7"),
        ("explicit.key", "spells out its curve"),
        ("locked.key", "the key is encrypted"),
        ("locked-pkcs8.key", "the key is encrypted"),
    ] {
        clear(&id(0), key).exits(2).reports(key).reports(cause);
    }
}
