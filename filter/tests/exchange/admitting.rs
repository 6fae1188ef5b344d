//! Verdicts, and what the client is told of them.

use serde_json::json;
use tokenweir::Side::Request;
use tokenweir_expr::compile::Role;

use crate::rig::{ASK, Rig, answer, limit, program, remote};

#[test]
fn a_spent_budget_refuses_until_its_window_has_passed() {
    for settings in [json!({}), remote()] {
        let mut rig = Rig::new(settings, &[limit(900, json!({}))]);
        assert_eq!(
            [300; 4].map(|tokens| rig.spend(tokens)),
            [200, 200, 200, 429]
        );
        assert_eq!(
            rig.reply_header("x-ratelimit-remaining-tokens").as_deref(),
            Some("0")
        );
        assert_eq!(rig.reply_header("x-should-retry").as_deref(), Some("false"));
        let retry: u64 = rig.reply_header("retry-after").unwrap().parse().unwrap();
        assert!((3600..=3660).contains(&retry), "{retry}");

        rig.envoy.now.set(rig.envoy.now.get() + retry * 1000);
        assert_eq!(rig.spend(300), 200);
        assert_eq!(
            rig.envoy
                .stat("refusals;policy=QuotaPolicy/default/test;limit=tenants"),
            1
        );
        assert_eq!(
            rig.envoy
                .stat("tokens;policy=QuotaPolicy/default/test;limit=tenants;model=m;kind=total"),
            1200
        );
    }
}

#[test]
fn the_headers_describe_the_tightest_limit_as_of_admission() {
    let requests =
        json!({"id": "1123456789abcdef", "request_cost": {"number": 1}, "response_cost": null});
    let mut rig = Rig::new(json!({}), &[limit(900, json!({})), limit(5, requests)]);
    rig.spend(300);
    rig.spend(300);
    let header = |name| rig.envoy.response.borrow().header(name).unwrap();
    assert_eq!(
        [header("x-ratelimit-limit"), header("x-ratelimit-remaining")],
        ["5", "4"]
    );
    assert_eq!(
        [
            header("x-ratelimit-limit-tokens"),
            header("x-ratelimit-remaining-tokens")
        ],
        ["900", "600"]
    );
    assert!(header("x-ratelimit-reset-tokens").starts_with("1h"));
}

#[test]
fn a_verdict_that_needs_only_headers_never_contacts_the_upstream() {
    for settings in [json!({}), remote()] {
        let mut rig = Rig::new(settings, &[limit(100, json!({"when": []}))]);
        assert_eq!([100; 2].map(|tokens| rig.spend(tokens)), [200, 429]);
        assert!(!rig.envoy.request.borrow().got_headers);
    }
}

#[test]
fn a_request_that_no_limit_covers_is_not_edited() {
    let mut rig = Rig::new(json!({}), &[limit(100, json!({}))]);
    let body = r#"{"model":"free","stream":true}"#;
    rig.ask(&[], body);
    assert_eq!(rig.envoy.request.borrow().got_body, body.as_bytes());
    assert_eq!(rig.end(), json!(null));
    assert_eq!(rig.envoy.stat("requests;verdict=unmatched"), 1);
}

#[test]
fn an_unreadable_body_is_refused_only_where_a_limit_depends_on_it() {
    let priced = json!({"when": [], "response_cost": {"expression": program("model == 'm' ? total_tokens : 0u", Role::Cost)}});
    for (changes, status) in [
        (json!({}), Some(400)),
        (priced, Some(400)),
        (json!({"when": []}), None),
    ] {
        let mut rig = Rig::new(json!({}), &[limit(100, changes)]);
        rig.ask(&[], r#"{"messages":[],"model":"m"#);
        assert_eq!(rig.status(), status);
        assert_eq!(rig.envoy.request.borrow().is_whole(), status.is_none());
    }
}

#[test]
fn a_second_document_after_an_admitted_one_is_refused_and_releases_its_hold() {
    let mut rig = Rig::new(json!({}), &[limit(100, json!({"hold": {}}))]);
    rig.open(&[], false);
    rig.data(Request, ASK, false);
    rig.data(Request, r#"{"model":"other"}"#, true);
    assert_eq!(
        (rig.status(), &rig.end()["verdict"]),
        (Some(400), &json!("unreadable"))
    );
    assert_eq!(rig.spend(10), 200);
}

#[test]
fn a_spent_budget_does_not_block_listing_models_but_a_limit_of_zero_does() {
    for (ceiling, status) in [(1, None), (0, Some(429))] {
        let mut rig = Rig::new(remote(), &[limit(ceiling, json!({"when": []}))]);
        rig.spend(5);
        rig.envoy.has_no_cluster.set(true);
        rig.open(&[(":method", "GET"), (":path", "/v1/models")], true);
        assert_eq!(rig.status(), status);
    }
}

#[test]
fn a_failing_store_follows_on_failure_and_what_passed_is_still_charged() {
    for (on_failure, status, charged) in [("allow", 200, 300), ("deny", 503, 0)] {
        let mut rig = Rig::new(
            json!({"store": {"quota_service": {}}, "on_failure": on_failure}),
            &[limit(900, json!({}))],
        );
        rig.envoy.has_no_cluster.set(true);
        assert_eq!(rig.spend(300), status);
        assert_eq!(rig.envoy.stat("store_failures;cause=no_cluster"), 1);
        rig.wait(500);
        rig.envoy.has_no_cluster.set(false);
        rig.wait(3000);
        assert_eq!(rig.served, charged);
    }
}

#[test]
fn a_failing_predicate_follows_on_failure_unless_its_limit_is_a_shadow() {
    let when = json!([{"predicate": program("auth.identity.tier == 'free'", Role::Predicate)}]);
    for (on_failure, shadow, status) in [
        ("allow", false, 200),
        ("deny", false, 503),
        ("deny", true, 200),
    ] {
        let mut rig = Rig::new(
            json!({"on_failure": on_failure}),
            &[limit(900, json!({"when": when, "shadow": shadow}))],
        );
        assert_eq!(rig.spend(300), status);
        assert_eq!(rig.envoy.stat("expression_failures;role=predicate"), 1);
    }
}

#[test]
fn a_shadow_limit_is_counted_and_reported_but_never_refuses() {
    let mut rig = Rig::new(json!({}), &[limit(100, json!({"shadow": true}))]);
    rig.spend(100);
    rig.ask(&[], ASK);
    rig.respond("200", &answer(7));
    let cost = json!({"policy": "QuotaPolicy/default/test", "limit": "tenants", "tenant": "alice", "cost": 7, "shadow": true, "over": true});
    assert_eq!(rig.end()["costs"], json!([cost]));
    assert_eq!(
        rig.envoy.response.borrow().header("x-ratelimit-limit"),
        None
    );
    assert_eq!(
        rig.envoy
            .stat("shadow_refusals;policy=QuotaPolicy/default/test;limit=tenants"),
        1
    );
}

#[test]
fn a_live_request_keeps_its_hold_and_a_refusal_by_holds_says_so() {
    let mut rig = Rig::new(
        json!({"hold_ttl_ms": 3000}),
        &[limit(100, json!({"hold": {}}))],
    );
    rig.ask(&[], ASK);
    let streaming = rig.exchange.clone();
    rig.wait(10_000);
    assert_eq!(rig.spend(1), 429);
    assert_eq!(rig.reply_header("retry-after").as_deref(), Some("1"));
    assert_eq!(rig.envoy.stat("requests;verdict=held"), 1);

    drop(streaming);
    rig.wait(3500);
    assert_eq!(rig.spend(1), 200);
}

#[test]
fn a_limit_name_stays_text_in_the_refusal_and_the_stats() {
    let mut rig = Rig::new(json!({}), &[limit(0, json!({"name": "a\"b\n;c=d"}))]);
    assert_eq!(rig.spend(1), 429);
    let body: serde_json::Value =
        serde_json::from_slice(&rig.envoy.reply.borrow().as_ref().unwrap().body).unwrap();
    assert!(
        body["error"]["message"]
            .as_str()
            .unwrap()
            .contains("'a\"b\n;c=d'")
    );
    assert_eq!(
        rig.envoy
            .stat("refusals;policy=QuotaPolicy/default/test;limit=a\"b__c_d"),
        1
    );
}

#[test]
fn a_refusal_at_the_headers_does_not_wait_for_an_end_that_pausing_them_keeps_away() {
    let upgrade = [(":method", "GET"), ("upgrade", "websocket")];
    for headers in [&upgrade[..], &[("content-length", "0")]] {
        let mut rig = Rig::new(remote(), &[limit(1, json!({"when": []}))]);
        rig.spend(5);
        rig.open(headers, false);
        rig.serve();
        assert_eq!(rig.status(), Some(429));
    }
}
