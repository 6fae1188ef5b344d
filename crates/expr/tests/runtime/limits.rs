//! No program and no input makes an evaluation take unbounded time, memory or stack.

use tokenweir_expr::{EvalError, Input, Program, Value};
#[cfg(target_arch = "wasm32")]
use wasm_bindgen_test::wasm_bindgen_test as test;

fn run(stored: &str, input: &Value) -> Result<Value, EvalError> {
    stored
        .parse::<Program>()
        .unwrap()
        .evaluate(&|_: &Input| Some(input.clone()))
}

fn assert_stopped(stored: &str, input: &Value) {
    assert_eq!(
        run(stored, input).err(),
        Some(EvalError::TooMuchWork),
        "{stored}"
    );
}

#[test]
fn nested_loops_stop_even_under_an_or() {
    let numbers = Value::List((0..1000).map(Value::Int).collect());
    assert_stopped("v1 or all $auth all $auth all $auth #true #true", &numbers);
}

#[test]
fn values_that_double_stop() {
    let doubling = |start: &str, step: &str| {
        format!(
            "v1 {}list/1 {start}{}",
            "transform ".repeat(60),
            step.repeat(60)
        )
    };
    assert_stopped(&doubling("'ab", " add @0 @0"), &Value::Null);
    assert_stopped(&doubling("list/1 #1", " add @0 @0"), &Value::Null);
    assert_stopped(&doubling("#1", " list/2 @0 @0"), &Value::Null);
}

#[test]
fn string_functions_pay_for_their_size() {
    let text = Value::from("a".repeat(60_000).as_str());
    assert_stopped("v1 replace $model 'a $model", &text);
    assert_stopped("v1 join/2 split $model ' $model", &text);
    assert_stopped(
        "v1 transform list/1 $model all split @0 ' not contains @1 'b",
        &text,
    );
    assert_stopped("v1 ~a{1000}b $model", &text);
}

#[test]
fn the_largest_header_fits_in_ordinary_predicates() {
    let commas = Value::from(format!("{}agold,gold", ",".repeat(60 * 1024)).as_str());
    for stored in [
        "v1 exists split $header:groups ', eq trim @0 'gold",
        "v1 ~[a-z]{1,114}gold $header:groups",
        "v1 ~(^|,)(gold|platinum)(,|$) $header:groups",
    ] {
        assert_eq!(run(stored, &commas), Ok(Value::Bool(true)), "{stored}");
    }
}

#[test]
fn deep_values_are_neither_built_nor_compared() {
    let wrap = format!(" {}@0", "list/1 ".repeat(60));
    assert_stopped(
        &format!(
            "v1 transform transform transform list/1 #1{}",
            wrap.repeat(3)
        ),
        &Value::Null,
    );
    let deep = (0..200).fold(Value::Null, |inner, _| Value::List([inner].into()));
    assert_stopped("v1 eq $auth $auth", &deep);
}

#[test]
fn programs_nest_to_the_limit_and_no_further() {
    let nested = |depth| format!("v1 {}#true", "all $auth ".repeat(depth));
    assert_eq!(
        run(&nested(127), &Value::List([Value::Null].into())),
        Ok(Value::Bool(true))
    );
    for depth in [128, 20_000] {
        let error = nested(depth).parse::<Program>().unwrap_err();
        assert!(error.to_string().contains("nested more than 128"));
    }
}
