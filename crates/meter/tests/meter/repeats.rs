//! Skipping what events have in common changes nothing. Fed a byte at a time, nothing is skipped.

use proptest::prelude::*;
use proptest::sample::select;
#[cfg(target_arch = "wasm32")]
use wasm_bindgen_test::wasm_bindgen_test as test;

use crate::exchange::{CHAT, SSE, post, receive, respond, seeded, send, start};

const OPENINGS: &[&str] = &[
    r#"{"id":"c1","choices":[{"delta":{"content":""#,
    r#"{"id":"c1","choices":[{"delta":{"reasoning_content":""#,
];
const TEXTS: &[&str] = &[
    "",
    " weir",
    r#"a \"b\" \\"#,
    r"\u6c34",
    "two\ndata: lines",
    r#""}}],"x":[{"y":{"z":""#,
];
const CLOSINGS: &[&str] = &[
    r#""}}],"usage":null}"#,
    r#""}}],"usage":null,"obfuscation":"Ab1"}"#,
    r#""}}],"usage":null,"obfuscation":""}"#,
    r#""}}],"usage":null,"obfuscation":"x","usage":{"total_tokens":9}}"#,
    r#""}},{"delta":{"content":"a second choice"}}]}"#,
    r#""}}],"usage":{"prompt_tokens":3,"completion_tokens":4}}"#,
    r#""}}],"response":{"output_text":"nested"}}"#,
    r#""}}],"usage":null} {"choices":[],"usage":{"total_tokens":5}}"#,
    r#""}}]"#,
];

/// Runs of events with one opening and closing, as real streams have.
fn stream() -> impl Strategy<Value = String> {
    let run = (
        select(OPENINGS),
        prop::collection::vec(select(TEXTS), 1..7),
        select(CLOSINGS),
        select(&["\n\n", "\r\n\r\n"][..]),
    );
    prop::collection::vec(run, 1..5).prop_map(|runs| {
        let events = runs.iter().flat_map(|(opening, texts, closing, end)| {
            texts
                .iter()
                .map(move |text| format!("data: {opening}{text}{closing}{end}"))
        });
        events.collect()
    })
}

proptest! {
    #![proptest_config(seeded(1500))]

    #[test]
    fn repeated_events_read_as_they_do_one_byte_at_a_time(stream in stream(), size in 60..900usize) {
        let outcome = |size| {
            let mut request = start(&post(CHAT));
            send(&mut request, &[br#"{"model":"m","stream":true}"#]);
            let mut meter = respond(&request, 200, &[SSE]);
            let mut forwarded = receive(&mut meter, &stream.as_bytes().chunks(size).collect::<Vec<_>>());
            let aborted = (meter.reading(), meter.is_complete());
            let mut rest = Vec::new();
            meter.finish(&mut rest);
            forwarded.extend(rest);
            (aborted, meter.reading(), forwarded)
        };
        prop_assert_eq!(outcome(size), outcome(1));
    }
}
