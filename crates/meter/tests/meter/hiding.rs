//! Hiding the usage event from a client that did not ask for it.

#[cfg(target_arch = "wasm32")]
use wasm_bindgen_test::wasm_bindgen_test as test;

use tokenweir_meter::ResponseMeter;

use crate::exchange::{
    CHAT, JSON, SSE, chat, cuts, delta, plain, post, receive, respond, send, sse, start,
};

const USAGE: &str = r#"{"id":"c1","choices":[],"usage":{"prompt_tokens":13,"completion_tokens":33,"total_tokens":46}}"#;

fn forced(status: u16, headers: &[(&str, &str)]) -> ResponseMeter {
    let mut request = start(&post(CHAT));
    send(&mut request, &[br#"{"stream":true}"#]);
    respond(&request, status, headers)
}

fn assert_shown(stream: &str, expected: &str) {
    for pieces in cuts(stream.as_bytes()) {
        let (mut response, mut rest) = (forced(200, &[SSE]), Vec::new());
        let mut shown = receive(&mut response, &pieces);
        response.finish(&mut rest);
        shown.extend(rest);
        assert_eq!(
            String::from_utf8(shown).unwrap(),
            expected,
            "cut at {}",
            pieces[0].len()
        );
        assert_eq!(response.reading(), plain(13, 33));
    }
}

#[test]
fn only_the_usage_event_is_dropped_with_any_line_ending() {
    let before = "\u{feff}: hello\n\n".to_owned()
        + &sse(&[
            r#"{"choices":[],"prompt_filter_results":[]}"#,
            &delta("a"),
            &delta("b"),
        ])
        + ": ping\n";
    let events = [
        sse(&[USAGE]),
        format!(
            "event: chunk\nid: 4\ndata:{}\n\n",
            USAGE.replace(",\"usage", ",\ndata: \"usage")
        ),
    ];
    for (usage, ending) in events
        .iter()
        .flat_map(|usage| ["\n", "\r\n", "\r"].map(|ending| (usage, ending)))
    {
        let after = "\ndata: [DONE]\n\n";
        assert_shown(
            &format!("{before}{usage}{after}").replace('\n', ending),
            &format!("{before}{after}").replace('\n', ending),
        );
    }
}

#[test]
fn usage_that_comes_with_a_choice_or_an_error_is_shown() {
    for rest in [
        r#""choices":[{"delta":{},"finish_reason":"stop"}]"#,
        r#""error":{"message":"x"}"#,
    ] {
        let stream = sse(&[
            &format!(r#"{{"usage":{{"prompt_tokens":13,"completion_tokens":33}},{rest}}}"#),
            "[DONE]",
        ]);
        assert_shown(&stream, &stream);
    }
}

#[test]
fn an_event_with_more_than_one_document_is_shown() {
    for data in [
        format!("{}{USAGE}", delta("a")),
        format!("{USAGE}\ndata: {{\"id\":"),
        format!("[{USAGE}]"),
    ] {
        assert_shown(&sse(&[&data]), &sse(&[&data]));
    }
}

#[test]
fn finishing_twice_changes_nothing() {
    let (mut response, mut rest) = (forced(200, &[SSE]), Vec::new());
    receive(&mut response, &[b"data: {"]);
    assert!(response.finish(&mut rest) && !response.finish(&mut rest));
    let mut request = start(&post(CHAT));
    request.feed(br#"{"stream_options":nu"#, &mut rest);
    assert!(request.finish(&mut rest) && !request.finish(&mut rest));
}

#[test]
fn a_stream_that_stops_in_an_event_loses_no_bytes() {
    assert_shown(&(sse(&[USAGE]) + "data: {\"id\":"), "data: {\"id\":");
    assert_shown(&(sse(&[USAGE]) + "data: [DONE]"), "data: [DONE]");
}

#[test]
fn a_token_event_is_out_by_its_last_byte() {
    let mut response = forced(200, &[SSE]);
    for event in [
        sse(&[&delta("a")]),
        ": ping\n".to_owned(),
        sse(&[&delta("b")]),
        "data: [DONE]".to_owned(),
    ] {
        assert_eq!(
            receive(
                &mut response,
                &event.as_bytes().chunks(1).collect::<Vec<_>>()
            ),
            event.as_bytes()
        );
    }
}

#[test]
fn whole_token_events_are_not_even_copied() {
    assert!(
        !forced(200, &[SSE]).feed(sse(&[&delta("a"), &delta("b")]).as_bytes(), &mut Vec::new())
    );
}

#[test]
fn an_endless_event_is_not_held_for_ever() {
    let start = format!("data: {{\"id\":\"{}", "x".repeat(20_000));
    assert!(
        receive(
            &mut forced(200, &[SSE]),
            &start.as_bytes().chunks(1000).collect::<Vec<_>>()
        ) == start.as_bytes()
    );
}

#[test]
fn nothing_is_hidden_from_a_client_that_asked_or_in_a_reply_that_is_no_plain_stream() {
    assert!(forced(200, &[SSE]).may_edit());
    for mut response in [
        respond(&chat(), 200, &[SSE]),
        forced(500, &[SSE]),
        forced(200, &[JSON]),
        forced(200, &[SSE, ("content-encoding", "gzip")]),
    ] {
        assert!(!response.may_edit());
        assert_eq!(
            receive(&mut response, &[sse(&[USAGE]).as_bytes()]),
            sse(&[USAGE]).as_bytes()
        );
    }
}
