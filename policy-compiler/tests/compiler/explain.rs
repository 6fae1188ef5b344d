//! `explain`.

use serde_json::{Value, json};

use crate::manifests::*;
use crate::run::{assert_says, fixture, on};

#[track_caller]
fn explained(yaml: &str, flags: &[&str]) -> Value {
    let run = on("explain", yaml, &[flags, &["--format", "json"]].concat());
    assert_eq!(run.status, 0, "{}", run.stderr);
    serde_json::from_str(&run.stdout).unwrap()
}

fn column(list: &Value, field: &str) -> Value {
    list.as_array()
        .unwrap()
        .iter()
        .map(|entry| entry[field].clone())
        .collect()
}

#[test]
fn it_shows_what_applies_from_where_at_what_cost_and_why_the_rest_does_not() {
    let flags = [
        "--model",
        "gpt-4",
        "-H",
        "X-Tenant-Id: premium-tenant",
        "--input-tokens",
        "100",
        "--output-tokens",
        "10",
    ];
    let found = explained(&fixture("quota-full"), &flags);
    assert_eq!(column(&found["applies"], "line"), json!([16, 18, 22]));
    assert_eq!(column(&found["applies"], "cost"), json!([160, 160, 160]));
    assert_eq!(
        column(&found["applies"], "tenant"),
        json!(["", "", "premium-tenant"])
    );
    let text = on("explain", fixture("quota-full"), &flags).stdout;
    assert_says(
        &text,
        &[
            "gpt-4/default (<stdin>:16)",
            "shadow mode",
            "room in [1] or [2].",
            "only where the model is `gpt-3.5-turbo`",
        ],
    );
}

#[test]
fn it_sizes_holds_from_the_body_the_flag_or_the_default() {
    let hold = |flags: &[&str]| {
        explained(
            &fixture("quota-cost-expression"),
            &[flags, &["--input-tokens", "10"]].concat(),
        )["applies"][0]["hold"]
            .clone()
    };
    assert_eq!(hold(&["--model", "gpt-4"]), Value::Null);
    assert_eq!(hold(&["--model", "gpt-4", "--reserve"]), 10 + 1024 * 6);
    assert_eq!(
        hold(&["--model", "gpt-4", "--reserve", "--max-tokens", "5"]),
        40
    );
    assert_eq!(
        hold(&[
            "--reserve",
            "--body",
            r#"{"model": "gpt-4", "max_tokens": 5, "n": 2}"#
        ]),
        70
    );
}

#[test]
fn it_tells_precedence_from_a_target_that_does_not_match() {
    let reason = |name, flags: &[&str]| {
        explained(&fixture(name), flags)["does_not_apply"][0]["reason"].to_string()
    };
    assert_says(
        &reason("token-defaults", &[]),
        &["takes precedence on this route"],
    );
    assert_says(
        &reason("token-defaults", &["--route", "other"]),
        &["does not cover this request", "chat-api"],
    );
    assert_says(
        &reason("token-org-override", &[]),
        &["takes precedence wherever"],
    );
    assert_says(
        &reason(
            "token-windows",
            &["--method", "GET", "--path", "/v1/models"],
        ),
        &["consumes no tokens"],
    );
    assert_says(
        &reason("token-tiers", &["--on-failure", "deny"]),
        &["fails", "503"],
    );
}

#[test]
fn identity_reaches_predicates_from_any_source() {
    for source in ["ext_authz", "kuadrant", "jwt", "jwt:staff"] {
        let found = explained(
            &fixture("token-tiers"),
            &[
                "--auth",
                source,
                "--identity",
                r#"{"subscription": "pro", "userid": "alice"}"#,
            ],
        );
        assert_eq!(
            json!([
                column(&found["applies"], "limit"),
                column(&found["applies"], "tenant")
            ]),
            json!([["pro-users"], ["alice"]]),
            "{source}"
        );
    }
}

#[test]
fn it_reads_the_body_and_follows_the_routes() {
    let on_body = token(
        "t",
        GATEWAY,
        r#"limits: {l: {rates: [{limit: 1, window: 1h}], counters: [{expression: 'requestBodyJSON("/user")'}]}}"#,
    );
    let yaml = ai_route(
        "r",
        &format!(
            "rules: [{}, {}]",
            for_model("a", "{name: x}"),
            for_model("b", "{name: x}, {name: y}")
        ),
    ) + &quota("p", &["x", "y"], &budgets(&[("b", 9)]))
        + &on_body;
    let found = explained(
        &yaml,
        &[
            "--body",
            r#"{"model": "b", "user": "carol"}"#,
            "--backend",
            "y",
            "--total-tokens",
            "7",
        ],
    );
    assert_eq!(
        json!([found["route"], found["rule"], found["admitted_while"]]),
        json!(["default/r", 1, "([1] or [2]) and [3]"])
    );
    assert_eq!(column(&found["applies"], "cost"), json!([0, 7, 7]));
    assert_eq!(found["applies"][2]["tenant"], "carol");
}

#[test]
fn a_request_that_the_filter_would_not_believe_is_wrong_usage() {
    for flags in [
        ["--body", "{\"model\":"],
        ["-H", "x-ai-eg-model: gpt-4"],
        ["--identity", "alice"],
    ] {
        assert_eq!(
            on("explain", fixture("walkthrough"), &flags).status,
            2,
            "{flags:?}"
        );
    }
}
