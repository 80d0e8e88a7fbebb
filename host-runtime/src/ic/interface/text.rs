//! Parses Candid text, within bounds that its parser does not keep.

use candid_parser::token::{Token, Tokenizer};

/// Values and types are checked, encoded and dropped by recursion.
const MAX_DEPTH: usize = 100;
/// Converting digits takes quadratic time.
const MAX_DIGITS: usize = 10_000;
/// So does checking definitions.
const MAX_TYPES: usize = 5_000;

/// Calls `parser` if the text is within the bounds, and says where its error is.
pub fn parse_candid<T>(
    text: &str,
    parser: impl FnOnce(&str) -> candid_parser::Result<T>,
) -> Result<T, String> {
    let bare = without_comments(text)?;
    check_bounds(&bare)?;
    parser(&bare).map_err(|error| {
        let report = error.report();
        let Some(label) = report.labels.first() else { return report.message };
        let (before, rest) = text.split_at(text.floor_char_boundary(label.range.start));
        let place = match text.trim_end().contains('\n') {
            true => format!(" on line {}", before.matches('\n').count() + 1),
            false => format!(" at character {}", before.chars().count() + 1),
        };
        // It may be invisible, or look like one that is allowed.
        let foreign = rest.chars().next().filter(|c| !c.is_ascii());
        let code = foreign.map(|c| format!(" (U+{:04X})", u32::from(c))).unwrap_or_default();
        format!("invalid Candid{place}: {}{code}", label.message)
    })
}

/// The text with a space for each byte of a comment. The tokenizer skips comments by recursion.
fn without_comments(text: &str) -> Result<String, String> {
    let (mut bare, mut rest) = (String::with_capacity(text.len()), text);
    while let Some(start) = rest.find(['"', '/']) {
        let (before, from) = rest.split_at(start);
        let (length, is_comment) = match from.as_bytes() {
            [b'/', b'/', ..] => (from.find('\n').unwrap_or(from.len()), true),
            [b'/', b'*', ..] => (block_comment_length(from.as_bytes())?, true),
            [b'"', ..] => (string_length(from.as_bytes()), false),
            _ => (1, false),
        };
        bare += before;
        match is_comment {
            true => bare.extend(std::iter::repeat_n(' ', length)),
            false => bare += &from[..length],
        }
        rest = &from[length..];
    }
    Ok(bare + rest)
}

fn block_comment_length(text: &[u8]) -> Result<usize, String> {
    let (mut length, mut depth) = (2, 1);
    while depth > 0 {
        (length, depth) = match text[length..] {
            [b'/', b'*', ..] => (length + 2, depth + 1),
            [b'*', b'/', ..] => (length + 2, depth - 1),
            [_, ..] => (length + 1, depth),
            [] => return Err("invalid Candid: a `/*` comment has no `*/`".to_owned()),
        };
    }
    Ok(length)
}

/// With its quotes, or all of `text` if it does not end.
fn string_length(text: &[u8]) -> usize {
    let mut length = 1;
    loop {
        match text.get(length) {
            Some(b'"') => return length + 1,
            Some(b'\\') => length += 2,
            Some(_) => length += 1,
            None => return text.len(),
        }
    }
}

fn check_bounds(text: &str) -> Result<(), String> {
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
            Token::Decimal(_) | Token::Hex(_) if end - start > MAX_DIGITS => {
                return Err(format!("a number has more than {MAX_DIGITS} digits"));
            }
            // The parser panics on this spelling.
            Token::Decimal(_) | Token::Hex(_) if text[start..].starts_with("0X") => {
                return Err("write `0x` in lower case".to_owned());
            }
            _ => {}
        }
        if types > MAX_TYPES {
            return Err(format!("the Candid text defines more than {MAX_TYPES} types"));
        }
        if depth > MAX_DEPTH {
            return Err(format!("the Candid text is nested more than {MAX_DEPTH} deep"));
        }
    }
    Ok(())
}
