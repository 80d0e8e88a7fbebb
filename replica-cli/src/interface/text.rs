//! Parses Candid text, within bounds that its parser does not keep.

use anyhow::{Result, anyhow, ensure};
use candid::{IDLArgs, Principal};
use candid_parser::token::{Token, Tokenizer};

/// Values and types are checked, encoded and dropped by recursion.
const MAX_DEPTH: usize = 100;
/// The tokenizer skips comments by recursion.
const MAX_COMMENTS: usize = 10_000;
/// Converting digits takes quadratic time.
const MAX_DIGITS: usize = 10_000;
/// So does checking definitions.
const MAX_TYPES: usize = 5_000;

/// Parses `(1, "two")`. `principal "@name"` is what `resolve` gives for the name.
pub fn parse_values(text: &str, resolve: impl Fn(&str) -> Principal) -> Result<IDLArgs> {
    ensure!(
        text.trim_start().starts_with(['(', '/']),
        "Candid values go in parentheses, as in `(42)` or `(\"text\")`"
    );
    parse(text, |text| candid_parser::parse_idl_args(&with_names_resolved(text, resolve)))
}

pub fn parse<T>(text: &str, parser: impl FnOnce(&str) -> candid_parser::Result<T>) -> Result<T> {
    check_bounds(text)?;
    parser(text).map_err(|error| {
        let report = error.report();
        let Some(label) = report.labels.first() else { return anyhow!("{}", report.message) };
        let before = &text[..text.floor_char_boundary(label.range.start)];
        let place = match text.trim_end().contains('\n') {
            true => format!(" on line {}", before.matches('\n').count() + 1),
            false => format!(" at character {}", before.chars().count() + 1),
        };
        anyhow!("invalid Candid{place}: {}", label.message)
    })
}

fn check_bounds(text: &str) -> Result<()> {
    let starts_comment = |line: &&str| line.trim_start().starts_with("//");
    let comments = text.lines().filter(starts_comment).count() + text.matches("/*").count();
    ensure!(comments <= MAX_COMMENTS, "the Candid text has more than {MAX_COMMENTS} comments");

    let (mut outer, mut depth, mut types) = (Vec::new(), 0, 0);
    for (start, token, end) in Tokenizer::new(text).map_while(Result::ok) {
        match token {
            Token::LParen | Token::LBrace => {
                outer.push(depth);
                depth += 1;
            }
            Token::RParen | Token::RBrace => depth = outer.pop().unwrap_or(0),
            Token::Opt | Token::Vec => depth += 1,
            Token::Type => types += 1,
            Token::Semi | Token::Comma => depth = outer.last().map_or(0, |outer| outer + 1),
            Token::Decimal(_) | Token::Hex(_) => {
                ensure!(end - start <= MAX_DIGITS, "a number has more than {MAX_DIGITS} digits");
                // The parser panics on this spelling.
                ensure!(!text[start..].starts_with("0X"), "write `0x` in lower case");
            }
            _ => {}
        }
        ensure!(types <= MAX_TYPES, "the Candid text defines more than {MAX_TYPES} types");
        ensure!(depth <= MAX_DEPTH, "the Candid text is nested more than {MAX_DEPTH} deep");
    }
    Ok(())
}

/// Goes by tokens, so that the same words inside a text value stay as they are.
fn with_names_resolved(text: &str, resolve: impl Fn(&str) -> Principal) -> String {
    let (mut resolved, mut copied, mut wants_id) = (String::new(), 0, false);
    for (start, token, end) in Tokenizer::new(text).map_while(Result::ok) {
        if wants_id
            && let Token::Text(id) = &token
            && let [b'@', name @ ..] = id.as_bytes()
        {
            let id = resolve(&String::from_utf8_lossy(name));
            resolved += &format!("{}\"{id}\"", &text[copied..start]);
            copied = end;
        }
        wants_id = matches!(token, Token::Principal | Token::Service | Token::Func);
    }
    resolved + &text[copied..]
}
