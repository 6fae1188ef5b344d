//! What the compiler says of bad input.

use proptest::prelude::*;
use tokenweir_expr::compile::Role::{self, Cost, Counter, HoldAmount, HoldTtl, Predicate};
use tokenweir_expr::compile::{Problem, compile, compile_any};

/// The role, the source, the text that is pointed at, and words of the message or its help.
#[rustfmt::skip]
const REFUSED: &[(Role, &str, &str, &str)] = &[
    (Cost, "input_tokens +", "+", "ends after `+`"),
    (Cost, "(input_tokens", "(", "never closed"),
    (Cost, "input_tokens)", ")", "expected an operator"),
    (Cost, "true ? 1", "1", "has no `:`"),
    (Cost, "true ? true ? 1 : 2 : 3", "?", "needs parentheses"),
    (Cost, "10_000", "10_000", "not a number"),
    (Cost, "9223372036854775808", "9223372036854775808", "does not fit"),
    (Cost, "2u * imput_tokens", "imput_tokens", "did you mean `input_tokens`?"),
    (Cost, "prompt_tokens", "prompt_tokens", "did you mean `input_tokens`?"),
    (Cost, "request.size", "request.size", "a cost can use input_tokens"),
    (Cost, "model", "model", "must be a number"),
    (Cost, "1 + (total_tokens) % (2.0)", "(total_tokens) % (2.0)", "uint and double"),
    (Cost, "total_tokens / 0u", "total_tokens / 0u", "divides by zero"),
    (Cost, "-1", "-1", "always fails"),
    (Cost, "{'a': 1, 'a': 2}[model]", "'a'", "already in the map"),
    (Cost, "math.greatest(1, 2)", "math.greatest(1, 2)", "`math.greatest` is not supported"),
    (Predicate, "responseBodyJSON('/usage/total_tokens') > 1", "responseBodyJSON", "`responseBodyJSON` is not supported"),
    (Predicate, "'é' == request.pth", "request.pth", "did you mean `request.path`?"),
    (Predicate, "reqest.path == ''", "reqest", "did you mean `request`?"),
    (Predicate, "request.userAgent == ''", "request.userAgent", "did you mean `request.useragent`?"),
    (Predicate, "auth.identiy.tier == ''", "identiy", "did you mean `auth.identity`?"),
    (Predicate, "request.path.startswith('/')", "startswith", "did you mean `startsWith`?"),
    (Predicate, "request.body.contains('a')", "request.body", "never buffered"),
    (Predicate, "source.principal == ''", "source.principal", "not supported"),
    (Predicate, "connection.mtls", "connection.mtls", "not supported"),
    (Predicate, "metadata.tier == ''", "tier", "`filter_metadata`"),
    (Predicate, "model == 'a'", "model", "requestBodyJSON"),
    (Predicate, "request.method = 'GET'", "=", "`==`"),
    (Predicate, "request.method == GET", "GET", "needs quotes"),
    (Predicate, "true and false", "and", "`&&`"),
    (Predicate, "request.size > 1.5", "request.size > 1.5", "int and double"),
    (Predicate, "request.headers['a'] != null", "request.headers['a'] != null", "in request.headers"),
    (Predicate, "has(request.headers['a'])", "has(request.headers['a'])", "in request.headers"),
    (Predicate, "request.path.matches(request.host)", "request.host", "string literal"),
    (Predicate, "request.path.matches('(?=a)')", "'(?=a)'", "look-ahead"),
    (Predicate, r"request.path.matches('\d')", r"\d", "raw string"),
    (Predicate, "request.path == 'a", "'a", "never closed"),
    (Predicate, "request.path.contains(1)", "request.path.contains(1)", "`string.contains(string)`"),
    (Predicate, "request.path.exists(c, true)", "request.path", "needs a list or a map"),
    (Predicate, "auth.?identity", "?", "optional syntax"),
    (Predicate, "request.time.getHours('Europe/Paris') > 8", "'Europe/Paris'", "time zones"),
    (Predicate, "request.path", "request.path", "must be a bool"),
    (Counter, "unknown.path", "unknown", "unknown attribute"),
    (Counter, "request.headers", "request.headers", "must be a string"),
    (Counter, "request.headers.x-user", "user", "hyphen"),
    (Counter, "requestBodyJSON('metadata.user')", "requestBodyJSON('metadata.user')", "/metadata/user"),
    (Counter, "requestBodyJSON(request.path)", "requestBodyJSON(request.path)", "string literal"),
    (HoldAmount, "1.5", "1.5", "uint(...)"),
    (HoldAmount, "input_tokens", "input_tokens", "only in a cost"),
    (HoldTtl, "30s", "30s", "duration(\"30s\")"),
    (HoldTtl, "duration('1d')", "duration('1d')", "the units are"),
];

#[test]
fn a_problem_points_at_its_cause_and_names_it() {
    for (role, source, pointed_at, words) in REFUSED {
        let problems = compile(source, *role).expect_err(source);
        let Problem {
            message,
            help,
            span,
        } = problems[0].clone();
        let text = format!("{message}; {}", help.unwrap_or_default());
        assert!(text.contains(words), "{source}: {text}");
        assert_eq!(&source[span.unwrap()], *pointed_at, "{source}: {text}");
    }
}

#[test]
fn each_fault_is_reported_once() {
    let problems = compile("request.pth.size() > 1 && request.hst == ''", Predicate).unwrap_err();
    assert_eq!(problems.len(), 2, "{problems:?}");
}

/// Ways to make an expression deep or long, and the most repeats that each accepts.
const NESTINGS: &[(&str, &str, &str, usize)] = &[
    ("(", "1", ")", 32),
    ("[", "1", "]", 32),
    ("{1:", "1", "}", 32),
    ("int(", "1", ")", 32),
    ("!!(", "true", ")", 32),
    ("[1].all(x, ", "true", ")", 32),
    ("", "1", "+1", 100),
    ("", "auth", ".a", 100),
    ("", "auth.a", "[0]", 98),
    ("", "'a'", ".trim()", 99),
    ("false ? 1 : ", "1", "", 100),
    ("", "true", "||true", 2047),
    ("!", "true", "", 4095),
];

#[test]
fn depth_and_length_are_refused_at_a_stated_limit() {
    for (before, middle, after, most) in NESTINGS {
        let nested = |count| {
            compile_any(&format!(
                "{}{middle}{}",
                before.repeat(count),
                after.repeat(count)
            ))
        };
        assert!(
            nested(*most).is_ok(),
            "{before}{middle}{after}: {:?}",
            nested(*most)
        );
        for count in [most + 1, most * 10, 1_000_000] {
            assert!(
                nested(count).unwrap_err()[0]
                    .message
                    .contains("the limit of"),
                "{before}{middle}{after}"
            );
        }
    }
}

#[test]
fn chains_inside_brackets_count_towards_the_depth() {
    let source = format!(
        "{}1{}",
        "(".repeat(30),
        format!("{})", "+1".repeat(50)).repeat(30)
    );
    assert!(
        compile_any(&source).unwrap_err()[0]
            .message
            .contains("the limit of 100")
    );
}

#[test]
fn the_deepest_syntax_fits_an_ordinary_stack() {
    let level = format!("){}{}", "&&true".repeat(28), "||true".repeat(31));
    let source = format!(
        "{}true{}{}",
        "(".repeat(32),
        "==true".repeat(55),
        level.repeat(32)
    );
    assert!(compile_any(&source).is_ok());
}

fn check_is_diagnosed(source: &str) -> Result<(), TestCaseError> {
    for role in [Cost, Counter] {
        for problem in compile(source, role).err().unwrap_or_default() {
            prop_assert!(
                !problem.message.contains("parser failed")
                    && !problem.message.contains("invalid program")
            );
            prop_assert!(!problem.message.contains(char::is_control));
            prop_assert!(problem.span.is_none_or(|span| source.get(span).is_some()));
        }
    }
    Ok(())
}

const WORDS: &[&str] = &[
    "auth", "model", "1", "'a'", "has", "map", "`a`", "(", ")", "[", "]", "{", "}", ".", ",", "?",
    ":", "!", "-", "*", "in", "&&", "",
];

proptest! {
    #![proptest_config(crate::seeded(5000))]

    #[test]
    fn any_text_is_compiled_or_diagnosed(source in r#"[a-cru0-2xe'"\\`.é \n(\[/+-]{0,10}"#) {
        check_is_diagnosed(&source)?;
    }

    #[test]
    fn the_parser_never_fails_on_what_reaches_it(
        valid in prop::sample::select(&[
            "! ! auth . map ( model , - 1 * - - 1 ) [ 1 ]",
            "{ 1 : [ 1 , ] , auth ? 1 : 1 : { } , } . `a` in [ ]",
            "has ( auth . map ) && ( 1 ) - 1 ? has ( ) : - ( auth )",
        ][..]),
        swaps in prop::collection::vec((any::<prop::sample::Index>(), prop::sample::select(WORDS)), 1..4),
    ) {
        let mut words: Vec<_> = valid.split(' ').collect();
        for (place, word) in swaps {
            *place.get_mut(&mut words) = word;
        }
        check_is_diagnosed(&words.join(" "))?;
    }
}
