//! A limit's id keys its counters in every store, and its name is what clients see.

use std::collections::HashSet;

use crate::manifests::*;
use crate::proxy::{Proxy, call};
use crate::run::{fixture, plan};

fn ids(yaml: &str) -> Vec<String> {
    plan(yaml, &[])
        .limits
        .into_iter()
        .map(|limit| limit.id)
        .collect()
}

fn names(yaml: &str) -> Vec<String> {
    plan(yaml, &[])
        .limits
        .into_iter()
        .map(|limit| limit.name)
        .collect()
}

fn rules(rules: &[&str]) -> String {
    traffic("p", GATEWAY, rules)
}

/// If this fails, an upgrade would reset every budget. Change the code, not the ids.
#[test]
fn ids_never_change() {
    let selectors = "clientSelectors: [{headers: [{name: a, type: RegularExpression, value: b, invert: true}], methods: [{value: GET}], path: {value: /p}, queryParams: [{name: q, type: Distinct}], sourceCIDR: {value: 10.0.0.0/8}}]";
    let every_selector = rules(&[
        &format!("limit: {{requests: 1, unit: Month}}, shared: true, {selectors}"),
        &per_hour(1, ""),
        &per_hour(2, ""),
    ]);
    let inputs = [
        fixture("quota-full"),
        fixture("quota-service-wide"),
        fixture("identity-per-user"),
        fixture("token-tiers"),
        every_selector,
    ];
    let expected = [
        "d4d61437a04b1636a8fd",
        "795c73b895716bc8bd17",
        "25b6b0f76e837336d150",
        "95c548eb88a6553ae59c",
        "1b61ce666304d484f3b0",
        "d857de550ba3293b3394",
        "79665b5c81a0381f76b5",
        "8f32dee1d16ea6fda96b",
        "515126e24479f3964eb2",
        "2e7b40d51bdf269c283c",
        "ef5959c38a034328fe11",
    ];
    assert_eq!(
        inputs.iter().flat_map(|yaml| ids(yaml)).collect::<Vec<_>>(),
        expected
    );
}

#[test]
fn raising_a_limit_reordering_rules_and_repricing_keep_the_spend() {
    let (tenant, premium) = (
        format!("{{{PER_TENANT}, quota: {}}}", hourly(300)),
        format!(
            "{{clientSelectors: [{{path: {{value: /x}}}}], quota: {}}}",
            hourly(1)
        ),
    );
    let mut proxy = Proxy::new(&model_quota("p", &format!("bucketRules: [{tenant}]")));
    assert_eq!(proxy.until_refused(&call("m").tenant("a")), 3);
    let edited = format!(
        "costExpression: total_tokens / 2u, defaultBucket: {}, bucketRules: [{premium}, {}]",
        hourly(9000),
        tenant.replace("300", "400")
    );
    proxy.reload(&model_quota(
        "p, annotations: {tokenweir/bucket-mode: all}",
        &edited,
    ));
    assert_eq!(proxy.until_refused(&call("m").tenant("a")), 2);
}

#[test]
fn the_order_case_and_layout_of_selectors_do_not_matter() {
    let one = rules(&[&per_hour(
        1,
        "clientSelectors: [{headers: [{name: a, type: Distinct}, {name: B, type: Distinct}], methods: [{value: GET}, {value: PUT}]}]",
    )]);
    let other = rules(&[&per_hour(
        1,
        "clientSelectors: [{methods: [{value: PUT}], headers: [{name: b, type: Distinct}]}, {headers: [{name: A, type: Distinct}], methods: [{value: GET}]}]",
    )]);
    assert_eq!(plan(one, &[]), plan(other, &[]));

    let limit = |name, predicate: &str| {
        token(
            "p",
            GATEWAY,
            &format!(
                "limits: {{{name}: {{rates: [{{limit: 1, window: 1h}}], when: [{{predicate: {predicate:?}}}]}}}}"
            ),
        )
    };
    assert_eq!(
        ids(&limit("old", "request.host == 'a b'")),
        ids(&limit("renamed", "request.host==\"a b\" // why"))
    );
    assert_ne!(
        ids(&limit("old", "request.host == 'a b'")),
        ids(&limit("old", "request.host == 'ab'"))
    );
}

#[test]
fn different_rules_never_share_a_counter_or_a_name() {
    let input = TOKENS.replace("total", "input");
    let written = [
        per_hour(1, ""),
        per_hour(1, ""),
        per_hour(2, ""),
        per_hour(1, "shadowMode: true"),
        per_hour(1, "shared: true"),
        per_hour(1, TOKENS),
        per_hour(1, &input),
        per_hour(1, PER_TENANT),
        "limit: {requests: 1, unit: Day}".into(),
    ];
    let yaml = rules(&written.each_ref().map(String::as_str));
    for found in [ids(&yaml), names(&yaml)] {
        assert_eq!(
            found.iter().collect::<HashSet<_>>().len(),
            written.len(),
            "{found:?}"
        );
    }
    assert_ne!(
        ids(&rules(&[&written[0]])),
        ids(&traffic("q", GATEWAY, &[&written[0]]))
    );
}

#[test]
fn enforcing_a_shadow_rule_keeps_what_it_counted() {
    let shadow = per_hour(5, "shadowMode: true");
    let enforced = per_hour(100, "");
    for (before, after) in [
        (rules(&[&shadow]), rules(&[&per_hour(5, "")])),
        (
            rules(&[&shadow, &enforced]),
            rules(&[&per_hour(5, ""), &enforced]),
        ),
        (rules(&[&shadow, &enforced]), rules(&[&per_hour(5, "")])),
    ] {
        let mut proxy = Proxy::new(&before);
        assert!((0..3).all(|_| proxy.send(&call("m"))));
        proxy.reload(&after);
        assert_eq!(proxy.until_refused(&call("m")), 2);
    }
}

#[test]
fn a_shadow_twin_neither_resets_nor_tightens_the_enforced_rule() {
    let mut proxy = Proxy::new(&rules(&[&per_hour(10, "")]));
    assert!(proxy.send(&call("m")));
    proxy.reload(&rules(&[
        &per_hour(2, "shadowMode: true"),
        &per_hour(10, ""),
    ]));
    assert_eq!(proxy.until_refused(&call("m")), 9);
}

#[test]
fn names_show_no_secret_and_nothing_that_needs_escaping() {
    let named = |header: &str| {
        names(&rules(&[&per_hour(
            1,
            &format!("clientSelectors: [{{headers: [{header}]}}]"),
        )]))
        .remove(0)
    };
    assert_eq!(named("{name: x-api-key, value: sk-123}"), "x-api-key");
    assert_eq!(
        named("{name: x-user, value: admin, invert: true}"),
        "not-x-user"
    );
    assert_eq!(named(r#"{name: x-user, value: "a\";\nb"}"#), "a___b");
}
