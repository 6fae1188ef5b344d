//! Reads protobuf's text format without a schema, as far as the conformance files use it.

use std::iter::Peekable;
use std::str::Bytes;

/// A message has `fields`; a scalar has `bytes`.
#[derive(Default)]
pub struct Field {
    pub bytes: Vec<u8>,
    pub fields: Vec<(String, Field)>,
}

type Input<'a> = Peekable<Bytes<'a>>;

impl Field {
    pub fn read(text: &str) -> Self {
        message(&mut text.bytes().peekable())
    }

    pub fn all(&self, name: &'static str) -> impl Iterator<Item = &Field> {
        self.fields
            .iter()
            .filter(move |(known, _)| known == name)
            .map(|(_, field)| field)
    }

    pub fn get(&self, name: &'static str) -> Option<&Field> {
        self.all(name).next()
    }

    pub fn text(&self) -> &str {
        str::from_utf8(&self.bytes).unwrap()
    }
}

/// The next byte after spaces, comments and separators.
fn peek(input: &mut Input) -> Option<u8> {
    loop {
        match *input.peek()? {
            b'#' => drop(input.find(|byte| *byte == b'\n')),
            byte if byte.is_ascii_whitespace() || b":,;".contains(&byte) => drop(input.next()),
            byte => return Some(byte),
        }
    }
}

fn word(input: &mut Input) -> Vec<u8> {
    let is_word = |byte: &u8| byte.is_ascii_alphanumeric() || b"_.+-[]/".contains(byte);
    let word: Vec<_> = std::iter::from_fn(|| input.next_if(is_word)).collect();
    assert!(!word.is_empty(), "unexpected {:?}", input.peek());
    word
}

fn message(input: &mut Input) -> Field {
    let mut message = Field::default();
    while peek(input).is_some_and(|byte| byte != b'}') {
        let name = String::from_utf8(word(input)).unwrap();
        let mut field = Field::default();
        match peek(input).unwrap() {
            b'{' => {
                input.next();
                field = self::message(input);
            }
            b'"' | b'\'' => {
                while matches!(peek(input), Some(b'"' | b'\'')) {
                    string(input, &mut field.bytes);
                }
            }
            _ => field.bytes = word(input),
        }
        message.fields.push((name, field));
    }
    input.next();
    message
}

fn number(input: &mut Input, most: usize, radix: u32) -> u32 {
    let digits = std::iter::from_fn(|| input.next_if(|byte| char::from(*byte).is_digit(radix)));
    digits.take(most).fold(0, |sum, digit| {
        sum * radix + char::from(digit).to_digit(radix).unwrap()
    })
}

fn string(input: &mut Input, out: &mut Vec<u8>) {
    let quote = input.next();
    while let Some(byte) = input.next().filter(|byte| Some(*byte) != quote) {
        if byte != b'\\' {
            out.push(byte);
        } else if input.peek().is_some_and(u8::is_ascii_digit) {
            out.push(number(input, 3, 8) as u8);
        } else {
            match input.next().unwrap() {
                b'x' => out.push(number(input, 2, 16) as u8),
                letter @ (b'u' | b'U') => {
                    let code = number(input, if letter == b'u' { 4 } else { 8 }, 16);
                    out.extend(char::from_u32(code).unwrap().to_string().bytes());
                }
                letter => out.push(
                    (7..)
                        .zip(b"abtnvfr")
                        .find(|(_, known)| **known == letter)
                        .map_or(letter, |(code, _)| code),
                ),
            }
        }
    }
}
