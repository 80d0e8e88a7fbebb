use serde_json::json;

use crate::folder::{Folder, INSTALL};

#[test]
fn a_bad_step_is_reported_with_its_file_line_and_cause() {
    let cases = [
        (
            r#"{"query": "board", "metod": "score"}"#,
            "unknown field `metod`; did you mean `method`?",
        ),
        (r#"{"qeury": "board", "method": "score"}"#, "unknown step `qeury`; did you mean `query`?"),
        (
            r#"{"query": "bord", "method": "score"}"#,
            "no canister is named `bord`; did you mean `board`?",
        ),
        (r#"{"stop": "board", "expect": "()"}"#, "unknown field `expect`; `stop` takes no other"),
        (r#"{"query": "board"}"#, "`query` needs the field `method`"),
        (r#"{"query": "board", "method": 1}"#, "`method`: invalid type"),
        (r#"{"query": "board", "method": "a", "method": "b"}"#, "`method` is given twice"),
        (r#"{"stop": "board", "start": "board"}"#, "`stop` and `start` need a line each"),
        (
            r#"{"query": "board", "method": "a", "arg": "()", "arg_hex": ""}"#,
            "give only one of `arg`, `arg_hex`",
        ),
        (r#"{"query": "board", "method": "a", "arg_hex": "abc"}"#, "`arg_hex`: not hexadecimal"),
        (
            r#"{"query": "board", "method": "a", "expect_cache": "hot"}"#,
            "`expect_cache`: unknown variant `hot`",
        ),
        (r#"{"advance": "5"}"#, "`advance`: not a duration"),
        (r#"{"advance": "1000years"}"#, "the time would pass"),
        (r#"{"cycles": "board", "add": 1.5}"#, "`add`: 1.5 is not a whole number"),
        (r#"{"remove": "board", "caller": "bob"}"#, "name a canister and a `method`"),
        (r#"{"install": "b", "wasm": "absent.wasm"}"#, "cannot read absent.wasm"),
        (r#"{"install": "b", "wasm": "."}"#, "cannot read .: it is not a regular file"),
        (r#"{"install": "b", "wasm": "board.did"}"#, "board.did: invalid module"),
        (
            r#"{"install": "b", "wasm": "board.wat", "tags": "board.did"}"#,
            "board.did: invalid tags: line 1",
        ),
        (
            r#"{"install": "b", "wasm": "board.wat", "candid": "board.toml"}"#,
            "board.toml: invalid Candid on line 1",
        ),
        (INSTALL, "`board` is installed already"),
        ("{}", "no step"),
        (r#"{"cycles": "board", "add": 1e20}"#, "`add`: 1e+20 is not a whole number in range"),
        ("[1]", "a step is one JSON object"),
        (r#"{"advance": "1s"} {"advance": "1s"}"#, "a step is one JSON object"),
        ("# old Macs\r{\"advance\": \"1s\"}", "lines end in a carriage return alone"),
    ];
    let folder = Folder::new();

    for (step, cause) in cases {
        folder
            .run(&[INSTALL, step], &[])
            .exits(2)
            .reports(&format!("error: trace.jsonl:2: {cause}"));
    }
}

#[test]
fn a_file_that_is_no_trace_is_told_apart() {
    let utf16: Vec<_> = "\u{feff}{}".encode_utf16().flat_map(u16::to_le_bytes).collect();
    let folder = Folder::empty();

    for (bytes, cause) in
        [(&*utf16, "UTF-16"), (b"# caf\xe9", "not UTF-8"), (b"\0asm\x01\0\0\0", "a Wasm module")]
    {
        folder
            .write("file", bytes)
            .replica(&["run", "file"])
            .exits(2)
            .reports("file:1:")
            .reports(cause);
    }
    folder.replica(&["run", "absent"]).exits(2).reports("cannot read absent");
}

#[test]
fn a_line_and_a_file_have_limits() {
    let (folder, too_much) = (Folder::new(), " ".repeat((16 << 20) + 1));
    let from_file = r#"{"query": "board", "method": "echo", "arg_file": "large.txt"}"#;

    folder.run(&[&too_much], &[]).exits(2).reports("trace.jsonl:1: the line is longer than 16 MiB");
    folder
        .write("large.txt", too_much)
        .run(&[INSTALL, from_file], &[])
        .exits(2)
        .reports("larger than 16 MiB");
}

#[test]
fn candid_text_that_would_break_its_parser_is_refused() {
    let cases = [
        (format!("({}1)", "opt ".repeat(100_000)), "nested more than 100 deep"),
        (format!("({}", "record {".repeat(100_000)), "nested more than 100 deep"),
        ("(/* /* */)".to_owned(), "comment has no `*/`"),
        (format!("({})", "9".repeat(100_000)), "digits"),
        (format!("({})", "type ".repeat(100_000)), "more than 5000 types"),
        ("(0XFF)".to_owned(), "lower case"),
        ("(1,, 2)".to_owned(), "invalid Candid at character 4"),
        ("(1,\u{a0}2)".to_owned(), "(U+00A0)"),
        ("42".to_owned(), "parentheses"),
        (r#"("\ff")"#.to_owned(), "`arg`"),
    ];
    let folder = Folder::new();

    for (arg, cause) in cases {
        let step = json!({"query": "board", "method": "echo", "arg": arg}).to_string();
        folder.run(&[INSTALL, &step], &[]).exits(2).reports("trace.jsonl:2:").reports(cause);
    }
}

#[test]
fn any_number_of_comments_is_skipped_and_a_text_may_look_like_one() {
    let arg = format!(r#"({} "\" /* //" /* " /* é */ */)"#, "/**/ // \"\n".repeat(100_000));
    let bytes = hex::encode(b"DIDL\0\x01\x71\x07\" /* //");
    let step = json!({"query": "board", "method": "echo", "arg": arg, "expect_hex": bytes});

    Folder::new().run(&[INSTALL, &step.to_string()], &[]).exits(0);
}

#[test]
fn short_values_that_a_wide_type_would_blow_up_are_refused() {
    let fields = "opt nat8;".repeat(10_000);
    let did = format!("service : {{ echo : (vec record {{ {fields} }}) -> () query }}");
    let arg = format!("(vec {{ {} }})", "record {};".repeat(10_000));
    let install = r#"{"install": "board", "wasm": "board.wat", "candid": "wide.did"}"#;
    let step = json!({"query": "board", "method": "echo", "arg": arg}).to_string();

    Folder::new()
        .write("wide.did", did)
        .run(&[install, &step], &[])
        .exits(2)
        .reports("10,000,000 parts");
}

#[test]
fn a_bad_flag_says_what_would_do() {
    let folder = Folder::empty();

    folder.run(&[], &["--capacity", "lots"]).exits(2).reports("64MiB");
    folder.run(&[], &["--tracking", "ful"]).exits(2).reports("full");
    folder.explain(&[], &["--min-hit-ratio", "90"]).exits(2).reports("from 0 to 1");
    folder.explain(&[], &["--arg", "()"]).exits(2).reports("this is a trace");
}
