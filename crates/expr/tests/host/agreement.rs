//! Generated expressions and patterns agree with independent implementations.

use std::cell::Cell;

use proptest::prelude::*;
use proptest::test_runner::{TestRng, TestRunner};
use tokenweir_expr::compile::compile_any;
use tokenweir_expr::{Input, Pattern, Value};

/// For each type, its leaves and then its compound forms, in which a capital stands for an
/// expression: Bool, Int, Uint, Double, String or List (of ints).
#[rustfmt::skip]
const GRAMMAR: [(char, &[&str], &[&str]); 6] = [
    ('B', &["true", "false"], &[
        "(B && B)", "(B || B)", "(B || B && B)", "(B && B || B)", "(!(B))", "(B ? B : B)", "(B == B)",
        "(I < I)", "(I >= I)", "(I == I)", "(U <= U)", "(U != U)", "(U > U)", "(D == D)", "(S < S)", "(S == S)",
        "(L == L)", "(I in L)", "(S in {'a': 1, 'ab': 2})", "S.contains(S)", "S.startsWith(S)", "S.endsWith(S)",
        "S.matches('^a.?b|1$')", "L.all(n, n > I)", "L.exists(n, n == I)", "L.exists_one(n, n < I)", "has({'a': I}.a)",
    ]),
    ('I', &["0", "1", "2", "7", "(-1)", "(-3)", "0x10", "9223372036854775807", "(-9223372036854775807)", "4294967296"], &[
        "(I + I)", "(I - I)", "(I * I)", "(I / I)", "(I % I)", "(I - I - I)", "(I + I * I)", "(I / I * I % I)", "(-(I))",
        "(B ? I : I)", "(B ? I : B ? I : I)", "int(U)", "int(D)", "size(L)", "L[0]", "L[I]", "{'a': I, 'b': I}[S]",
    ]),
    ('U', &["0u", "1u", "3u", "10u", "1000u", "4294967296u", "18446744073709551615u"], &[
        "(U + U)", "(U - U)", "(U * U)", "(U / U)", "(U % U)", "(U + U / U + U * U)", "(B ? U : U)", "uint(I)", "uint(D * 0.0 + 2.5)",
    ]),
    ('D', &["0.0", "0.5", "1.0", "(-2.25)", "1e3", "1e300"], &[
        "(D + D)", "(D - D)", "(D * D)", "(D / D)", "(D - D * D)", "(-(D))", "(B ? D : D)", "double(I)", "double(U)",
    ]),
    ('S', &["''", "'a'", "\"b\"", "'ab'", "'é'", "'\\x41\\n'", "'1'"], &["(S + S)", "(B ? S : S)", "string(I)", "string(U)"]),
    ('L', &["[1]", "[1, 2, 3]", "[0, 7]"], &[
        "[I]", "[I, I]", "(L + L)", "(B ? L : L)", "L.map(n, n * I)", "L.filter(n, n != I)", "L.map(n, n > I, n + 1)",
    ]),
];

fn generate(kind: char, depth: u32, rng: &mut TestRng) -> String {
    let Some((_, leaves, compounds)) = GRAMMAR.iter().find(|(known, ..)| *known == kind) else {
        return kind.into();
    };
    let forms = if depth == 0 || rng.random_ratio(1, 5) {
        leaves
    } else {
        compounds
    };
    let form = forms[rng.random_range(0..forms.len())];
    form.chars()
        .map(|c| generate(c, depth.saturating_sub(1), rng))
        .collect()
}

fn convert(value: &cel::Value) -> Value {
    match value {
        cel::Value::Bool(truth) => Value::Bool(*truth),
        cel::Value::Int(number) => Value::Int(*number),
        cel::Value::UInt(number) => Value::Uint(*number),
        cel::Value::Float(number) => Value::Double(*number),
        cel::Value::String(text) => text.as_str().into(),
        cel::Value::List(items) => Value::List(items.iter().map(convert).collect()),
        other => panic!("the grammar has no {other:?}"),
    }
}

#[test]
fn generated_expressions_agree_with_the_cel_crate() {
    let sources = (0..GRAMMAR.len(), 1..4_u32)
        .prop_perturb(|(kind, depth), mut rng| generate(GRAMMAR[kind].0, depth, &mut rng));
    let (context, values) = (cel::Context::default(), Cell::new(0));
    let agree = |source: String| {
        let ours = compile_any(&source)
            .unwrap()
            .evaluate(&|_: &Input| None)
            .ok();
        let theirs = cel::Program::compile(&source)
            .unwrap()
            .execute(&context)
            .ok();
        values.set(values.get() + u32::from(ours.is_some()));
        // As text, so that a NaN equals itself.
        prop_assert_eq!(
            format!("{ours:?}"),
            format!("{:?}", theirs.as_ref().map(convert))
        );
        Ok(())
    };
    TestRunner::new(crate::seeded(2000))
        .run(&sources, agree)
        .unwrap();
    assert!(
        (1000..1900).contains(&values.get()),
        "values and errors are both compared"
    );
}

/// Patterns in the syntax that RE2 and the `regex` crate share.
fn pattern() -> impl Strategy<Value = String> {
    let atoms = [
        "a",
        "b",
        "A",
        "1",
        ".",
        r"\.",
        r"\d",
        r"\W",
        r"\s",
        "[ab]",
        "[^a]",
        "[a-c1]",
        "[X-a]",
        "[[:^lower:]]",
        r"[^\d]",
        "[[:upper:]]",
        "^",
        "$",
        r"\b",
    ];
    prop::sample::select(atoms.to_vec())
        .prop_map(String::from)
        .prop_recursive(3, 12, 2, |inner| {
            let forms = [
                "XY",
                "X|Y",
                "(X)*Y",
                "(X)+?Y",
                "(?:X)?Y",
                "(X){2}Y",
                "X(Y){0,2}",
                "(?i:X)Y",
                "X(?i)Y",
                "((?ms)X|Y)",
            ];
            (prop::sample::select(forms.to_vec()), inner.clone(), inner)
                .prop_map(|(form, x, y)| form.replace('X', &x).replace('Y', &y))
        })
}

proptest! {
    #![proptest_config(crate::seeded(1000))]

    #[test]
    fn generated_patterns_agree_with_the_regex_crate(source in pattern(), texts in prop::collection::vec("[abxAB1. \n]{0,3}", 60)) {
        let ours = Pattern::new(&source).unwrap();
        let search = compile_any(&format!("request.path.matches(r'{source}')")).unwrap();
        let theirs = |source: &str| regex::bytes::RegexBuilder::new(source).unicode(false).build().unwrap();
        let (whole, anywhere) = (theirs(&format!(r"\A(?:{source})\z")), theirs(&source));
        for text in texts {
            prop_assert_eq!(ours.matches_whole(&text), whole.is_match(text.as_bytes()), "{:?}", text);
            let found = search.test(&|_: &Input| Some(text.as_str().into()));
            prop_assert_eq!(found, Ok(anywhere.is_match(text.as_bytes())), "{:?}", text);
        }
    }
}
