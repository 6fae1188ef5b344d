//! Multipart forms; and the first line of the input as a path and as a content type.

#![no_main]

use tokenweir_fuzz::{chat, send_both_ways, split};
use tokenweir_meter::RequestHead;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let head = RequestHead {
        content_type: Some("multipart/form-data; boundary=b"),
        ..chat()
    };
    if let Some(sent) = send_both_ways(&head, input) {
        assert_eq!(sent.forwarded, split(input).1);
    }
    let text = String::from_utf8_lossy(split(input).1);
    let line = text.lines().next().unwrap_or_default();
    send_both_ways(
        &RequestHead {
            content_type: Some(line),
            ..chat()
        },
        input,
    );
    // A path that is not free ends every one, so that the check for a free request holds.
    send_both_ways(
        &RequestHead {
            path: &format!("{}/converse", line.replace(['?', '#'], "")),
            ..chat()
        },
        input,
    );
});
