//! TokenRateLimitPolicy.

use serde_json::json;
use tokenweir_ledger::Window;

use crate::manifests::*;
use crate::proxy::{Proxy, call};
use crate::run::{assert_says, errors, plan, warnings};

const ROUTE: &str = "kind: HTTPRoute, name: r";
const NEVER: &str = "when: [{predicate: 'false'}]";

fn block(kind: &str, strategy: &str, fields: &str) -> String {
    format!("{kind}: {{strategy: {strategy}, {fields}}}")
}

fn one_limit(fields: &str) -> String {
    token(
        "p",
        GATEWAY,
        &format!("limits: {{l: {{rates: [{{limit: 1000, window: 1h}}], {fields}}}}}"),
    )
}

#[test]
fn defaults_and_overrides_combine_by_their_strategy() {
    let route = token("r", ROUTE, &limits(&[("both", 10), ("route", 20)]));
    let cases = [
        ("defaults", "atomic", vec![10, 20]),
        ("defaults", "merge", vec![10, 2, 20]),
        ("overrides", "atomic", vec![1, 2]),
        ("overrides", "merge", vec![1, 2, 20]),
    ];
    for (kind, strategy, ceilings) in cases {
        let proxy = Proxy::new(
            &(token(
                "g",
                GATEWAY,
                &block(kind, strategy, &limits(&[("both", 1), ("gateway", 2)])),
            ) + &route),
        );
        assert_eq!(
            proxy.ceilings(&call("m").route("r")),
            ceilings,
            "{kind} {strategy}"
        );
        assert_eq!(proxy.ceilings(&call("m")), [1, 2]);
    }
}

#[test]
fn on_one_target_the_newest_defaults_and_the_oldest_overrides_win() {
    for (kind, winner) in [("defaults", 2), ("overrides", 1)] {
        let policy = |name, limit| {
            token(
                name,
                GATEWAY,
                &block(kind, "atomic", &limits(&[("l", limit)])),
            )
        };
        let by_name = policy("b", 2) + &policy("a", 1);
        assert_eq!(Proxy::new(&by_name).ceilings(&call("m")), [winner]);
        assert_says(&warnings(&by_name, &[]), &["can never apply"]);
        let by_age = policy("a, creationTimestamp: 2025-06-01T00:00:00Z", 2)
            + &policy("b, creationTimestamp: 2025-01-01T00:00:00Z", 1);
        assert_eq!(Proxy::new(&by_age).ceilings(&call("m")), [winner]);
    }
}

#[test]
fn a_routes_when_gates_merged_defaults_but_never_an_override() {
    let route = token(
        "r",
        ROUTE,
        &format!(
            "{NEVER}, dataExtraction: {{response: {{totalTokens: [/zero]}}}}, {}",
            limits(&[("route", 2)])
        ),
    );
    let with = |kind| {
        token(
            "g",
            GATEWAY,
            &block(kind, "merge", &limits(&[("gateway", 1)])),
        ) + &route
    };
    assert!(
        Proxy::new(&with("defaults"))
            .names(&call("m").route("r"))
            .is_empty()
    );
    assert_eq!(
        Proxy::new(&with("overrides")).names(&call("m").route("r")),
        ["gateway"]
    );
    assert!(
        plan(with("overrides"), &[])
            .limits
            .iter()
            .all(|limit| limit.total_pointers.is_empty() == (limit.name == "gateway"))
    );
}

#[test]
fn a_gateway_policys_counters_span_its_routes() {
    let gateway = token(
        "g",
        GATEWAY,
        &block("defaults", "merge", &limits(&[("org", 300)])),
    );
    let mut proxy = Proxy::new(
        &(gateway
            + &token(
                "r",
                ROUTE,
                &format!("when: [{{predicate: 'true'}}], {}", limits(&[("own", 200)])),
            )),
    );
    assert_eq!(
        ["r", "other", "third"].map(|route| proxy.until_refused(&call("m").route(route))),
        [2, 1, 0]
    );
}

#[test]
fn the_tighter_of_two_limits_with_one_condition_is_enforced() {
    let when = "when: [{predicate: 'request.method == \"POST\"'}]";
    let spec = format!(
        "limits: {{user: {{{when}, rates: [{{limit: 3000, window: 1m}}], counters: [{{expression: auth.identity.userid}}]}}, all: {{{when}, rates: [{{limit: 100, window: 1m}}]}}}}"
    );
    assert_eq!(
        Proxy::new(&token("p", GATEWAY, &spec))
            .until_refused(&call("m").identity(json!({"userid": "a"}))),
        1
    );
}

#[test]
fn a_missing_counter_attribute_means_the_anonymous_counter() {
    let mut proxy = Proxy::new(&one_limit("counters: [{expression: auth.identity.userid}]"));
    let calls = [
        call("m"),
        call("m").identity(json!({"groups": ["a"]})),
        call("m").identity(json!({"userid": "a", "groups": ["a"]})),
    ];
    assert_eq!(calls.map(|call| proxy.until_refused(&call)), [10, 0, 10]);
}

#[test]
fn an_exhausted_budget_does_not_block_listing_models() {
    let mut proxy = Proxy::new(&one_limit(""));
    assert_eq!(proxy.until_refused(&call("m")), 10);
    assert!(
        proxy.send(
            &call("")
                .header(":method", "GET")
                .header(":path", "/v1/models")
        )
    );
}

#[test]
fn what_could_never_be_evaluated_is_refused() {
    assert_says(
        &errors(one_limit("counters: [{expression: unknown.path}]"), &[]),
        &["`unknown"],
    );
    assert_says(
        &errors(
            one_limit("when: [{predicate: 'responseBodyJSON(\"/x\") == 1'}]"),
            &[],
        ),
        &["responseBodyJSON"],
    );
}

#[test]
fn the_auth_flag_names_the_source_of_identity() {
    let yaml = one_limit("when: [{predicate: 'request.auth.claims[\"tier\"] == \"free\"'}]");
    let jwt = call("m").metadata(json!({"envoy.filters.http.jwt_authn": {"staff": {"tier": "pro"}, "public": {"tier": "free"}}}));
    assert_eq!(
        ["jwt:public", "jwt:staff"].map(|source| Proxy::with_flags(&yaml, &["--auth", source])
            .names(&jwt)
            .len()),
        [1, 0]
    );
}

#[test]
fn windows_are_go_durations_or_days() {
    for (window, seconds) in [
        ("90s", 90),
        ("1h30m", 5400),
        ("2000ms", 2),
        ("720h", 2_592_000),
        ("1d", 86_400),
        ("1d12h", 129_600),
    ] {
        assert_eq!(
            plan(one_limit("").replace("1h}", &format!("{window}}}")), &[]).limits[0].window,
            Window::Sliding { seconds }
        );
    }
    for (window, cause) in [
        ("500ms", "whole number of seconds"),
        ("0s", "is empty"),
        ("60", "not a duration"),
        ("1mo", "unit"),
        ("99999d", "10 years"),
    ] {
        assert_says(
            &errors(one_limit("").replace("1h}", &format!("{window}}}")), &[]),
            &[cause],
        );
    }
}

#[test]
fn a_reservation_holds_as_written() {
    let cases = [
        ("{}", 100, 60_000, true),
        ("{amount: 5_000}", 5000, 60_000, true),
        (
            r#"{amount: 'uint(request.headers["x-hold"])', ttl: 'duration("30s")'}"#,
            7,
            30_000,
            false,
        ),
        ("{amount: 0}", 0, 0, false),
    ];
    for (reservation, hold, ttl, renews) in cases {
        let admit = Proxy::with_flags(
            &one_limit(&format!("reservation: {reservation}")),
            &["--reserve"],
        )
        .admit(&call("m").header("x-hold", "7"));
        assert_eq!(
            (admit.checks[0].hold, admit.hold_ttl, admit.renew),
            (hold, ttl, renews),
            "{reservation}"
        );
    }
    assert_says(
        &errors(one_limit("reservation: {amount: -1, ttl: 30s}"), &[]),
        &["is negative", "duration(\"30s\")"],
    );
}

#[test]
fn data_extraction_gives_the_pointers_to_the_total() {
    let with = |response: &str| {
        token(
            "p",
            GATEWAY,
            &format!(
                "dataExtraction: {{response: {{{response}}}}}, {}",
                limits(&[("l", 1)])
            ),
        )
    };
    assert_eq!(
        plan(with("totalTokens: [/b, /a/0]"), &[]).limits[0].total_pointers,
        ["/b", "/a/0"]
    );
    assert_says(
        &errors(with("totalTokens: [usage.total]"), &[]),
        &["not a JSON pointer"],
    );
    assert_says(
        &errors(with("total_tokens: [/a]"), &[]),
        &["did you mean `totalTokens`?"],
    );
    assert_says(
        &warnings(&with("promptTokens: [/a]"), &[]),
        &["is not used"],
    );
}
