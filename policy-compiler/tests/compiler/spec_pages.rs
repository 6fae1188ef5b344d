//! The policies that the upstream guides show, each doing what its guide says.

use serde_json::json;

use crate::proxy::{Proxy, UNLIMITED, call};
use crate::run::{assert_says, errors, fixture, warnings};

fn proxy(name: &str) -> Proxy {
    Proxy::new(&fixture(name))
}

#[test]
fn three_calls_of_300_spend_900_and_another_tenant_is_unaffected() {
    let mut proxy = proxy("walkthrough");
    assert_eq!(
        proxy.until_refused(&call("gpt-4").tenant("alice").using(100, 200)),
        3
    );
    assert!(proxy.send(&call("gpt-4").tenant("bob")));
}

#[test]
fn a_quota_goes_by_the_routes_model_override() {
    assert_eq!(
        proxy("quota-route-override").until_refused(&call("anything").route("my-route")),
        100
    );
}

#[test]
fn each_model_has_its_own_budget() {
    let mut proxy = proxy("quota-per-model");
    let admitted = ["gpt-4", "gpt-3.5-turbo", "other"]
        .map(|model| proxy.until_refused(&call(model).using(1000, 0)));
    assert_eq!(admitted, [10, 100, UNLIMITED]);
}

#[test]
fn cost_expressions_weigh_the_usage() {
    let used = call("gpt-4")
        .using(100, 20)
        .cached(59)
        .header("x-user-id", "alice");
    assert_eq!(proxy("quota-cost-expression").costs(&used), [225]);
    assert_eq!(proxy("quota-fractional-weight").costs(&used), [5]);
    assert_eq!(proxy("usage-custom-cost").costs(&used), [80]);
    assert_eq!(
        proxy("identity-weighted").costs(&call("my-llm").route("maas/llm-route")),
        [180]
    );
}

#[test]
fn strict_refuses_the_guides_mixed_arithmetic() {
    for name in ["usage-custom-cost", "identity-weighted"] {
        assert_says(
            &errors(fixture(name), &["--strict"]),
            &["refused by --strict"],
        );
    }
    assert_eq!(warnings(&fixture("quota-full"), &["--strict"]), "");
}

#[test]
fn a_premium_tenant_is_charged_in_both_buckets_and_outlasts_the_default() {
    let mut proxy = proxy("quota-premium-tenant");
    assert_eq!(
        proxy.until_refused(&call("gpt-4").tenant("premium-tenant").using(1000, 0)),
        50
    );
    assert!(!proxy.send(&call("gpt-4").tenant("other")));
}

#[test]
fn distinct_gives_each_tenant_a_bucket() {
    let mut proxy = proxy("quota-distinct");
    assert_eq!(
        ["a", "b"].map(|tenant| proxy.until_refused(&call("gpt-4").tenant(tenant))),
        [50, 50]
    );
}

#[test]
fn a_shadow_rule_is_counted_and_neither_refuses_nor_admits() {
    let tenant = call("gpt-4").tenant("a").using(1000, 0);
    assert_eq!(proxy("quota-shadow").costs(&tenant), [1000]);
    assert_eq!(proxy("quota-shadow").until_refused(&tenant), UNLIMITED);
    assert_eq!(proxy("quota-full").until_refused(&tenant), 10);
}

#[test]
fn the_policy_whose_name_sorts_first_wins() {
    assert_eq!(proxy("quota-precedence").ceilings(&call("gpt-4")), [1000]);
    assert_says(
        &warnings(&fixture("quota-precedence"), &[]),
        &["a-strict has one too"],
    );
}

#[test]
fn a_service_quota_spans_all_models() {
    let mut proxy = proxy("quota-service-wide");
    assert_eq!(
        ["a", "b"].map(|model| proxy.until_refused(&call(model))),
        [100, 0]
    );
}

#[test]
fn usage_based_limits_are_per_user_and_model() {
    for name in ["usage-per-model", "usage-without-route"] {
        let mut proxy = proxy(name);
        let calls = [
            ("gpt-4", "a"),
            ("gpt-4", "b"),
            ("gpt-3.5-turbo", "a"),
            ("other", "a"),
        ];
        let admitted =
            calls.map(|(model, user)| proxy.until_refused(&call(model).header("x-user-id", user)));
        assert_eq!(admitted, [10, 10, 50, UNLIMITED], "{name}");
    }
}

#[test]
fn input_and_output_have_separate_counters() {
    let mut proxy = proxy("usage-input-and-output");
    assert_eq!(
        proxy.until_refused(&call("gpt-4").header("x-user-id", "a").using(100, 10)),
        10
    );
    assert_eq!(
        proxy.until_refused(&call("gpt-4").header("x-user-id", "b").using(10, 100)),
        5
    );
}

#[test]
fn callers_without_an_identity_share_one_counter() {
    let mut proxy = proxy("identity-per-user");
    let anonymous = call("my-llm")
        .route("httproute/maas/llm-route/rule/0/match/0/*")
        .using(2000, 0);
    assert_eq!(proxy.until_refused(&anonymous), 100);
    assert_eq!(
        proxy.until_refused(&anonymous.header("x-user-id", "alice")),
        100
    );
}

#[test]
fn token_limits_follow_the_model_and_the_identity() {
    let user = |model, identity| call(model).identity(identity).route("chat-api");
    let alice = json!({"userid": "alice", "groups": "beta,free", "subscription": "pro"});
    let bob = json!({"userid": "bob", "groups": "gold", "subscription": "free"});
    assert_eq!(
        proxy("token-one-model").ceilings(&user("gpt-4", alice.clone())),
        [100_000]
    );
    assert_eq!(
        proxy("token-one-model").ceilings(&user("other", alice.clone())),
        [0; 0]
    );
    assert_eq!(
        proxy("token-groups").ceilings(&user("m", alice.clone())),
        [20_000]
    );
    assert_eq!(
        proxy("token-groups").ceilings(&user("m", bob.clone())),
        [0; 0]
    );
    assert_eq!(
        proxy("token-tiers").names(&user("m", alice.clone())),
        ["pro-users"]
    );
    assert_eq!(proxy("token-tiers").until_refused(&user("m", bob)), 100);
    let classes = proxy("token-model-classes");
    assert_eq!(
        classes.names(&user("claude-3-opus", alice.clone())),
        ["expensive-models"]
    );
    assert_eq!(
        classes.names(&user("claude-3-haiku", alice.clone())),
        ["standard-models"]
    );
    assert!(
        classes
            .names(&user("gpt-4", alice).route("other"))
            .is_empty()
    );
}

#[test]
fn every_window_of_a_limit_must_have_room() {
    let mut proxy = proxy("token-windows");
    assert_eq!(
        proxy.names(&call("m")),
        [
            "burst-protection/1m",
            "burst-protection/1h",
            "burst-protection/1d"
        ]
    );
    assert_eq!(proxy.until_refused(&call("m")), 10);
}

#[test]
fn a_route_replaces_a_default_but_not_an_override() {
    assert_eq!(
        proxy("token-defaults").names(&call("m").route("chat-api")),
        ["generous"]
    );
    assert_eq!(proxy("token-defaults").names(&call("m")), ["baseline"]);
    assert_eq!(
        proxy("token-org-override").names(&call("m").route("chat-api")),
        ["org-total"]
    );
}
