//! Tenants' text.

use std::collections::HashSet;

use proptest::prelude::*;
use tokenweir_ledger::Tenant;
#[cfg(target_arch = "wasm32")]
use wasm_bindgen_test::wasm_bindgen_test as test;

use crate::fixtures::seeded;

fn tenant<'a>(parts: impl IntoIterator<Item = Option<&'a [u8]>>) -> Tenant {
    let mut tenant = Tenant::default();
    parts.into_iter().for_each(|part| tenant.push(part));
    tenant
}

#[test]
fn the_text_is_a_stored_format() {
    let mut tenant = tenant([
        Some(&b"alice@example.com"[..]),
        None,
        Some(b""),
        Some(b"a/b {c}"),
    ]);
    tenant.push_secret(b"abc");
    assert_eq!(
        tenant.as_str(),
        "alice@example.com/~/%/a%2Fb%20%7Bc%7D/#ba7816bf8f01cfea414140de5dae2223"
    );
}

#[test]
fn no_two_lists_of_look_alike_parts_share_a_text() {
    let long = [b'a'; 96];
    let hashed = tenant([Some(&[b'a'; 97][..])]);
    let texts: [&[u8]; 10] = [
        b"",
        b"a",
        b"/",
        b"a/a",
        b"~",
        b"%",
        b"%2F",
        &long,
        &[b'a'; 97],
        hashed.as_str().as_bytes(),
    ];
    let parts: Vec<_> = texts.into_iter().map(Some).chain([None]).collect();
    let mut seen = HashSet::new();
    for length in 0..=4 {
        for number in 0..parts.len().pow(length) {
            let list =
                (0..length).map(|place| parts[number / parts.len().pow(place) % parts.len()]);
            assert!(seen.insert(tenant(list)));
        }
    }
}

#[test]
fn text_that_no_tenant_has_is_not_taken_back() {
    for text in ["a b", "{a}", "a*", "a\n", "é", "\"", &"a".repeat(257)] {
        assert_eq!(Tenant::from_text(text), None, "{text}");
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn any_tenant_is_short_and_survives_the_wire(
        parts in prop::collection::vec(prop::option::of(prop::collection::vec(any::<u8>(), 0..50)), 0..20),
    ) {
        let tenant = tenant(parts.iter().map(Option::as_deref));
        prop_assert!(tenant.as_str().len() <= Tenant::MAX_LEN);
        prop_assert_eq!(Tenant::from_text(tenant.as_str()), Some(tenant));
    }
}
