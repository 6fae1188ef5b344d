//! The JSON that a YAML parser does not take: one value after another, as `jq` prints them, tabs
//! for indentation, and characters written as two `\u` escapes.

use std::borrow::Cow;

use serde::de::IgnoredAny;

/// The YAML streams of a file, each with its offset. Anything but JSON is one stream, as it is.
pub(super) fn streams(text: &str) -> Vec<(usize, Cow<'_, str>)> {
    let mut values = serde_json::Deserializer::from_str(text).into_iter::<IgnoredAny>();
    let mut streams = Vec::new();
    let mut start = 0;
    let may_be_json = text.trim_start().starts_with(['{', '[']);
    loop {
        match may_be_json.then(|| values.next()) {
            Some(Some(Ok(_))) => {
                streams.push((start, as_yaml(&text[start..values.byte_offset()]).into()))
            }
            Some(None) => return streams,
            _ => return vec![(0, text.into())],
        }
        start = values.byte_offset();
    }
}

/// Valid JSON as YAML of the same length, so that positions still hold.
fn as_yaml(json: &str) -> String {
    let mut yaml = String::with_capacity(json.len());
    let mut rest = json;
    while let Some(at) = rest.find(['\\', '"', '\t']) {
        let (before, special) = rest.split_at(at);
        yaml.push_str(before);
        let length = if special.starts_with('\\') { 2 } else { 1 };
        rest = &special[length..];
        if let Some(character) = surrogate_pair(special) {
            yaml += &format!("\\U{:08X}", u32::from(character));
            rest = &special[12..];
        } else if special.starts_with('\\') {
            yaml.push_str(&special[..length]);
        } else {
            yaml.extend(special.starts_with('"').then_some('"'));
            // Stands in for a tab, or for what a string's shorter escapes have saved.
            yaml.extend(std::iter::repeat_n(
                ' ',
                json.len() - rest.len() - yaml.len(),
            ));
        }
    }
    yaml + rest
}

fn surrogate_pair(text: &str) -> Option<char> {
    let unit = |at: usize| u16::from_str_radix(text.get(at..at + 6)?.strip_prefix("\\u")?, 16).ok();
    char::decode_utf16([unit(0)?, unit(6)?])
        .next()?
        .ok()
        .filter(|character| character.len_utf16() == 2)
}
