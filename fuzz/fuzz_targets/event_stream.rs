//! AWS event streams: the input as it is, and its lines as the payloads of well-framed messages.

#![no_main]

use tokenweir_fuzz::{receive_both_ways, split};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (size, body) = split(input);
    receive_both_ways(&[&[size as u8, 0, 0], body].concat());

    let mut framed = vec![size as u8];
    for payload in body.split(|byte| *byte == b'\n') {
        let headers: &[u8] = if payload.starts_with(b"{\"b") {
            b"\x0b:event-type\x07\x00\x05chunk"
        } else {
            b""
        };
        let lengths = [16 + headers.len() + payload.len(), headers.len(), 0];
        framed.extend(
            lengths
                .iter()
                .flat_map(|length| (*length as u32).to_be_bytes()),
        );
        framed.extend([headers, payload, &[0; 4]].concat());
    }
    receive_both_ways(&framed);
});
