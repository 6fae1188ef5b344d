//! QuotaPolicy.

use tokenweir_ledger::Window;

use crate::manifests::*;
use crate::proxy::{Proxy, UNLIMITED, call};
use crate::run::{assert_says, errors, plan, warnings};

const ALL_BUCKETS: &str = "p, annotations: {tokenweir/bucket-mode: all}";

fn tenant_and_default() -> String {
    format!(
        "defaultBucket: {}, bucketRules: [{{{PER_TENANT}, quota: {}}}]",
        hourly(150),
        hourly(100)
    )
}

fn selecting(selector: &str) -> Proxy {
    Proxy::new(&model_quota(
        "p",
        &format!(
            "bucketRules: [{{clientSelectors: [{selector}], quota: {}}}]",
            hourly(100)
        ),
    ))
}

#[test]
fn shared_admits_while_any_bucket_has_room_and_says_so() {
    let yaml = model_quota("p", &tenant_and_default());
    assert_eq!(
        Proxy::new(&yaml).until_refused(&call("m").tenant("a").using(120, 0)),
        2
    );
    assert_says(
        &warnings(&yaml, &["--deny-warnings"]),
        &["note:", "tokenweir/bucket-mode: all"],
    );
}

#[test]
fn bucket_mode_all_makes_a_tenants_rule_a_cap() {
    let mut proxy = Proxy::new(&model_quota(ALL_BUCKETS, &tenant_and_default()));
    assert_eq!(
        ["a", "b", "c"].map(|tenant| proxy.until_refused(&call("m").tenant(tenant).using(120, 0))),
        [1, 1, 0]
    );
}

#[test]
fn leaving_out_a_distinct_header_gains_nothing() {
    let with_default = Proxy::new(&model_quota("p", &tenant_and_default()));
    assert_eq!(with_default.names(&call("m")), ["m/default"]);
    assert_eq!(
        selecting("{headers: [{name: x-tenant-id, type: Distinct}]}").until_refused(&call("m")),
        1
    );
}

#[test]
fn distinct_tenants_pay_tokens_and_not_requests() {
    let mut proxy = selecting("{headers: [{name: X-Tenant-ID, type: Distinct}]}");
    assert_eq!(
        ["a", "b"].map(|tenant| proxy.until_refused(&call("m").tenant(tenant))),
        [1, 1]
    );
}

#[test]
fn every_selector_kind_is_honoured() {
    let m = || call("m");
    let cases = [
        (
            "{headers: [{name: x-tenant-id, value: a}]}",
            m().tenant("a"),
            m().tenant("A"),
        ),
        (
            "{headers: [{name: x-tenant-id, value: 007}]}",
            m().tenant("007"),
            m().tenant("7"),
        ),
        (
            "{headers: [{name: x-tenant-id, value: a, invert: true}]}",
            m(),
            m().tenant("a"),
        ),
        (
            "{headers: [{name: x-tenant-id, type: RegularExpression, value: 'a.'}]}",
            m().tenant("ab"),
            m().tenant("abc"),
        ),
        (
            "{methods: [{value: PUT}]}, {methods: [{value: POST}]}",
            m(),
            m().header(":method", "PATCH"),
        ),
        (
            "{methods: [{value: PUT, invert: true}]}",
            m(),
            m().header(":method", "PUT"),
        ),
        (
            "{path: {value: /v1/chat}}",
            m(),
            m().header(":path", "/v1/chatter"),
        ),
        (
            "{path: {type: Exact, value: /a}}",
            m().header(":path", "/a?x=1"),
            m().header(":path", "/a/b"),
        ),
        (
            "{path: {type: RegularExpression, value: '/v[0-9]/.*', invert: true}}",
            m().header(":path", "/a"),
            m(),
        ),
        (
            "{queryParams: [{name: user, value: a b}]}",
            m().header(":path", "/?user=a%20b"),
            m().header(":path", "/?User=a%20b"),
        ),
        (
            "{sourceCIDR: {value: 192.0.2.9/24}}",
            m(),
            m().client("192.0.3.1"),
        ),
        (
            "{sourceCIDR: {value: '::ffff:192.0.2.0/120'}}",
            m(),
            m().client("192.0.3.1"),
        ),
        (
            "{sourceCIDR: {value: '2001:db8::/32', invert: true}}",
            m(),
            m().client("2001:db8::1"),
        ),
        (
            "{path: {value: /v1}}, {path: {value: /v1/models, invert: true}}",
            m(),
            m().header(":path", "/v1/models"),
        ),
    ];
    for (selector, matching, other) in cases {
        let proxy = selecting(selector);
        assert_eq!(
            (proxy.names(&matching).len(), proxy.names(&other).len()),
            (1, 0),
            "{selector}"
        );
    }
}

#[test]
fn addresses_and_query_parameters_can_be_distinct() {
    let mut proxy = selecting("{sourceCIDR: {value: '::/0', type: Distinct}}");
    assert_eq!(
        ["::1", "::2", "::1"].map(|client| proxy.until_refused(&call("m").client(client))),
        [1, 1, 0]
    );
    let mut proxy = selecting("{queryParams: [{name: user, type: Distinct}]}");
    assert_eq!(
        ["/?user=a", "/?user=b", "/x?user=a"]
            .map(|path| proxy.until_refused(&call("m").header(":path", path))),
        [1, 1, 0]
    );
}

#[test]
fn a_default_bucket_of_0_is_no_bucket_but_a_rule_of_0_refuses() {
    let yaml = model_quota(
        "p",
        &format!(
            "defaultBucket: {0}, bucketRules: [{{clientSelectors: [{{headers: [{{name: x-tenant-id, value: a}}]}}], quota: {0}}}]",
            hourly(0)
        ),
    );
    assert_says(&warnings(&yaml, &[]), &["means no bucket"]);
    assert_eq!(
        ["a", "b"].map(|tenant| Proxy::new(&yaml).until_refused(&call("m").tenant(tenant))),
        [0, UNLIMITED]
    );
}

#[test]
fn a_service_quota_caps_on_top_of_the_models_own() {
    let spec = format!(
        "serviceQuota: {{costExpression: total_tokens * 2u, quota: {}}}, {}",
        hourly(1000),
        budgets(&[("a", 300), ("b", 10_000)])
    );
    let mut proxy = Proxy::new(&quota("p", &["my-backend"], &spec));
    assert_eq!(
        ["a", "b", "c"].map(|model| proxy.until_refused(&call(model))),
        [3, 2, 0]
    );
}

#[test]
fn precedence_is_model_by_model() {
    let yaml = quota("b", &["my-backend"], &budgets(&[("x", 1), ("y", 2)]))
        + &quota("a", &["my-backend"], &budgets(&[("x", 3)]));
    assert_eq!(
        ["x", "y"].map(|model| Proxy::new(&yaml).ceilings(&call(model))),
        [[3], [2]]
    );
}

#[test]
fn each_target_has_its_own_counters() {
    let mut proxy = Proxy::new(&quota("p", &["one", "two"], &budgets(&[("m", 100)])));
    assert_eq!(
        ["one", "default/two", "two"]
            .map(|cluster| proxy.until_refused(&call("m").cluster(cluster))),
        [1, 1, 0]
    );
    assert_eq!(proxy.names(&call("m").cluster("two")), ["two/m/default"]);
}

#[test]
fn of_several_backends_the_one_that_served_is_charged() {
    let rule = for_model(
        "m",
        "{name: b, modelNameOverride: small}, {name: b, modelNameOverride: large}",
    );
    let yaml = ai_route("r", &format!("rules: [{rule}]"))
        + &quota("p", &["b"], &budgets(&[("small", 100), ("large", 200)]));
    let served = |reference| {
        call("m")
            .route("httproute/default/r/rule/0/match/0/*")
            .cluster(&format!("default/b/route/r/rule/0/ref/{reference}"))
    };
    let mut proxy = Proxy::new(&yaml);
    assert_eq!(
        [proxy.costs(&served(0)), proxy.costs(&served(1))],
        [[100, 0], [0, 100]]
    );
    assert!(proxy.send(&served(0)));
    assert_eq!(proxy.until_refused(&served(1)), 2);
}

#[test]
fn a_sibling_without_a_quota_admits_unless_it_gets_no_traffic() {
    for (weight, admitted) in [(1, UNLIMITED), (0, 1)] {
        let yaml = ai_route(
            "r",
            &format!("rules: [{{backendRefs: [{{name: a}}, {{name: b, weight: {weight}}}]}}]"),
        ) + &quota("p", &["a"], &budgets(&[("m", 100)]));
        assert_eq!(
            Proxy::new(&yaml).until_refused(&call("m").route("r").cluster("a")),
            admitted
        );
    }
}

#[test]
fn a_model_that_no_route_serves_is_warned_of() {
    let route = ai_route(
        "r",
        &format!(
            "rules: [{}]",
            for_model("m", "{name: b, modelNameOverride: gpt-4o}")
        ),
    );
    assert_says(
        &warnings(
            &(route.clone() + &quota("p", &["b"], &budgets(&[("gpt4o", 1)]))),
            &[],
        ),
        &["can never apply", "did you mean `gpt-4o`?"],
    );
    assert_says(
        &warnings(
            &(route.clone() + &quota("p", &["c"], &budgets(&[("m", 1)]))),
            &[],
        ),
        &["no AIGatewayRoute in the input leads to `default/c`"],
    );
    assert_eq!(
        warnings(
            &(route + &quota("p", &["b"], &budgets(&[("gpt-4o", 1)]))),
            &[]
        ),
        ""
    );
}

#[test]
fn annotations_give_other_windows() {
    let day = 86_400;
    let cases = [
        (
            "",
            [
                Window::Sliding { seconds: 60 },
                Window::Sliding { seconds: day },
            ],
        ),
        (
            "tokenweir/window: fixed",
            [
                Window::Fixed { seconds: 60 },
                Window::Fixed { seconds: day },
            ],
        ),
        (
            "tokenweir/duration: 1w",
            [Window::Sliding { seconds: 7 * day }; 2],
        ),
        (
            "tokenweir/duration: 1d=1mo",
            [
                Window::Sliding { seconds: 60 },
                Window::Sliding { seconds: 30 * day },
            ],
        ),
        (
            "tokenweir/duration: '1m=15m, 1d=1y', tokenweir/window: fixed",
            [
                Window::Fixed { seconds: 900 },
                Window::Calendar { months: 12 },
            ],
        ),
    ];
    for (annotations, windows) in cases {
        let buckets = "defaultBucket: {limit: 1, duration: 1m}, bucketRules: [{quota: {limit: 9, duration: 1d}}]";
        let plan = plan(
            model_quota(&format!("p, annotations: {{{annotations}}}"), buckets),
            &[],
        );
        assert_eq!(
            plan.limits
                .iter()
                .map(|limit| limit.window)
                .collect::<Vec<_>>(),
            windows,
            "{annotations}"
        );
    }
}

#[test]
fn a_month_as_the_duration_points_to_the_annotation() {
    assert_says(
        &errors(
            model_quota("p", "defaultBucket: {limit: 1, duration: 1mo}"),
            &[],
        ),
        &["tokenweir/duration: \"1d=1mo\""],
    );
}

#[test]
fn limits_are_64_bit() {
    for limit in [5_000_000_000, u64::MAX] {
        assert_eq!(
            plan(
                model_quota("p", &format!("defaultBucket: {}", hourly(limit))),
                &[]
            )
            .limits[0]
                .ceiling,
            limit
        );
    }
}

#[test]
fn a_price_in_fractions_compiles() {
    let yaml = model_quota(
        "p",
        &format!(
            "costExpression: input_tokens * 4.0 / 1000000, defaultBucket: {}",
            hourly(9)
        ),
    );
    assert_eq!(Proxy::new(&yaml).costs(&call("m").using(1_400_000, 0)), [6]);
}

#[test]
fn the_plan_grows_with_routes_plus_models_and_not_their_product() {
    let yaml = |count: u64| -> String {
        let pair = |n| {
            ai_route(
                &format!("r{n}"),
                &format!("rules: [{}]", for_model(&format!("m{n}"), "{name: b}")),
            ) + &quota(
                &format!("p{n}"),
                &["b"],
                &budgets(&[(&format!("m{n}"), n + 1)]),
            )
        };
        (0..count).map(pair).collect()
    };
    let size = |count| {
        serde_json::to_string(&plan(yaml(count), &[]))
            .unwrap()
            .len()
    };
    assert!(size(600) < size(300) * 21 / 10);
    assert_eq!(
        Proxy::new(&yaml(300))
            .ceilings(&call("m41").route("httproute/default/r0/rule/1/match/0/*")),
        [42]
    );
}
