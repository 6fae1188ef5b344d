//! Looking headers up in their one block.

use tokenweir_plan::Headers;
#[cfg(target_arch = "wasm32")]
use wasm_bindgen_test::wasm_bindgen_test as test;

#[test]
fn a_name_finds_all_its_values_and_no_other_names() {
    let headers = Headers::from_iter([("x-a", "1"), ("y-a", "2"), ("x-a", ""), ("x-a", "3")]);
    assert_eq!(headers.text("x-a").as_deref(), Some("1,,3"));
    assert_eq!(headers.first("x-a"), Some(&b"1"[..]));
    assert_eq!(headers.text("y-a").as_deref(), Some("2"));
    for absent in ["z-a", "x-b", "x-", "x-a1", ""] {
        assert_eq!(headers.get(absent), None, "{absent}");
    }
}

#[test]
fn a_block_is_used_as_it_comes_and_a_place_outside_it_is_empty() {
    let headers = Headers::within(b"..a\0b\xff\0c".to_vec(), vec![(2..3, 4..6), (7..8, 9..99)]);
    assert_eq!(headers.text("a").as_deref(), Some("b\u{10feff}"));
    assert_eq!(headers.text("c").as_deref(), Some(""));
}
