//! Stored programs and the forms of their results.

use proptest::prelude::*;
use tokenweir_expr::{EvalError, Input, Program, Value};
#[cfg(target_arch = "wasm32")]
use wasm_bindgen_test::wasm_bindgen_test as test;

use crate::samples::{TRUE, request};

fn program(stored: &str) -> Program {
    stored
        .parse()
        .unwrap_or_else(|error| panic!("{stored}: {error}"))
}

#[test]
fn stored_forms_keep_their_meaning() {
    for (source, stored) in TRUE {
        assert_eq!(program(stored).test(&request), Ok(true), "{source}");
    }
}

#[test]
fn a_program_is_one_json_string() {
    let original = program("v1 add $input_tokens #18446744073709551615u");
    let json = serde_json::to_string(&original).unwrap();
    assert_eq!(json, r#""v1 add $input_tokens #18446744073709551615u""#);
    assert_eq!(serde_json::from_str::<Program>(&json).unwrap(), original);
}

#[test]
fn a_damaged_program_is_refused_with_its_cause() {
    for (stored, cause) in [
        ("", "unknown format version"),
        ("v2 #1", "unknown format version `v2`"),
        ("v1 pow #1 #2", "unknown operation `pow`"),
        ("v1 add #1", "an operand is missing"),
        ("v1 list/4294967295", "invalid program"),
        ("v1 add/3 #1 #2 #3", "wrong number of operands"),
        ("v1 map/1 #1", "wrong number of operands"),
        ("v1 #1 #2", "text after the end"),
        ("v1 $moon", "unknown input"),
        ("v1 all @0 #true", "unbound variable"),
        ("v1 #1.5", "bad constant"),
        ("v1 'a%zz", "bad escape"),
        ("v1 ~( 'a", "never closed"),
    ] {
        let error = serde_json::from_value::<Program>(stored.into()).unwrap_err();
        assert!(error.to_string().contains(cause), "{stored}: {error}");
    }
}

#[test]
fn each_input_is_listed_once() {
    let inputs = [Input::Header("a".into()), Input::Model];
    assert_eq!(
        program("v1 list/3 $header:a $model $header:a").inputs(),
        inputs
    );
}

#[test]
fn a_cost_is_whole_and_never_negative() {
    for (stored, cost) in [
        ("v1 #2.5d", Ok(3)),
        ("v1 #2.49d", Ok(2)),
        ("v1 #-0.0d", Ok(0)),
        ("v1 #5000000000", Ok(5_000_000_000)),
        ("v1 $reasoning_tokens", Ok(0)),
        ("v1 xadd xsub #1u #5 #10u", Ok(6)),
        ("v1 xrem xdiv xmul #9u #3 #2 #5u", Ok(3)),
        ("v1 #-0.1d", Err(EvalError::Negative)),
        ("v1 #-1", Err(EvalError::Negative)),
        ("v1 #NaNd", Err(EvalError::Negative)),
        ("v1 #infd", Err(EvalError::Overflow)),
        ("v1 #18446744073709551616d", Err(EvalError::Overflow)),
        ("v1 sub #1u #2u", Err(EvalError::Overflow)),
        (
            "v1 xmul #18446744073709551615u #18446744073709551615u",
            Err(EvalError::Overflow),
        ),
        ("v1 '1", Err(EvalError::WrongType)),
    ] {
        assert_eq!(program(stored).cost(&request), cost, "{stored}");
    }
}

#[test]
fn equal_numbers_give_one_key() {
    let key = |stored| program(stored).key(&request).map(|key| key.to_string());
    for stored in ["v1 #42", "v1 #42u", "v1 #42.0d", "v1 '42"] {
        assert_eq!(key(stored).as_deref(), Ok("42"));
    }
    assert_eq!(
        key("v1 #1234567890123456.0d").as_deref(),
        Ok("1234567890123456")
    );
    assert_eq!(key("v1 #-0.0d").as_deref(), Ok("0"));
    assert_eq!(key("v1 list"), Err(EvalError::WrongType));
}

#[test]
fn absence_is_told_apart_from_faults() {
    for stored in [
        "v1 #null",
        "v1 $header:x-user",
        "v1 at at $auth 'identity 'tier",
        "v1 at $body:/metadata 'user",
        "v1 lowerAscii $body:/user",
        "v1 at list/1 'a #4294967296",
    ] {
        assert!(
            program(stored).key(&request).unwrap_err().is_missing(),
            "{stored}"
        );
    }
    for stored in [
        "v1 int $header:x-tier",
        "v1 lowerAscii #1",
        "v1 charAt 'a #4294967296",
    ] {
        assert!(
            !program(stored).key(&request).unwrap_err().is_missing(),
            "{stored}"
        );
    }
}

#[test]
fn a_ttl_rounds_up_to_milliseconds() {
    let ttl = |text| program(&format!("v1 duration '{text}")).milliseconds(&request);
    assert_eq!(ttl("1h30m"), Ok(5_400_000));
    assert_eq!(ttl(".5s1ns"), Ok(501));
    assert_eq!(ttl("-1s"), Err(EvalError::Negative));
    assert_eq!(ttl("9999999h"), Err(EvalError::Overflow));
    for text in ["", "5", "s", ".s", "1d", "1h-1m", "1e3s"] {
        assert_eq!(ttl(text), Err(EvalError::BadConversion), "{text}");
    }
}

#[test]
fn dates_agree_with_counting_the_days() {
    let parts = program(
        "v1 transform list/1 timestamp $header:t \
         list/6 int @0 string @0 getFullYear @0 getMonth @0 getDayOfMonth @0 getDayOfYear @0",
    );
    // The first second of the year 1.
    let mut seconds = -62_135_596_800;
    for year in 1..=9999 {
        let is_leap = year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);
        // Centuries, both sides of 1970 in each cycle of 400 years, and a few others.
        let is_sampled = year % 100 < 2 || year % 97 == 8 || matches!(year % 400, 369 | 370);
        let mut day_of_year = 0;
        for (month, days) in (0..).zip([
            31,
            28 + i64::from(is_leap),
            31,
            30,
            31,
            30,
            31,
            31,
            30,
            31,
            30,
            31,
        ]) {
            let edges = [0, days - 1, days];
            let tried: &[i64] = if is_sampled { &edges } else { &[] };
            for &day in tried {
                let text = Value::from(
                    format!("{year:04}-{:02}-{:02}T00:00:00Z", month + 1, day + 1).as_str(),
                );
                let [at, year, month, date, yday] =
                    [seconds + day * 86_400, year, month, day, day_of_year + day].map(Value::Int);
                let expected = Value::List(
                    [Value::List(
                        [at, text.clone(), year, month, date, yday].into(),
                    )]
                    .into(),
                );
                let result = parts.evaluate(&|_: &Input| Some(text.clone()));
                assert_eq!(result.ok(), (day < days).then_some(expected), "{text:?}");
            }
            day_of_year += days;
            seconds += days * 86_400;
        }
    }
}

proptest! {
    #![proptest_config(crate::seeded(4000))]

    #[test]
    fn a_damaged_program_never_panics(
        (_, stored) in prop::sample::select(TRUE),
        swaps in prop::collection::vec(any::<(prop::sample::Index, prop::sample::Index)>(), 1..3),
    ) {
        let extremes = ["#-9223372036854775808", "#9223372036854775807", "#NaNd", "#0", "'", "é", "#é", "xdiv"];
        let spare: Vec<_> = TRUE.iter().flat_map(|(_, stored)| stored.split(' ')).chain(extremes.repeat(10)).collect();
        let mut words: Vec<_> = stored.split(' ').collect();
        for (place, word) in swaps {
            *place.get_mut(&mut words) = spare[word.index(spare.len())];
        }
        if let Ok(program) = words.join(" ").parse::<Program>() {
            // Whatever it gives, it gives nothing that needs an input it has not declared.
            let declared = |input: &Input| {
                if program.inputs().contains(input) { request(input) } else { None }
            };
            prop_assert_eq!(program.key(&request), program.key(&declared));
        }
    }
}
