//! Holds, and what each store can do.

use tokenweir_plan::{OnFailure, Remote, Store};

use crate::manifests::*;
use crate::proxy::{Proxy, call};
use crate::run::{assert_says, errors, fixture, plan, warnings};

fn holds(yaml: &str, flags: &[&str]) -> Vec<u64> {
    Proxy::with_flags(yaml, flags)
        .admit(&call("m"))
        .checks
        .iter()
        .map(|check| check.hold)
        .collect()
}

fn annotated(reserve: &str) -> String {
    model_quota(
        &format!("p, annotations: {{{reserve}}}"),
        &format!(
            "costExpression: output_tokens * 2u, defaultBucket: {}",
            hourly(1000)
        ),
    )
}

#[test]
fn holds_are_off_until_a_flag_or_an_annotation_asks() {
    assert_eq!(holds(&annotated(""), &[]), [0]);
    assert_eq!(holds(&annotated(""), &["--reserve"]), [80]);
    assert_eq!(holds(&annotated("tokenweir/reserve: 'true'"), &[]), [80]);
    assert_eq!(
        holds(&annotated("tokenweir/reserve: 'false'"), &["--reserve"]),
        [0]
    );
    assert_eq!(
        holds(
            &traffic("p", GATEWAY, &[&per_hour(9, ""), &per_hour(9, TOKENS)]),
            &["--reserve"]
        ),
        [0, 100]
    );
}

#[test]
fn holds_on_a_store_without_them_are_an_error() {
    let reservation = token(
        "p",
        GATEWAY,
        "limits: {l: {rates: [{limit: 1, window: 1h}], reservation: {amount: 5}}}",
    );
    for store in ["envoy-ratelimit", "limitador"] {
        assert_says(
            &errors(annotated(""), &["--store", store, "--reserve"]),
            &[store, "cannot place holds"],
        );
        assert_says(
            &errors(annotated("tokenweir/reserve: 'true'"), &["--store", store]),
            &["cannot place holds"],
        );
        assert_says(
            &errors(
                traffic("p", GATEWAY, &[&per_hour(1, "")]),
                &["--store", store, "--reserve"],
            ),
            &["cannot place holds"],
        );
        assert_says(
            &errors(&reservation, &["--store", store]),
            &["cannot place holds"],
        );
    }
    assert_eq!(
        warnings(&annotated(""), &["--store", "quota-service", "--reserve"]),
        ""
    );
}

#[test]
fn an_approximation_is_one_warning_however_many_limits_it_touches() {
    let said = warnings(&fixture("quota-per-model"), &["--store", "envoy-ratelimit"]);
    assert_says(&said, &["as a fixed one", "here and in 1 more"]);
    assert_eq!(said.matches("warning:").count(), 1);
}

#[test]
fn what_a_store_cannot_do_is_an_error() {
    let odd_window = token(
        "p",
        GATEWAY,
        "limits: {l: {rates: [{limit: 1, window: 90s}]}}",
    );
    assert_says(
        &errors(odd_window, &["--store", "envoy-ratelimit"]),
        &["has no unit"],
    );
    let two_backends = ai_route("r", "rules: [{backendRefs: [{name: a}, {name: b}]}]")
        + &quota("p", &["a", "b"], &budgets(&[("m", 1)]));
    for pooled in [fixture("quota-premium-tenant"), two_backends] {
        assert_says(
            &errors(pooled, &["--store", "limitador"]),
            &["one of several has room"],
        );
    }
    let rules = vec![per_hour(1, ""); 1025];
    assert_says(
        &errors(
            traffic(
                "p",
                GATEWAY,
                &rules.iter().map(String::as_str).collect::<Vec<_>>(),
            ),
            &["--store", "quota-service"],
        ),
        &["at most 1024 limits"],
    );
}

#[test]
fn flags_become_settings() {
    let flags = "--store quota-service --cluster c --timeout 1s500ms --domain d --queue-capacity 7 --on-failure deny --hold-ttl 2m --default-output-tokens 9 --no-rate-limit-headers --no-force-usage";
    let settings = plan(annotated(""), &flags.split(' ').collect::<Vec<_>>()).settings;
    assert_eq!(
        settings.store,
        Store::QuotaService(Remote {
            cluster: "c".into(),
            timeout_ms: 1500,
            domain: "d".into(),
            queue_capacity: 7
        })
    );
    assert_eq!(
        (
            settings.on_failure,
            settings.hold_ttl_ms,
            settings.default_output_tokens
        ),
        (OnFailure::Deny, 120_000, 9)
    );
    assert!(!settings.rate_limit_headers && !settings.force_usage);
    assert_eq!(
        plan(annotated(""), &["--local-capacity", "5"])
            .settings
            .store,
        Store::Local { capacity: 5 }
    );
    assert_says(
        &warnings(&annotated(""), &["--cluster", "c"]),
        &["`--cluster` has no effect"],
    );
}
