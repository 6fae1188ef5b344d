//! A program's stored form: one string, so that no tool can reorder it or round its numbers.
//!
//! After the version come words in prefix order, separated by single spaces:
//! `v1 add $input_tokens mul $output_tokens #6u`.
//!
//! | Word | Meaning |
//! |---|---|
//! | `name`, `name/3` | An operation, with the number of operands if that is not its least |
//! | `$name`, `$header:name`, `$body:pointer` | An input |
//! | `@0` | A macro's variable, counted from the innermost |
//! | `~pattern` | `matches`, with one operand |
//! | `'text` | A string |
//! | `#1`, `#1u`, `#1.5d`, `#6869x`, `#true`, `#null`, `#int` | An int, uint, double, bytes, bool, null or type |
//!
//! In text, `%`, the space and ASCII's control characters are written `%XX`.

use std::fmt;
use std::str::Split;

use crate::node::{Node, Op};
use crate::{Input, Kind, Pattern, Value};

pub(crate) const VERSION: &str = "v1";
/// How deeply operations may nest. This bounds every recursion over a program.
const MAX_DEPTH: usize = 128;
const MAX_BYTES: usize = 256 * 1024;

/// Why text is not a program that this version can run.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ProgramError(String);

impl fmt::Display for ProgramError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "invalid program: {}", self.0)
    }
}

impl std::error::Error for ProgramError {}

fn refuse(cause: &str, word: &str) -> ProgramError {
    let word: String = word.chars().take(40).filter(|c| !c.is_control()).collect();
    ProgramError(format!("{cause} `{word}`"))
}

/// Reads and validates a stored program, and lists its inputs in order of first use.
pub(crate) fn read(text: &str) -> Result<(Node, Vec<Input>), ProgramError> {
    if text.len() > MAX_BYTES {
        return Err(ProgramError(format!("longer than {MAX_BYTES} bytes")));
    }
    let mut words = text.split(' ');
    match words.next().unwrap_or_default() {
        VERSION => {}
        other => return Err(refuse("unknown format version", other)),
    }
    let mut reader = Reader {
        words,
        inputs: Vec::new(),
    };
    let root = reader.node(0, 0)?;
    match reader.words.next() {
        None => Ok((root, reader.inputs)),
        Some(word) => Err(refuse("text after the end:", word)),
    }
}

struct Reader<'a> {
    words: Split<'a, char>,
    inputs: Vec<Input>,
}

impl Reader<'_> {
    fn node(&mut self, depth: usize, locals: usize) -> Result<Node, ProgramError> {
        if depth >= MAX_DEPTH {
            return Err(ProgramError(format!("nested more than {MAX_DEPTH} deep")));
        }
        let Some(word) = self.words.next() else {
            return Err(ProgramError("an operand is missing".into()));
        };
        let text = |escaped| unescape(escaped).ok_or_else(|| refuse("bad escape in", word));
        match word.split_at_checked(1) {
            Some(("'", rest)) => Ok(Node::Constant(text(rest)?.as_str().into())),
            Some(("#", rest)) => constant(rest)
                .map(Node::Constant)
                .ok_or_else(|| refuse("bad constant", word)),
            Some(("@", rest)) => match rest.parse() {
                Ok(index) if index < locals => Ok(Node::Local(index)),
                _ => Err(refuse("unbound variable", word)),
            },
            Some(("$", rest)) => {
                let input = match rest.split_once(':') {
                    Some(("header", name)) => Input::Header(text(name)?),
                    Some(("body", pointer)) => Input::Body(text(pointer)?),
                    _ => Input::named(rest).ok_or_else(|| refuse("unknown input", word))?,
                };
                if !self.inputs.contains(&input) {
                    self.inputs.push(input.clone());
                }
                Ok(Node::Input(input))
            }
            Some(("~", rest)) => {
                let pattern = Pattern::anywhere(&text(rest)?)
                    .map_err(|error| ProgramError(error.to_string()))?;
                Ok(Node::Matches(
                    pattern,
                    Box::new(self.node(depth + 1, locals)?),
                ))
            }
            _ => self.call(word, depth, locals),
        }
    }

    fn call(&mut self, word: &str, depth: usize, locals: usize) -> Result<Node, ProgramError> {
        let (name, count) = match word.split_once('/') {
            Some((name, count)) => (name, Some(count)),
            None => (word, None),
        };
        let op = Op::named(name).ok_or_else(|| refuse("unknown operation", word))?;
        let count = count
            .map_or(Some(*op.arity().start()), |count| count.parse().ok())
            .filter(|count| op.arity().contains(count) && (op != Op::Map || count % 2 == 0))
            .ok_or_else(|| refuse("wrong number of operands in", word))?;
        let mut operands = Vec::new();
        for position in 0..count {
            let bound = usize::from(op.is_macro() && position > 0);
            operands.push(self.node(depth + 1, locals + bound)?);
        }
        Ok(Node::Call(op, operands))
    }
}

fn constant(word: &str) -> Option<Value> {
    if let Some(kind) = Kind::named(word) {
        return Some(Value::Type(kind));
    }
    match (word, word.split_at_checked(word.len().checked_sub(1)?)?) {
        ("null", _) => Some(Value::Null),
        ("true" | "false", _) => Some(Value::Bool(word == "true")),
        (_, (digits, "u")) => digits.parse().ok().map(Value::Uint),
        (_, (digits, "d")) => digits.parse().ok().map(Value::Double),
        (_, (digits, "x")) => {
            let bytes: Option<Vec<u8>> = digits.as_bytes().chunks(2).map(hex_byte).collect();
            Some(Value::Bytes(bytes?.into()))
        }
        _ => word.parse().ok().map(Value::Int),
    }
}

fn hex_byte(digits: &[u8]) -> Option<u8> {
    let [high, low] = *digits else { return None };
    u8::try_from(char::from(high).to_digit(16)? * 16 + char::from(low).to_digit(16)?).ok()
}

fn unescape(escaped: &str) -> Option<String> {
    let mut parts = escaped.split('%');
    let mut text = String::from(parts.next()?);
    for part in parts {
        let (digits, rest) = part.split_at_checked(2)?;
        text.push(hex_byte(digits.as_bytes()).filter(u8::is_ascii)?.into());
        text.push_str(rest);
    }
    Some(text)
}
