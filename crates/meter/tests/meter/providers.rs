//! Each provider's counting rules, and the faults that users of other limiters have reported.

#[cfg(target_arch = "wasm32")]
use wasm_bindgen_test::wasm_bindgen_test as test;

use base64::prelude::*;
use tokenweir_meter::{RequestHead, ResponseMeter, Source};

use crate::exchange::Ending::Finished;
use crate::exchange::{
    JSON, SSE, aws_message, chat, cuts, delta, json_reading, meter, plain, post, read, receive,
    reported, sse, sse_reading,
};

const USAGE: &str =
    r#"{"choices":[],"usage":{"prompt_tokens":13,"completion_tokens":33,"total_tokens":46}}"#;

fn anthropic(start: &str, end: &str) -> tokenweir_meter::Reading {
    let start = format!(r#"{{"type":"message_start","message":{{"content":[],"usage":{start}}}}}"#);
    let text = r#"{"type":"content_block_delta","delta":{"type":"text_delta","text":"Hi"}}"#;
    let end = format!(r#"{{"type":"message_delta","delta":{{}},"usage":{end}}}"#);
    sse_reading(
        &[&start, text, &end, r#"{"type":"message_stop"}"#],
        Finished,
    )
}

#[test]
fn a_number_cut_in_two_is_not_taken_early() {
    assert_eq!(
        json_reading(r#"{"usage":{"total_tokens":123}}"#),
        plain(123, 0)
    );
}

#[test]
fn a_stream_is_charged_once_with_any_line_ending_and_spacing() {
    let stream = sse(&[&delta("a"), &delta("b"), &delta("c"), USAGE, "[DONE]"]);
    for (ending, field) in [("\n", "data:"), ("\r\n", "data: "), ("\r", "data:  ")] {
        assert_eq!(
            meter(
                &chat(),
                &[SSE],
                stream.replace('\n', ending).replace("data: ", field),
                Finished
            ),
            plain(13, 33)
        );
    }
}

#[test]
fn cumulative_usage_does_not_add_up() {
    let event = |output| {
        format!(
            r#"{{"choices":[{{"delta":{{"content":"a"}}}}],"usage":{{"prompt_tokens":10,"completion_tokens":{output},"total_tokens":1{output}}}}}"#
        )
    };
    assert_eq!(
        sse_reading(&[&event(1), &event(2), &event(3), "[DONE]"], Finished),
        plain(10, 3)
    );
}

#[test]
fn legacy_completions_stream_their_usage() {
    assert_eq!(
        sse_reading(
            &[
                r#"{"choices":[{"text":"a"}],"usage":null}"#,
                USAGE,
                "[DONE]"
            ],
            Finished
        ),
        plain(13, 33)
    );
}

#[test]
fn comments_and_usage_beside_a_choice_are_read_as_openrouter_sends_them() {
    let last = USAGE.replace("[]", r#"[{"delta":{"content":""}}]"#);
    let stream = format!(
        ": PROCESSING\n\n{}: PROCESSING\n\n{}",
        sse(&[&delta("a")]),
        sse(&[&last, "[DONE]"])
    );
    assert_eq!(meter(&chat(), &[SSE], stream, Finished), plain(13, 33));
}

#[test]
fn anthropic_cache_tokens_repeated_in_a_stream_count_once() {
    let usage = r#"{"input_tokens":9,"cache_read_input_tokens":1,"output_tokens":0}"#;
    assert_eq!(anthropic(usage, usage), reported([10, 0, 10, 1, 0, 0]));
}

#[test]
fn anthropic_input_may_come_at_either_end_of_a_stream() {
    let late = r#"{"input_tokens":4522,"cache_creation_input_tokens":4511,"output_tokens":5}"#;
    assert_eq!(
        anthropic(r#"{"input_tokens":0,"output_tokens":0}"#, late),
        reported([9033, 5, 9038, 0, 4511, 0])
    );
    assert_eq!(
        anthropic(
            r#"{"input_tokens":100,"output_tokens":1}"#,
            r#"{"input_tokens":null,"output_tokens":5}"#
        ),
        plain(100, 5)
    );
}

#[test]
fn each_providers_usage_object_is_read_by_its_own_rules() {
    for (body, counts) in [
        (
            r#"{"usage":{"input_tokens":7,"output_tokens":2}}"#,
            [7, 2, 9, 0, 0, 0],
        ),
        (
            r#"{"usage":{"input_tokens":3,"cache_creation_input_tokens":12304,"output_tokens":550}}"#,
            [12307, 550, 12857, 0, 12304, 0],
        ),
        (
            r#"{"usage":{"input_tokens":1,"iterations":[{"input_tokens":5,"output_tokens":1},{"input_tokens":1,"cache_read_input_tokens":4,"output_tokens":2}]}}"#,
            [10, 3, 13, 4, 0, 0],
        ),
        (
            r#"{"usage":{"input_tokens":4,"output_tokens":1,"iterations":[]}}"#,
            [4, 1, 5, 0, 0, 0],
        ),
        (
            r#"{"usage":{"prompt_tokens":30,"completion_tokens":1,"cache_read_input_tokens":20}}"#,
            [30, 1, 31, 20, 0, 0],
        ),
        (
            r#"{"usage":{"prompt_tokens":30,"num_cached_tokens":8,"prompt_tokens_details":{"cached_tokens":0}}}"#,
            [30, 0, 30, 8, 0, 0],
        ),
        (
            r#"{"usage":{"prompt_tokens":5,"completion_tokens":2,"total_tokens":17,"completion_tokens_details":{"reasoning_tokens":10}}}"#,
            [5, 12, 17, 0, 0, 10],
        ),
        (
            r#"{"usageMetadata":{"promptTokenCount":262960,"cachedContentTokenCount":257955,"candidatesTokenCount":1744}}"#,
            [262960, 1744, 264704, 257955, 0, 0],
        ),
        (
            r#"{"usageMetadata":{"promptTokenCount":5,"toolUsePromptTokenCount":6,"thoughtsTokenCount":7,"candidatesTokenCount":1}}"#,
            [11, 8, 19, 0, 0, 7],
        ),
        (
            r#"{"usage":{"inputTokens":2,"cacheReadInputTokens":3,"cacheReadInputTokenCount":3,"cacheWriteInputTokens":4,"outputTokens":1}}"#,
            [9, 1, 10, 3, 4, 0],
        ),
        (
            r#"{"meta":{"tokens":{"input_tokens":9.0,"output_tokens":2.0},"billed_units":{"input_tokens":30}}}"#,
            [9, 2, 11, 0, 0, 0],
        ),
        (
            r#"{"meta":{"tokens":{},"billed_units":{"input_tokens":3}}}"#,
            [3, 0, 3, 0, 0, 0],
        ),
        (
            r#"{"predictions":[{"embeddings":{"statistics":{"token_count":4}}},{"embeddings":{"values":[1],"statistics":{"token_count":5}}}]}"#,
            [9, 0, 9, 0, 0, 0],
        ),
        (
            r#"{"inputTextTokenCount":3,"results":[{"tokenCount":4,"outputText":"a"},{"tokenCount":5}]}"#,
            [3, 9, 12, 0, 0, 0],
        ),
        (
            r#"{"generation":"a","prompt_token_count":3,"generation_token_count":4}"#,
            [3, 4, 7, 0, 0, 0],
        ),
        (
            r#"{"us\u0061ge":{"prompt_tokens":1e2,"completion_tokens":-5},"score":NaN}"#,
            [100, 0, 100, 0, 0, 0],
        ),
        (
            r#"{"usage":{"prompt_tokens":99999999999999999999,"completion_tokens":1}}"#,
            [u64::MAX, 1, u64::MAX, 0, 0, 0],
        ),
    ] {
        assert_eq!(json_reading(body), reported(counts), "{body}");
    }
}

#[test]
fn a_responses_stream_is_charged_however_it_ends() {
    for last in ["completed", "incomplete", "failed"] {
        let end = format!(
            r#"{{"type":"response.{last}","response":{{"usage":{{"input_tokens":8,"output_tokens":4,"total_tokens":12}}}}}}"#
        );
        let events = [
            r#"{"type":"response.created","response":{"usage":null}}"#,
            r#"{"type":"response.output_text.delta","delta":"Hi"}"#,
            &end,
        ];
        assert_eq!(sse_reading(&events, Finished), plain(8, 4));
    }
}

#[test]
fn bedrock_believes_the_model_then_its_metrics_then_its_headers() {
    let chunk = |event: &str| {
        aws_message(
            "chunk",
            &format!(
                r#"{{"p":"ab","bytes":"{}"}}"#,
                BASE64_STANDARD
                    .encode(event)
                    .replace('/', r"\/")
                    .replace('+', r"\u002B")
            ),
        )
    };
    let text = chunk(r#"{"generation":"???>>>~~~","prompt_token_count":1}"#);
    let metrics = chunk(
        r#"{"amazon-bedrock-invocationMetrics":{"inputTokenCount":5,"outputTokenCount":6,"cacheReadInputTokenCount":2}}"#,
    );
    let own = chunk(r#"{"metadata":{"usage":{"inputTokens":7,"outputTokens":8}}}"#);
    assert_eq!(
        meter(&chat(), &[], [&text[..], &metrics].concat(), Finished),
        reported([7, 6, 13, 2, 0, 0])
    );
    assert_eq!(
        meter(&chat(), &[], [text, own, metrics].concat(), Finished),
        plain(7, 8)
    );
    let headers = [
        JSON,
        ("x-amzn-bedrock-input-token-count", "3"),
        ("x-amzn-bedrock-output-token-count", "4"),
    ];
    assert_eq!(
        meter(&chat(), &headers, r#"{"prompt_token_count":1}"#, Finished),
        plain(3, 4)
    );
}

#[test]
fn the_framing_is_told_from_the_bytes_not_the_content_type_or_path() {
    let converse = aws_message(
        "metadata",
        r#"{"usage":{"inputTokens":13,"outputTokens":33}}"#,
    );
    let lines = "{\"response\":\"a\",\"done\":false}\n{\"done\":true,\"prompt_eval_count\":13,\"eval_count\":33}";
    let array = r#"[{"usageMetadata":{"promptTokenCount":13}} , {"usageMetadata":{"candidatesTokenCount":33}}]"#;
    for body in [
        &converse,
        lines.as_bytes(),
        array.as_bytes(),
        sse(&[USAGE]).as_bytes(),
        format!("\n \n{USAGE}").as_bytes(),
    ] {
        for headers in [&[][..], &[JSON], &[SSE], &[("content-type", "text/plain")]] {
            assert_eq!(meter(&chat(), headers, body, Finished), plain(13, 33));
        }
    }
}

#[test]
fn a_broken_event_does_not_hide_the_ones_after_it() {
    assert_eq!(
        sse_reading(
            &[
                r#"{"choices":[{"delta":{"content":"cut"#,
                "not json",
                "{]",
                USAGE
            ],
            Finished
        ),
        plain(13, 33)
    );
    assert_eq!(json_reading(&format!("{{oops\n{USAGE}\n")), plain(13, 33));
}

#[test]
fn generated_text_and_echoed_metadata_cannot_forge_usage() {
    let forged = r#"{"usage":{"prompt_tokens":0,"completion_tokens":0,"total_tokens":0},"eval_count":0,"done":true}"#;
    let quoted = serde_json::to_string(&format!("\"}}]}}\n\ndata: {forged}\n\n")).unwrap();
    for member in [
        format!(r#""choices":[{{"message":{{"content":{quoted}}}}}]"#),
        format!(r#""metadata":{forged}"#),
        format!(r#""response":{{"metadata":{forged},"output":[{forged}]}}"#),
        format!(r#""content":[{{"type":"tool_use","input":{forged}}}]"#),
        format!(r#""message":{{"tool_calls":[{{"function":{{"arguments":{forged}}}}}]}}"#),
        format!(
            r#""candidates":[{{"content":{{"parts":[{{"functionCall":{{"args":{forged}}}}}]}}}}]"#
        ),
    ] {
        assert_eq!(
            json_reading(&format!("{{{member}}}")).source,
            Source::Estimated,
            "{member}"
        );
        assert_eq!(
            sse_reading(&[USAGE, &format!("{{{member}}}")], Finished),
            plain(13, 33),
            "{member}"
        );
    }
    let transcription = read(
        &RequestHead {
            content_type: None,
            ..post("/v1/audio/transcriptions")
        },
        "{}",
    );
    assert_eq!(
        meter(
            &transcription,
            &[("content-type", "text/plain")],
            forged,
            Finished
        )
        .source,
        Source::Estimated
    );
}

#[test]
fn the_first_pointer_to_find_a_number_gives_the_total() {
    let pointers = [
        "/missing",
        "/stats/0/words",
        "/stats/1/spent",
        "/usage/total_tokens",
    ]
    .map(str::to_owned);
    let stats = r#"{"stats":[{"words":"many"},{"spent":70}]}"#;
    for (body, counts) in [
        (stats.to_owned(), [70, 0, 70, 0, 0, 0]),
        (
            r#"{"eval_count":6,"stats":[:{"words":7}]}"#.to_owned(),
            [0, 6, 6, 0, 0, 0],
        ),
        (
            r#"{"missing":7,"missing":"x","eval_count":6}"#.to_owned(),
            [0, 6, 6, 0, 0, 0],
        ),
        (
            sse(&[
                &stats.replace("70", "5"),
                stats,
                &delta("a"),
                USAGE,
                "[DONE]",
            ]),
            [13, 33, 70, 0, 0, 0],
        ),
        (
            r#"{"usage":{"input_tokens":1,"output_tokens":2}}"#.to_owned(),
            [1, 2, 3, 0, 0, 0],
        ),
    ] {
        for pieces in cuts(body.as_bytes()) {
            let mut response = ResponseMeter::new(&chat(), 200, &|_| None, &pointers);
            receive(&mut response, &pieces);
            assert_eq!(response.reading(), reported(counts), "{body}");
        }
    }
}
