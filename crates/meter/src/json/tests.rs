//! The scanner against `serde_json`, wherever the input is cut.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde_json::{Value as Json, json};
#[cfg(target_arch = "wasm32")]
use wasm_bindgen_test::wasm_bindgen_test as test;

use super::pointer::{Picker, Pointer};
use super::text::Text;
use super::{Escapes, Kind, Scanner, Stop, Take, Value, Visitor, starts_with};

/// Rebuilds the document, leaving `null` for what it skips.
#[derive(Default)]
struct Builder {
    skip_below: Option<usize>,
    measures: bool,
    key: String,
    open: Vec<(String, Json)>,
    texts: Vec<Text>,
    root: Option<Json>,
}

impl Visitor for Builder {
    const STRICT: bool = true;
    const MAX_TOKEN: usize = 1 << 16;

    fn key(&mut self, key: &[u8]) {
        self.key = String::from_utf8_lossy(key).into_owned();
    }

    fn begin(&mut self, kind: Kind, _: usize) -> Take {
        let empty = if kind == Kind::Array {
            json!([])
        } else {
            json!({})
        };
        self.open.push((std::mem::take(&mut self.key), empty));
        match self.skip_below {
            Some(depth) if self.open.len() > depth => Take::Skip,
            _ if self.measures => Take::Measure,
            _ => Take::Read,
        }
    }

    fn end(&mut self, value: Value<'_>, _: usize) {
        let (key, container) = self.open.pop().unwrap();
        let is_skipped = self
            .skip_below
            .is_some_and(|depth| self.open.len() >= depth);
        let value = match value {
            Value::Text(text) => {
                self.texts.push(text);
                Json::Null
            }
            Value::Closed => container,
            Value::String(text) => String::from_utf8_lossy(text).into(),
            Value::Word(word) if !is_skipped => serde_json::from_slice(word).unwrap_or_default(),
            Value::Word(_) | Value::Skipped => Json::Null,
        };
        match self.open.last_mut() {
            Some((_, Json::Array(items))) => items.push(value),
            Some((_, parent)) => parent[key] = value,
            None => self.root = Some(value),
        }
    }
}

/// `None` unless the pieces are exactly one document.
fn scan<'a>(pieces: impl IntoIterator<Item = &'a [u8]>, mut builder: Builder) -> Option<Builder> {
    let mut scanner = Scanner::default();
    for piece in pieces.into_iter().chain([&b" "[..]]) {
        let rest = match builder.root.is_some() {
            true => piece,
            false => match scanner.feed(piece, 0, &mut builder) {
                Stop::Hungry => &[],
                Stop::Ended(end) => &piece[end..],
                Stop::Malformed(_) | Stop::TooDeep(_) => return None,
            },
        };
        if !rest.iter().all(|byte| super::is_space(*byte)) {
            return None;
        }
    }
    builder.root.is_some().then_some(builder)
}

fn cuts(text: &[u8]) -> impl Iterator<Item = Vec<&[u8]>> {
    (0..=text.len())
        .map(|at| vec![&text[..at], &text[at..]])
        .chain([text.chunks(1).collect()])
}

fn pruned(value: &Json, depth: usize) -> Json {
    match value {
        _ if depth == 0 => Json::Null,
        Json::Array(items) => items.iter().map(|item| pruned(item, depth - 1)).collect(),
        Json::Object(members) => members
            .iter()
            .map(|(key, item)| (key.clone(), pruned(item, depth - 1)))
            .collect(),
        _ => value.clone(),
    }
}

/// A string as written, rich in escapes and brackets, and long enough to span blocks.
fn string() -> impl Strategy<Value = String> {
    const PIECES: &[&str] = &[
        r"\\",
        r"\\\\\\",
        r#"\""#,
        r"\n",
        r"\/",
        r"\u0041",
        r"\u0022",
        r"\u005c",
        r"\u4e2d",
        r"\ud83d\ude00",
        "u",
        "0",
        " ",
        "{",
        "]",
        "}",
        "[",
        ",",
        ":",
        "é",
        "中",
        "😀",
        "a",
        "some more letters",
    ];
    let pieces = |most| prop::collection::vec(prop::sample::select(PIECES), 0..most);
    prop_oneof![4 => pieces(4), 1 => pieces(70)]
        .prop_map(|pieces| format!("\"{}\"", pieces.concat()))
}

fn document() -> impl Strategy<Value = String> {
    let space = || prop::sample::select(&["", "", " ", "\r\n\t"][..]);
    let word = prop::sample::select(
        &[
            "null",
            "true",
            "false",
            "0",
            "-0.5",
            "123456789",
            "1E+2",
            "25e-1",
        ][..],
    );
    let key = || {
        prop_oneof![
            Just("\"a\"".to_owned()),
            Just(r#""\u0062""#.to_owned()),
            string()
        ]
    };
    prop_oneof![word.prop_map(str::to_owned), string()].prop_recursive(4, 16, 4, move |inner| {
        let item = (space(), inner, space())
            .prop_map(|(before, item, after)| format!("{before}{item}{after}"));
        let member = (space(), key(), space(), item.clone())
            .prop_map(|(a, key, b, item)| format!("{a}{key}{b}:{item}"));
        prop_oneof![
            prop::collection::vec(item, 0..4).prop_map(|items| format!("[{}]", items.join(","))),
            prop::collection::vec(member, 0..4)
                .prop_map(|members| format!("{{{}}}", members.join(","))),
        ]
    })
}

proptest! {
    #![proptest_config(Config { cases: 128, rng_seed: RngSeed::Fixed(2), failure_persistence: None, ..Config::default() })]

    #[test]
    fn reads_what_serde_json_reads(text in document()) {
        let expected: Json = serde_json::from_str(&text).unwrap();
        for pieces in cuts(text.as_bytes()) {
            prop_assert_eq!(scan(pieces, Builder::default()).unwrap().root.unwrap(), expected.clone());
        }
    }

    #[test]
    fn skipping_finds_the_same_ends(text in document(), depth in 0..3usize) {
        let expected = pruned(&serde_json::from_str(&text).unwrap(), depth);
        for pieces in cuts(text.as_bytes()) {
            let builder = Builder { skip_below: Some(depth), ..Builder::default() };
            prop_assert_eq!(scan(pieces, builder).unwrap().root.unwrap(), expected.clone());
        }
    }

    #[test]
    fn text_weighs_the_same_in_blocks_as_byte_by_byte(text in document()) {
        let measure = |pieces| scan(pieces, Builder { measures: true, ..Builder::default() }).unwrap().texts;
        let expected = measure(text.as_bytes().chunks(1).collect());
        for pieces in cuts(text.as_bytes()) {
            prop_assert_eq!(measure(pieces), expected.clone());
        }
    }

    #[test]
    fn a_long_text_weighs_the_same_in_blocks_as_byte_by_byte(
        parts in prop::collection::vec((0..150_usize, prop::sample::select(&[" ", "\\\"", "\\\\", "\\\\u", "\\u4e2d", "\\u0041", "\\n", "é", "u"][..])), 0..12),
    ) {
        let inside: String = parts.iter().map(|(letters, part)| "a".repeat(*letters) + part).collect();
        let text = format!("[\" {inside}\"{}]", " ".repeat(70));
        let measure = |pieces| scan(pieces, Builder { measures: true, ..Builder::default() }).unwrap().texts;
        let expected = measure(text.as_bytes().chunks(1).collect());
        for pieces in cuts(text.as_bytes()).step_by(7) {
            prop_assert_eq!(measure(pieces), expected.clone());
        }
    }

    #[test]
    fn pointers_find_what_serde_json_finds(text in document()) {
        let texts = ["", "/a", "/b", "/0", "/01", "/1/a", "/a/0", "/a/b", "/0/1"].map(str::to_owned);
        let (expected, pointers): (Json, _) = (serde_json::from_str(&text).unwrap(), Pointer::parse_all(&texts));
        for pieces in cuts(format!("{text} ").as_bytes()).step_by(3) {
            let mut picker = Picker::new(&pointers).unwrap();
            pieces.iter().for_each(|piece| picker.feed(piece));
            for (pointer, hit) in texts.iter().zip(picker.hits()).filter(|(_, hit)| !hit.is_ambiguous) {
                let found: Option<Json> = hit.value().map(|raw| serde_json::from_slice(raw).unwrap());
                prop_assert_eq!(found.as_ref(), expected.pointer(pointer), "{}", pointer);
            }
        }
    }
}

proptest! {
    #![proptest_config(Config { cases: 20_000, rng_seed: RngSeed::Fixed(3), failure_persistence: None, ..Config::default() })]

    #[test]
    fn accepts_the_structure_that_serde_json_accepts(
        tokens in prop::collection::vec(prop::sample::select(&[
            "{", "}", "[", "]", "[", "]", ",", ":", "\"k\"", "\"k\":", "1", "0", "-", ".", "e", "+", " ", "null", "nul", "NaN", "'", "/", "\u{c}",
        ][..]), 0..7),
    ) {
        let text = tokens.concat();
        let is_valid = serde_json::from_str::<serde::de::IgnoredAny>(&text).is_ok();
        for pieces in [vec![text.as_bytes()], text.as_bytes().chunks(1).collect()] {
            prop_assert_eq!(scan(pieces, Builder::default()).is_some(), is_valid, "{}", text);
        }
    }

    #[test]
    fn a_short_text_weighs_as_any_other(
        bytes in prop::collection::vec(prop::sample::select(&b"\"\\\n\r aaaaaZ7.u\xc3\xa9\xe4\xf0"[..]), 14..20),
    ) {
        let mut text = Text::default();
        let end = Escapes::default().measure(&bytes, 0, &mut text);
        let is_plain = |end: &usize| !bytes.iter().take(*end).any(|byte| b"\\\n\r".contains(byte));
        let is_short = bytes.len() >= 16 && end.filter(is_plain).is_some_and(|end| end < 16);
        prop_assert_eq!(Text::short(&bytes), is_short.then_some(text));
    }

    #[test]
    fn a_start_is_found_as_the_standard_library_finds_it(length in 0..70_usize, start in 0..70_usize, flipped in 0..90_usize) {
        let bytes: Vec<_> = (0..length).map(|at| u8::from(at == flipped)).collect();
        let start = vec![0; start];
        prop_assert_eq!(starts_with(&bytes, &start), bytes.starts_with(&start));
    }
}
