//! Server-sent events, with the usage event hidden.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| tokenweir_fuzz::receive_both_ways(input));
