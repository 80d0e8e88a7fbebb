//! What people type or download, which must not be taken for something else.

use serde_json::{Value, json};

use crate::folder::{Ended, Folder, INSTALL};

const ID: &str = "rwlgt-iiaaa-aaaaa-aaaaa-cai";

fn run(steps: &[Value]) -> Ended {
    let steps: Vec<_> = steps.iter().map(Value::to_string).collect();
    let steps: Vec<_> = [INSTALL].into_iter().chain(steps.iter().map(String::as_str)).collect();
    Folder::new().run(&steps, &["--json"])
}

fn echo(arg: &str) -> Value {
    json!({"query": "board", "method": "echo", "arg": arg})
}

fn from(caller: &str) -> Value {
    json!({"query": "board", "method": "echo", "caller": caller})
}

fn update_settings(settings: &str) -> Value {
    let arg = format!(
        r#"(record {{ canister_id = principal "@board"; settings = record {{ {settings} }} }})"#
    );
    json!({"update": "aaaaa-aa", "method": "update_settings", "arg": arg, "expect": "()"})
}

#[test]
fn the_management_canister_has_its_types() {
    let arg = r#"(record { canister_id = principal "@board" })"#;
    let status =
        json!({"update": "aaaaa-aa", "method": "canister_status", "arg": arg, "expect": "()"});

    let ended = run(&[update_settings("freezing_threshold = opt 4096"), status]);

    ended.exits(1).reports("freezing_threshold = 4_096 : nat").prints(r#""failed":1"#);
    run(&[update_settings("controlers = opt vec {}")])
        .exits(2)
        .reports("did you mean `controllers`?");
}

#[test]
fn a_number_that_could_be_read_as_null_gets_one_warning() {
    for (arg, warnings) in [
        ("(opt 5)", 1),
        ("(record { a = opt vec { record { b = 5 } } })", 1),
        ("(5, opt (5 : nat), opt 5 : opt nat8)", 0),
    ] {
        let ended = run(&[echo(arg), echo(arg)]);

        assert_eq!(ended.exits(0).stderr.matches("reads null").count(), warnings, "{arg}");
    }
}

#[test]
fn a_principal_may_have_stray_spaces_and_any_letter_case() {
    let spellings = [ID.into(), format!("{ID} "), format!("\t{ID}\u{200b}"), ID.to_uppercase()];

    let ended = run(&spellings.map(|caller| from(&caller)));

    assert_eq!(ended.outcomes(), ["cold", "hit", "hit", "hit"]);
    let padded = [format!(r#"(principal "{ID}")"#), format!(r#"(principal " {ID} ")"#)];
    assert_eq!(run(&padded.map(|arg| echo(&arg))).outcomes(), ["cold", "hit"]);
}

#[test]
fn a_mistyped_principal_is_refused_wherever_it_stands() {
    for slip in ["rwlgt-iiaaa-aaaaa-aaaab-cai", "rwlgt-iiaaa-aaaaa-aaaaa-ca", "RWLGT-IIAAA-AAAAA "]
    {
        let as_canister = json!({"query": slip, "method": "echo"});
        for step in [from(slip), echo(&format!(r#"(principal "@{slip}")"#)), as_canister] {
            run(&[step]).exits(2).reports("trace.jsonl:2").reports("mistyped principal");
        }
    }
}

#[test]
fn other_words_are_names_and_a_doubtful_one_gets_one_warning() {
    for (name, warnings) in [
        ("alice-smith", 0),
        ("user-1-of-9", 0),
        ("anonymous", 1),
        ("Anonymous", 1),
        ("", 1),
        ("alice ", 1),
        ("rwlgt-1iaaa-aaaaa-aaaaa-cai", 1),
        ("rwlgt-iiaa-aaaaa-aaaaa-cai", 1),
    ] {
        let ended = run(&[from(name), from(name)]);

        assert_eq!(
            ended.exits(0).stderr.matches("warning: the caller").count(),
            warnings,
            "{name}"
        );
    }
}

#[test]
fn floats_and_written_types_give_the_bytes_that_they_stand_for() {
    use candid::{CandidType, Deserialize, encode_args, encode_one};
    #[derive(CandidType, Deserialize)]
    enum Mode {
        On,
        Warm,
    }
    #[derive(CandidType)]
    struct Lamp {
        inf: Vec<Mode>,
    }
    let cases = [
        ("(12_500.25, 1_0.0_5e1_0, -1_0e-1)", encode_args((12_500.25, 10.05e10, -1.0))),
        ("(inf, -inf : float32, NaN)", encode_args((f64::INFINITY, f32::NEG_INFINITY, f64::NAN))),
        ("(variant { Warm } : variant { On; Warm })", encode_one(Mode::Warm)),
        (
            "(record { inf = vec { variant { Warm } : variant { On; Warm }; variant { On } } })",
            encode_one(Lamp { inf: vec![Mode::Warm, Mode::On] }),
        ),
        ("(null : opt text, vec {} : vec bool)", encode_args((None::<String>, [true; 0]))),
    ];
    for (arg, bytes) in cases {
        let mut step = echo(arg);
        step["expect"] = arg.into();

        let ended = run(&[step]);

        assert_eq!(ended.exits(0).records()[0]["reply_hex"], hex::encode(bytes.unwrap()), "{arg}");
    }
}

#[test]
fn a_failed_download_is_reported_as_no_module() {
    let folder = Folder::empty();
    for (name, content, shown) in [
        ("shop.wasm", "version 1\nsize 12\n", "starts with \"version 1"),
        ("shop.WASM.gz", "<!DOCTYPE html>", "starts with \"<!DOCTYPE"),
        ("shop.wasm", r#"{"message": "Not Found"}"#, "Not Found"),
        ("shop.wasm", "", "the file is empty"),
    ] {
        for command in ["explain", "run"] {
            let ended = folder.write(name, content).replica(&[command, name]);

            ended.exits(2).reports("not WebAssembly").reports(shown);
        }
    }
}

#[test]
fn an_import_in_a_did_file_is_named() {
    let install = r#"{"install": "board", "wasm": "board.wat", "candid": "main.did"}"#;
    for (did, status) in [
        (r#"import service "base.did";"#, 2),
        (r#"import "base.did"; service : { echo : (Player) -> () }"#, 2),
        (r#"import service "base.did"; service : {}"#, 0),
    ] {
        let ended = Folder::new().write("main.did", did).run(&[install], &[]);

        ended.exits(status).reports(r#"imports are not followed, so paste "base.did""#);
    }
}
