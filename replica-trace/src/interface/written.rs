//! Candid values as people write them, with the types that the text gives them.

use std::ops::Range;

use anyhow::{Result, ensure};
use candid::types::value::IDLField;
use candid::types::{Field, Type, TypeInner};
use candid::{IDLArgs, IDLValue, Principal, TypeEnv};
use candid_parser::grammar::{ArgsParser, TypParser};
use candid_parser::token::{LexicalError, Token, Tokenizer};
use host_runtime::parse_candid;

/// A token between its offsets in the text.
type Spanned = (usize, Token, usize);

/// Starts the number that stands for an annotated value in an outline. No written number does.
const ANNOTATED: char = '#';

#[derive(Clone)]
pub struct Written {
    pub values: IDLArgs,
    /// For when there is no signature: each type as it is written, or else as its value suggests.
    pub(super) types: Vec<Type>,
}

/// Parses `(1, "two")`. `principal "@name"` is what `resolve` gives for the name.
pub fn parse_values(text: &str, resolve: impl Fn(&str) -> Result<Principal>) -> Result<Written> {
    ensure!(
        text.trim_start().starts_with(['(', '/']),
        "Candid values go in parentheses, as in `(42)` or `(\"text\")`"
    );
    parse_candid(text, |text| {
        let mut tokens = tokenize(text, resolve).map_err(located)?;
        let (outline, annotations) = outline(&mut tokens);
        let values = ArgsParser::new().parse(None, tokens.iter().cloned().map(Ok))?;
        // The parser applies an annotation and then forgets it, so each is parsed once more.
        let annotation = |index: usize| {
            let tokens = tokens[annotations[index].clone()].iter().cloned().map(Ok);
            let written = TypParser::new().parse(None, tokens)?;
            candid_parser::typing::ast_to_type(&TypeEnv::new(), &written)
        };
        let outline =
            ArgsParser::new().parse(None, outline.into_iter().map(|it| Ok((0, it, 0))))?;
        let types = outline.args.iter().map(|value| type_of(value, &annotation));
        Ok(Written { values, types: types.collect::<Result<_, _>>()? })
    })
    .map_err(anyhow::Error::msg)
}

/// Has the parser report the error, since that gives it its place in the text.
fn located(error: LexicalError) -> candid_parser::Error {
    ArgsParser::new().parse(None, [Err(error)]).expect_err("its only token is an error").into()
}

/// Resolves names, and puts together the floats that the tokenizer splits at an underscore.
fn tokenize(
    text: &str,
    resolve: impl Fn(&str) -> Result<Principal>,
) -> Result<Vec<Spanned>, LexicalError> {
    let mut tokens = Vec::<Spanned>::new();
    for token in Tokenizer::new(text) {
        let (start, mut token, mut end) = token?;
        match (tokens.last(), &mut token) {
            (Some((.., taken)), _) if end <= *taken => continue,
            (Some((_, Token::Principal | Token::Service | Token::Func, _)), Token::Text(id)) => {
                // An escape can have left the text invalid as UTF-8.
                let written = String::from_utf8_lossy(id.as_bytes()).trim().to_owned();
                let failed = |cause| LexicalError { err: format!("{cause:#}"), span: start..end };
                *id = match written.strip_prefix('@') {
                    Some(name) => resolve(name).map_err(failed)?.to_text(),
                    None => written,
                };
            }
            (_, Token::Decimal(_) | Token::Float(_)) => {
                let number = number_at(&text[start..]);
                if number.contains('_') && number.contains(['.', 'e', 'E']) {
                    token = Token::Float(number.replace('_', ""));
                }
                end = end.max(start + number.len());
            }
            _ => {}
        }
        tokens.push((start, token, end));
    }
    Ok(tokens)
}

fn number_at(text: &str) -> &str {
    let digits = |from: usize| {
        text.len() - text[from..].trim_start_matches(|c: char| c.is_ascii_digit() || c == '_').len()
    };
    let mut end = digits(0);
    if text[end..].starts_with('.') {
        end = digits(end + 1);
    }
    match text.as_bytes()[end..] {
        [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] => &text[..digits(end + 2)],
        [b'e' | b'E', b'0'..=b'9', ..] => &text[..digits(end + 1)],
        _ => &text[..end],
    }
}

/// The tokens with a numbered mark for each `value : type`, and where each of those types is.
///
/// It also turns `inf` and `NaN` into floats, since only here is it known which words are values.
fn outline(tokens: &mut [Spanned]) -> (Vec<Token>, Vec<Range<usize>>) {
    let (mut outline, mut annotations) = (Vec::new(), Vec::new());
    // Where the current value starts in the outline, and where those around it do.
    let (mut start, mut outer_starts) = (0, Vec::new());
    let mut at = 0;
    while at < tokens.len() {
        if let Token::Id(word) = &tokens[at].1
            && ["inf", "nan"].contains(&&*word.to_lowercase())
            && !is_label(&outline, tokens.get(at + 1))
        {
            tokens[at].1 = Token::Float(word.clone());
        }
        outline.push(tokens[at].1.clone());
        at += 1;
        match tokens[at - 1].1 {
            Token::LParen | Token::LBrace => {
                outer_starts.push(std::mem::replace(&mut start, outline.len()));
            }
            Token::RParen | Token::RBrace => start = outer_starts.pop().unwrap_or(0),
            Token::Comma | Token::Semi | Token::Equals => start = outline.len(),
            Token::Colon => {
                outline.truncate(start);
                outline.push(Token::Decimal(format!("{ANNOTATED}{}", annotations.len())));
                let length = type_length(&tokens[at..]);
                annotations.push(at..at + length);
                at += length;
            }
            _ => {}
        }
    }
    (outline, annotations)
}

fn is_label(before: &[Token], next: Option<&Spanned>) -> bool {
    matches!(before, [.., Token::Variant, Token::LBrace] | [.., Token::Dot])
        || matches!(next, Some((_, Token::Equals, _)))
}

fn type_length(tokens: &[Spanned]) -> usize {
    let mut depth = 0;
    for (length, (_, token, _)) in tokens.iter().enumerate() {
        match token {
            Token::RParen | Token::RBrace | Token::Comma | Token::Semi if depth == 0 => {
                return length;
            }
            Token::RParen | Token::RBrace => depth -= 1,
            Token::LParen | Token::LBrace => depth += 1,
            _ => {}
        }
    }
    tokens.len()
}

/// A vector has the type of its first element.
fn type_of(
    outline: &IDLValue,
    annotation: &impl Fn(usize) -> candid_parser::Result<Type>,
) -> candid_parser::Result<Type> {
    let field = |field: &IDLField| {
        type_of(&field.val, annotation).map(|ty| Field { id: field.id.clone().into(), ty })
    };
    let ty = match outline {
        IDLValue::Number(mark) => match mark.strip_prefix(ANNOTATED).map(str::parse) {
            Some(Ok(index)) => return annotation(index),
            _ => TypeInner::Int,
        },
        IDLValue::Opt(value) => TypeInner::Opt(type_of(value, annotation)?),
        IDLValue::Vec(items) if !items.is_empty() => {
            TypeInner::Vec(type_of(&items[0], annotation)?)
        }
        IDLValue::Record(all) => {
            TypeInner::Record(all.iter().map(field).collect::<Result<_, _>>()?)
        }
        IDLValue::Variant(case) => TypeInner::Variant(vec![field(&case.0)?]),
        _ => return Ok(outline.value_ty()),
    };
    Ok(ty.into())
}

/// The first number that has no type and is part of an optional value.
pub fn untyped_optional_number(value: &IDLValue, is_optional: bool) -> Option<&str> {
    let within = |value| untyped_optional_number(value, is_optional);
    match value {
        IDLValue::Number(digits) if is_optional => Some(digits),
        IDLValue::Opt(value) => untyped_optional_number(value, true),
        IDLValue::Vec(items) => items.iter().find_map(within),
        IDLValue::Record(fields) => fields.iter().map(|field| &field.val).find_map(within),
        IDLValue::Variant(case) => within(&case.0.val),
        _ => None,
    }
}
