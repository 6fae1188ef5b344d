//! Patterns mean what they mean to RE2, or are refused.

use proptest::prelude::*;
use tokenweir_expr::Pattern;
#[cfg(target_arch = "wasm32")]
use wasm_bindgen_test::wasm_bindgen_test as test;

#[test]
fn patterns_match_whole_texts_as_re2_does() {
    for (source, matching, other) in [
        ("gold|silver", "silver", "golden"),
        ("a|ab", "ab", "abc"),
        ("a.*?", "abc", "a\n"),
        ("", "", "a"),
        ("(?i)gpt-4", "GPT-4", "gpt-4o"),
        ("(?i:a)é", "Aé", "AÉ"),
        ("(?i)[^a]", "b", "A"),
        ("(?i)[a-c][X-a]", "Bx", "dx"),
        ("(?m)a$", "a", "a\nb"),
        ("/users/{id}", "/users/{id}", "/users/"),
        ("a{,2}", "a{,2}", "aa"),
        ("a{2,3}", "aaa", "aaaa"),
        (r"\<a\>", "<a>", "a"),
        (r"a\b{2}", "a", "ab"),
        (r"\s", "\t", "\x0b"),
        (r"[\S]", "\x0b", " "),
        (r"\d\w", "1a", "1é"),
        (r"[\w-.]+", "a-b.c", "a,b"),
        ("[a&&b~~[]+", "a&~[", "c"),
        ("[]a-]+", "]-a", "b"),
        ("[[:alpha:][:digit:]]+", "a1", "_"),
        (r"\Qa.b\E+", "a.bb", "axb"),
        (r"(?P<n>\x41)\x{e9}", "Aé", "aé"),
        ("[a-z]{1,1000}", "abc", ""),
    ] {
        let pattern = Pattern::new(source).unwrap_or_else(|error| panic!("{source}: {error}"));
        assert!(pattern.matches_whole(matching), "{source} on {matching}");
        assert!(!pattern.matches_whole(other), "{source} on {other}");
    }
}

#[test]
fn what_cannot_be_matched_as_re2_does_is_refused() {
    for (source, cause) in [
        ("a)|(b", "closes nothing"),
        ("(a", "never closed"),
        ("[a", "never closed"),
        ("*.example.com", "nothing to repeat"),
        ("a++", "nothing to repeat"),
        ("a{1001}", "above 1000"),
        ("a{99999999999999999999}", "above 1000"),
        ("a{3,2}", "wrong order"),
        ("((a{100}){100}){100}", "4096 parts"),
        ("[z-a]", "range"),
        ("(?!a)", "look-ahead"),
        (r"(a)\1", "back-references"),
        (r"\pL", "Unicode classes"),
        ("(?i)é", "ASCII only"),
        ("(?x)a b", "flags"),
        (r"\Z", "escape"),
        (&"(".repeat(17), "16 deep"),
        (&"a".repeat(4097), "4096 bytes"),
    ] {
        let error = Pattern::new(source).unwrap_err().to_string();
        assert!(error.contains(cause), "{source}: {error}");
    }
}

#[test]
fn groups_nest_to_the_limit() {
    let source = format!("{}c{}", "(a|b".repeat(16), ")*".repeat(16));
    assert!(Pattern::new(&source).unwrap().matches_whole("ab"));
}

#[test]
fn a_pattern_is_stored_as_its_source() {
    let pattern: Pattern = serde_json::from_str(r#""a\\d""#).unwrap();
    assert_eq!(pattern.as_str(), r"a\d");
    assert_eq!(serde_json::to_string(&pattern).unwrap(), r#""a\\d""#);
    assert!(serde_json::from_str::<Pattern>(r#""(""#).is_err());
}

proptest! {
    #![proptest_config(crate::seeded(3000))]

    #[test]
    fn no_pattern_escapes_its_anchors(source in r"[a()|*?+{}12,\[\]^$:\\QEbimsé-]{0,8}") {
        // Only a negated class or `\S` could match a `#`.
        if let Ok(pattern) = Pattern::new(&source) && !source.contains("[^") {
            prop_assert!(!pattern.matches_whole("#a#"));
        }
    }
}
