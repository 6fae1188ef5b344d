//! What a JSON request says: its model, its cap and the values that policies read.

#[cfg(target_arch = "wasm32")]
use wasm_bindgen_test::wasm_bindgen_test as test;

use std::rc::Rc;

use tokenweir_meter::{BodyError, Options, RequestHead, RequestMeter};

use crate::exchange::{CHAT, cuts, post, read, send, start};

fn error(body: impl AsRef<[u8]>) -> Option<BodyError> {
    read(&post(CHAT), body).error().copied()
}

#[test]
fn the_model_is_the_top_level_one_as_a_parser_reads_it() {
    for body in [
        r#"{"model":"gpt/4"}"#,
        r#" { "messages" : [ {"model":"no","content":"\\\",\"model\":\"no"} ] , "model" : "gpt/4" } "#,
        r#"{"mod\u0065l":"\u0067pt\/4"}"#,
        r#"{"MODEL":"gpt/4","models":"no"}"#,
        r#"{"model":"gpt/4","metadata":{"model":"no"},"Model":"gpt\/4"}"#,
        "\u{feff}{\"model\":\"gpt/4\"}\r\n",
    ] {
        let request = read(&post(CHAT), body);
        assert_eq!(
            (request.model(), request.error(), request.is_complete()),
            (Some("gpt/4"), None, true),
            "{body}"
        );
    }
    for body in ["{}", r#"{"model":null}"#, r#"{"a":[{"model":"no"}]}"#] {
        let request = read(&post(CHAT), body);
        assert_eq!((request.model(), request.error()), (None, None), "{body}");
    }
}

#[test]
fn two_models_that_differ_are_a_conflict() {
    for second in [
        r#""model":"b""#,
        r#""mOdEl":"b""#,
        r#""\u004dodel":"b""#,
        r#""model\u0000x":"b""#,
        r#""model":null"#,
        r#""model":["a"]"#,
    ] {
        let request = read(&post(CHAT), format!(r#"{{"model":"a",{second}}}"#));
        assert_eq!(
            (request.model(), request.error()),
            (None, Some(&BodyError::ConflictingModel)),
            "{second}"
        );
    }
}

#[test]
fn a_model_must_be_a_short_unicode_string() {
    let quoted = |length| format!("\"{}\"", "m".repeat(length));
    for model in [
        "4",
        "true",
        r#"["a"]"#,
        r#"{"model":"a"}"#,
        r#""\ud800""#,
        r#""\q""#,
        r#""a\u0000b""#,
        &quoted(513),
        &quoted(3100),
    ] {
        assert_eq!(
            error(format!(r#"{{"model":{model}}}"#)),
            Some(BodyError::BadModel),
            "{model}"
        );
    }
    assert_eq!(error(b"{\"model\":\"\xc3\"}"), Some(BodyError::BadModel));
    assert_eq!(
        error(format!(r#"{{"model":"{}"}}"#, r"\u006d".repeat(512))),
        None
    );
}

#[test]
fn json_that_lenient_servers_would_read_otherwise_is_malformed() {
    for body in [
        r#"{"model":"a",/*"*/"model":"b"/*"*/}"#,
        r#"{"model":"a",'model':'b'}"#,
        r#"{"model":"a",model:"b"}"#,
        r#"{"model":"a",}"#,
        r#"{"model":"a" "x":1}"#,
        r#"{"x":[},"model":"a"}"#,
        r#"{"x":01}"#,
        r#"{"x":NaN}"#,
        r#"[{"model":"a"}]"#,
        "model=a",
    ] {
        assert_eq!(error(body), Some(BodyError::Malformed), "{body}");
    }
    for to_bytes in [u16::to_le_bytes, u16::to_be_bytes] {
        for text in ["\u{feff}{\"model\":\"a\"}", "{\"model\":\"a\"}"] {
            assert_eq!(
                error(text.encode_utf16().flat_map(to_bytes).collect::<Vec<u8>>()),
                Some(BodyError::Malformed)
            );
        }
    }
}

#[test]
fn the_body_is_exactly_one_document() {
    assert_eq!(
        error(r#"{"model":"a"} {"model":"b"}"#),
        Some(BodyError::TrailingData)
    );
    assert_eq!(error(r#"{"model":"a""#), Some(BodyError::Truncated));
    assert_eq!(error(""), Some(BodyError::Truncated));
}

#[test]
fn nesting_is_bounded() {
    let nested = |depth| {
        format!(
            r#"{{"a":{}{},"model":"m"}}"#,
            "[".repeat(depth),
            "]".repeat(depth)
        )
    };
    assert_eq!(read(&post(CHAT), nested(127)).model(), Some("m"));
    assert_eq!(error(nested(128)), Some(BodyError::TooDeep));
}

#[test]
fn json_is_read_whatever_the_content_type_says() {
    for content_type in [
        None,
        Some("text/plain"),
        Some("application/x-www-form-urlencoded"),
        Some("application/json; Charset=\"UTF-8\""),
    ] {
        assert_eq!(
            read(
                &RequestHead {
                    content_type,
                    ..post(CHAT)
                },
                r#"{"model":"m"}"#
            )
            .model(),
            Some("m")
        );
    }
}

#[test]
fn another_charset_is_refused() {
    for content_type in [
        "application/json; charset=utf-7",
        "application/json;charset=utf-8;charset=shift_jis",
    ] {
        let request = start(&RequestHead {
            content_type: Some(content_type),
            ..post(CHAT)
        });
        assert_eq!(request.error().map(BodyError::status), Some(415));
    }
}

#[test]
fn the_cap_is_the_largest_stated_times_the_answers() {
    for (members, cap) in [
        (r#""max_tokens":50"#, 50),
        (
            r#""max_tokens":null,"max_completion_tokens":5e1,"n":3"#,
            150,
        ),
        (r#""max_output_tokens":70,"max_tokens":1"#, 70),
        (
            r#""generationConfig":{"maxOutputTokens":20,"candidateCount":2}"#,
            40,
        ),
        (r#""inferenceConfig":{"maxTokens":21}"#, 21),
        (r#""textGenerationConfig":{"maxTokenCount":22}"#, 22),
        (r#""options":{"num_predict":23}"#, 23),
        (r#""prompt":["a","b",[1,2]],"max_tokens":10"#, 30),
        (r#""prompt":[1,2,3],"max_tokens":10"#, 10),
        (r#""max_tokens":99999999999999999999999,"n":1e99"#, u64::MAX),
    ] {
        assert_eq!(
            read(&post(CHAT), format!("{{{members}}}")).output_cap(1000),
            cap,
            "{members}"
        );
    }
}

#[test]
fn a_doubtful_cap_never_shrinks_the_hold() {
    for (members, cap) in [
        (r#""n":0"#, 1000),
        (r#""max_tokens":-1,"n":-2"#, 1000),
        (r#""max_tokens":0"#, 1000),
        (r#""max_tokens":"5""#, 1000),
        (r#""max_tokens":"5000""#, 5000),
        (r#""max_tokens":[1]"#, 1000),
        (r#""max_tokens":1,"max_tokens":-1"#, 1000),
        (r#""MAX_TOKENS":1"#, 1000),
        (r#""max_tokens":1,"max_to\u212aens":7000"#, 7000),
        (
            r#""metadata":{"max_tokens":1},"options":{"a":{"max_tokens":1}}"#,
            1000,
        ),
    ] {
        assert_eq!(
            read(&post(CHAT), format!("{{{members}}}")).output_cap(1000),
            cap,
            "{members}"
        );
    }
}

#[test]
fn embedding_and_ranking_have_no_output() {
    for path in [
        "/v1/embeddings",
        "/v2/rerank",
        "/model/amazon.titan-embed-text-v2:0/invoke",
        "/v1/models/text-embedding-004:predict",
    ] {
        assert_eq!(
            read(&post(path), r#"{"max_tokens":5}"#).output_cap(1000),
            0,
            "{path}"
        );
    }
}

fn pick(pointers: &[&str], pieces: &[&[u8]]) -> RequestMeter {
    let pointers: Vec<String> = pointers.iter().map(|pointer| pointer.to_string()).collect();
    let mut request = RequestMeter::new(&post(CHAT), &Rc::new(Options::new(true, &pointers)));
    send(&mut request, pieces);
    request
}

#[test]
fn pointers_give_raw_values() {
    let body = br#" {"us\u0065r":"a\"b","a/b":{"~":[1, {"x":2.5}]},"n":12,"n":12}"#;
    for pieces in cuts(body) {
        let request = pick(
            &["/user", "/a~1b/~0", "/a~1b/~0/1/x", "/n", "/none"],
            &pieces,
        );
        let values = [0, 1, 2, 3, 4, 5]
            .map(|index| request.value(index).map(|raw| str::from_utf8(raw).unwrap()));
        assert_eq!(
            values,
            [
                Some(r#""a\"b""#),
                Some(r#"[1, {"x":2.5}]"#),
                Some("2.5"),
                Some("12"),
                None,
                None
            ]
        );
        assert_eq!(request.error(), None);
    }
}

#[test]
fn a_pointed_value_must_be_small_and_stated_once() {
    let error = |body: &str| pick(&["/a/b"], &[body.as_bytes()]).error().copied();
    assert_eq!(
        error(r#"{"a":{"b":1,"b":2}}"#),
        Some(BodyError::ConflictingValue)
    );
    assert_eq!(
        error(r#"{"a":{"b":1},"a":{}}"#),
        Some(BodyError::ConflictingValue)
    );
    assert_eq!(
        error(&format!(r#"{{"a":{{"b":"{}"}}}}"#, "x".repeat(8191))),
        Some(BodyError::ValueTooLarge)
    );
    assert_eq!(
        error(&format!(r#"{{"a":{{"b":"{}"}}}}"#, "x".repeat(8190))),
        None
    );
}
