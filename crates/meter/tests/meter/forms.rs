//! Multipart requests.

#[cfg(target_arch = "wasm32")]
use wasm_bindgen_test::wasm_bindgen_test as test;

use tokenweir_meter::{BodyError, RequestHead, RequestMeter};

use crate::exchange::{post, read};

const MODEL: &str = "Content-Disposition: form-data; name=\"model\"";
const FILE: &str = "Content-Disposition: form-data; name=\"file\"; filename=\"a; name=model\"\r\nContent-Type: audio/wav";

fn form(parts: &[(&str, &str)]) -> String {
    let parts: String = parts
        .iter()
        .map(|(headers, value)| format!("--edge\r\n{headers}\r\n\r\n{value}\r\n"))
        .collect();
    parts + "--edge--\r\n"
}

fn read_as(content_type: &str, body: &str) -> RequestMeter {
    read(
        &RequestHead {
            content_type: Some(content_type),
            ..post("/v1/audio/transcriptions")
        },
        body,
    )
}

fn read_form(body: &str) -> RequestMeter {
    read_as(
        "Multipart/Form-Data; charset=utf-8; boundary=\"edge\"",
        body,
    )
}

#[test]
fn the_model_field_is_found_wherever_it_stands() {
    let decoy = format!("\r\n--edg\r\n{MODEL}\r\n\r\nno\n\n-x--edge\r");
    for body in [
        form(&[(MODEL, "whisper"), (FILE, &decoy)]),
        form(&[
            (FILE, &decoy),
            (FILE, ""),
            ("content-disposition:form-data;NAME=model", "whisper"),
        ]),
        format!("\r\n{}", form(&[(MODEL, "whisper"), (MODEL, "whisper")])),
    ] {
        let request = read_form(&body);
        assert_eq!(
            (request.model(), request.error(), request.is_complete()),
            (Some("whisper"), None, true),
            "{body}"
        );
    }
}

#[test]
fn the_model_field_obeys_the_rules_for_models() {
    assert_eq!(
        read_form(&form(&[(MODEL, "a"), (MODEL, "b")])).error(),
        Some(&BodyError::ConflictingModel)
    );
    assert_eq!(
        read_form(&form(&[(MODEL, &"m".repeat(513))])).error(),
        Some(&BodyError::BadModel)
    );
    assert_eq!(read_form(&form(&[(MODEL, &"m".repeat(512))])).error(), None);
}

#[test]
fn a_form_that_parsers_would_read_differently_is_refused() {
    for body in [
        format!("{{\"model\":\"dear\"}}\r\n{}", form(&[(MODEL, "cheap")])),
        form(&[(MODEL, "a")]).replace("\r\n", "\n"),
        form(&[(FILE, &format!("x\n--edge\r\n{MODEL}\r\n\r\ndear"))]),
        form(&[(FILE, "x\r\n--edgeless")]),
        form(&[("Content-Disposition: form-data;\r\n name=\"model\"", "a")]),
        form(&[(
            "Content-Disposition: form-data; name=x; name*=utf-8''model",
            "a",
        )]),
        form(&[("Content-Disposition: form-data; name=\"mod\\el\"", "a")]),
        form(&[(&format!("{FILE}\r\n{MODEL}"), "a")]),
        form(&[(
            &format!("{MODEL}\r\nContent-Transfer-Encoding: quoted-printable"),
            "=61",
        )]),
    ] {
        assert_eq!(
            read_form(&body).error(),
            Some(&BodyError::BadMultipart),
            "{body}"
        );
    }
    for content_type in [
        "multipart/form-data",
        "multipart/form-data; boundary=edge; boundary=other",
    ] {
        assert_eq!(
            read_as(content_type, &form(&[(MODEL, "a")])).error(),
            Some(&BodyError::BadMultipart)
        );
    }
}

#[test]
fn a_form_ends_at_its_last_delimiter() {
    let whole = form(&[(MODEL, "a")]);
    assert_eq!(
        read_form(&whole.replace("--edge--", "")).error(),
        Some(&BodyError::Truncated)
    );
    assert_eq!(
        read_form(&whole.repeat(2)).error(),
        Some(&BodyError::TrailingData)
    );
}

#[test]
fn a_prompt_field_is_text_and_a_file_is_not() {
    let words = "many words ".repeat(100);
    assert_eq!(read_form(&form(&[(FILE, &words)])).estimated_input(), 500);
    assert!(
        (180..260).contains(
            &read_form(&form(&[(
                "Content-Disposition: form-data; name=prompt",
                &words
            )]))
            .estimated_input()
        )
    );
}
