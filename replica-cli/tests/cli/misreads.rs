//! What people type or download, which must not be taken for something else.

use std::fs;

use serde_json::{Value, json};

use crate::folder::{Ended, Folder, INSTALL, SCORE};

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

#[test]
fn a_small_size_needs_its_unit() {
    let folder = Folder::new();
    for flag in ["--capacity", "--entry-limit", "--memory-limit", "--canister-memory-limit"] {
        for slip in ["256", "8", "1"] {
            folder.run(&[], &[flag, slip]).exits(2).reports(flag).reports(&format!("{slip}MiB"));
        }
        for size in ["256B", "256 MiB", "8g", "8589934592", "65536", "0"] {
            folder.run(&[], &[flag, size]).exits(0);
        }
    }
    folder.run(&[], &["--capacity", "4096"]).exits(2).reports("4096MiB");
    folder.run(&[], &["--entry-limit", "4096"]).exits(0);
}

#[test]
fn an_output_never_replaces_an_input_under_any_name() {
    let folder = Folder::new();
    let install =
        r#"{"install": "board", "wasm": "board.wat", "tags": "board.toml", "candid": "board.did"}"#;
    folder.write("t.jsonl", [install, SCORE].join("\n")).with_canister("store");
    folder.write("none.toml", "version = 2");
    let in_trace = ["t.jsonl", "board.wat", "board.toml", "board.did"];
    let commands: [(&[&str], &[&str]); 4] = [
        (&["run", "t.jsonl", "--save-cache"], &in_trace),
        (&["explain", "t.jsonl", "--html"], &in_trace),
        (&["explain", "store.wasm", "--html"], &["store.wasm"]),
        (&["tags", "embed", "none.toml", "store.wasm", "--output"], &["none.toml", "store.wasm"]),
    ];
    for (command, inputs) in commands {
        for input in inputs {
            let before = fs::read(folder.path(input)).unwrap();
            std::os::unix::fs::symlink(input, folder.path("soft")).unwrap();
            fs::hard_link(folder.path(input), folder.path("hard")).unwrap();

            for name in [input, folder.path(input).to_str().unwrap(), "./soft", "hard"] {
                let ended = folder.replica(&[command, &[name]].concat());

                assert_eq!(ended.exits(2).reports("name another file").stdout, "");
                assert!(fs::read(folder.path(input)).unwrap() == before, "{command:?} {name}");
            }
            ["soft", "hard"].iter().for_each(|link| fs::remove_file(folder.path(link)).unwrap());
        }
        let ended = folder.replica(&[command, &["absent/out"]].concat());
        assert_eq!(ended.exits(2).reports("cannot write absent/out").stdout, "");
    }
}

#[test]
fn an_output_replaces_an_empty_file_and_an_earlier_output() {
    let folder = Folder::new();
    folder.write("t.jsonl", [INSTALL, SCORE].join("\n")).write("none.toml", "version = 2");
    for command in [
        &["run", "t.jsonl", "--load-cache", "out", "--save-cache", "out"][..],
        &["explain", "t.jsonl", "--html", "out"],
        &["tags", "embed", "none.toml", "board.wat", "--output", "out"],
    ] {
        folder.write("out", "").replica(command).exits(0);
        folder.replica(command).exits(0);

        assert!(!fs::read(folder.path("out")).unwrap().is_empty());
    }
    folder.replica(&["explain", "t.jsonl", "--html", "/dev/stdout"]).exits(0).prints("</html>");
}

#[test]
fn the_demo_writes_over_its_own_files_alone() {
    let folder = Folder::empty();
    let demo =
        |seed| folder.replica(&["demo", "--blocks", "1", "--seed", seed, "--write-trace", "."]);
    for name in ["demo.jsonl", "demo-event.wasm.gz"] {
        folder.write(name, "mine");

        demo("1").exits(2).reports(name);

        assert_eq!(folder.read(name), "mine");
        fs::remove_file(folder.path(name)).unwrap();
    }
    demo("1").exits(0);
    demo("2").exits(0);
    assert!(folder.read("demo.jsonl").contains("--seed 2"));
}

#[test]
fn what_is_no_trace_is_called_what_it_is() {
    let folder = Folder::new();
    let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    std::io::Write::write_all(&mut packed, INSTALL.as_bytes()).unwrap();
    folder
        .write("trace.gz", packed.finish().unwrap())
        .write("picture", b"\x89PNG\0\0")
        .write("icp.yaml", "");

    for command in ["run", "explain", "tags"] {
        folder.replica(&[command, "trace.gz"]).exits(2).reports("compressed with gzip");
        folder.replica(&[command, "picture"]).exits(2).reports("a binary file");
    }
    folder.replica(&["explain", "."]).exits(2).reports("a project's folder");
    folder.replica(&["run", "."]).exits(2).reports("a folder, not a trace");
    folder.replica(&["serve", "--log", "debug"]).exits(2).reports("use --log-level");
    folder
        .replica(&["tags", "get", "--canister", "notes"])
        .exits(2)
        .reports("by its id, not by a name");
}
