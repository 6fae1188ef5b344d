//! Which traffic a target comes to mean.

use crate::manifests::*;
use crate::proxy::{Call, Proxy, call};
use crate::run::{assert_says, errors, on, warnings};

fn limit_on(name: &str, target: &str) -> String {
    token(name, target, &limits(&[(name, 1)]))
}

fn applying(proxy: &Proxy, call: &Call) -> String {
    proxy.names(call).join(" ")
}

/// `first` takes `a` and, by a rule without matches, the rest; `second` takes `b`.
fn two_ai_routes() -> String {
    ai_route(
        "first",
        &format!(
            "rules: [{{backendRefs: [{{name: rest}}]}}, {}]",
            for_model("a", "{name: x}")
        ),
    ) + &ai_route(
        "second",
        &format!("rules: [{}]", for_model("b", "{name: y}")),
    ) + &quota(
        "p",
        &["rest", "x", "y"],
        &format!("serviceQuota: {{quota: {}}}", hourly(1)),
    )
}

#[test]
fn a_route_binds_under_every_usual_name_whether_or_not_it_is_given() {
    let policy = token(
        "p, namespace: ns",
        "kind: HTTPRoute, name: chat",
        &limits(&[("l", 1)]),
    );
    for yaml in [
        policy.clone(),
        policy + &gateway_api("HTTPRoute", "chat, namespace: ns", ""),
    ] {
        let proxy = Proxy::new(&yaml);
        for route in [
            "httproute/ns/chat/rule/3/match/0/a_example_com",
            "ns.chat.0",
            "ns/chat",
            "chat",
        ] {
            assert_eq!(applying(&proxy, &call("m").route(route)), "l", "{route}");
        }
        for route in [
            "httproute/other/chat/rule/0/match/0/*",
            "httproute/ns/chat-2/rule/0/match/0/*",
            "other/chat",
        ] {
            assert_eq!(applying(&proxy, &call("m").route(route)), "", "{route}");
        }
    }
}

#[test]
fn no_stale_first_match_of_envoy_ai_gateway_is_believed() {
    let proxy = Proxy::new(&two_ai_routes());
    for stale in [
        "first/rule/2",
        "second/rule/1",
        "first/rule/0",
        "second/rule/0",
    ] {
        let on_stale = |model| {
            applying(
                &proxy,
                &call(model).route(&format!("httproute/default/{stale}/match/0/*")),
            )
        };
        assert_eq!(
            ["a", "b", "c"].map(on_stale),
            ["x/service", "y/service", "rest/service"],
            "{stale}"
        );
    }
}

#[test]
fn under_a_plain_name_only_the_routes_own_rules_compete() {
    let proxy = Proxy::new(&two_ai_routes());
    assert_eq!(
        ["a", "b"].map(|model| applying(&proxy, &call(model).route("first"))),
        ["x/service", "rest/service"]
    );
    assert_eq!(
        applying(&proxy, &call("a").route("default/second")),
        "y/service"
    );
    assert_eq!(
        applying(&proxy, &call("a").route("unknown").cluster("y")),
        "y/service"
    );
}

#[test]
fn hostnames_outrank_matches_and_listeners_keep_routes_apart() {
    let route = |name: &str, spec: &str| {
        ai_route(name, spec) + &limit_on(name, &format!("kind: HTTPRoute, name: {name}"))
    };
    let rules = format!("rules: [{}]", for_model("m", "{name: b}"));
    let proxy = Proxy::new(
        &(route("any", &rules)
            + &route("wild", &format!("hostnames: ['*.example.com'], {rules}"))
            + &route("exact", "hostnames: [A.example.com], rules: [{}]")),
    );
    let on_host = |host| {
        applying(
            &proxy,
            &call("m")
                .route("httproute/default/any/rule/1/match/0/*")
                .header(":authority", host),
        )
    };
    assert_eq!(
        ["a.example.com:8080", "b.example.com", "example.org"].map(on_host),
        ["exact", "wild", "any"]
    );

    let on_listener = |name: &str| {
        route(name, &rules).replace("{name: gw}", &format!("{{name: gw, sectionName: {name}}}"))
    };
    let proxy = Proxy::new(&(on_listener("inner") + &on_listener("outer")));
    assert_eq!(
        applying(
            &proxy,
            &call("m").route("httproute/default/outer/rule/1/match/0/*")
        ),
        "outer"
    );
}

#[test]
fn a_section_names_a_rule_also_under_a_plain_route_name() {
    let route = gateway_api(
        "HTTPRoute",
        "r",
        "rules: [{matches: [{path: {value: /v1}}]}, {name: chat, matches: [{path: {value: /v1/chat}, method: POST}]}]",
    );
    let proxy = Proxy::new(
        &(route.clone()
            + &limit_on("named", "kind: HTTPRoute, name: r, sectionName: chat")
            + &limit_on("numbered", "kind: HTTPRoute, name: r, sectionName: rule-1")),
    );
    assert_eq!(
        ["default.r.0", "httproute/default/r/rule/1/match/0/*", "r"]
            .map(|name| applying(&proxy, &call("m").route(name))),
        ["numbered", "named", "named"]
    );
    assert_eq!(
        applying(
            &proxy,
            &call("m").route("r").header(":path", "/v1/embeddings")
        ),
        "numbered"
    );
    assert_says(
        &errors(
            route + &limit_on("p", "kind: HTTPRoute, name: r, sectionName: caht"),
            &[],
        ),
        &["did you mean `chat`?"],
    );
}

#[test]
fn a_named_rule_of_an_absent_route_needs_a_bind() {
    let yaml = limit_on("p", "kind: HTTPRoute, name: r, sectionName: chat");
    assert_says(&errors(&yaml, &[]), &["--bind default/r:chat=ENVOY_NAME"]);
    let proxy = Proxy::with_flags(&yaml, &["--bind", "default/r:chat=chat_route"]);
    assert_eq!(
        ["chat_route", "r"].map(|name| applying(&proxy, &call("m").route(name))),
        ["p", ""]
    );
}

#[test]
fn a_section_names_a_listener_by_virtual_host_or_by_port_and_hostname() {
    let gateway = gateway_api(
        "Gateway",
        "gw",
        "listeners: [{name: wild, port: 80, hostname: '*.example.com'}, {name: staff, port: 80, hostname: staff.example.com}, {name: tls, port: 443}]",
    );
    let yaml = gateway
        + &limit_on("all", GATEWAY)
        + &limit_on("wild", &format!("{GATEWAY}, sectionName: wild"))
        + &limit_on("route", "kind: HTTPRoute, name: r");
    let proxy = Proxy::new(&yaml);
    let cases = [
        (
            call("m").listener("default/gw/wild/x_example_com", 10080),
            "wild",
        ),
        (call("m").listener("default/gw/tls/*", 10443), "all"),
        (call("m"), "wild"),
        (call("m").header(":authority", "staff.example.com"), "all"),
        (call("m").listener("all", 443), "all"),
        (call("m").route("r"), "route"),
    ];
    assert_eq!(
        cases.clone().map(|(call, _)| applying(&proxy, &call)),
        cases.map(|(_, expected)| expected)
    );
    assert_says(
        &errors(yaml.replace("sectionName: wild", "sectionName: wlid"), &[]),
        &["did you mean `wild`?"],
    );
}

#[test]
fn bind_gives_routes_and_backends_any_other_name() {
    let yaml = two_ai_routes() + &limit_on("absent", "kind: HTTPRoute, name: absent");
    let proxy = Proxy::with_flags(
        &yaml,
        &[
            "--bind",
            "first=one",
            "--bind",
            "HTTPRoute/default/absent=two",
            "--bind",
            "AIServiceBackend/y=outbound|443||y",
        ],
    );
    assert_eq!(applying(&proxy, &call("a").route("one")), "x/service");
    assert_eq!(applying(&proxy, &call("a").route("two")), "absent");
    assert_eq!(
        applying(&proxy, &call("a").cluster("outbound|443||y")),
        "y/service"
    );

    let misspelt = on("check", &yaml, &["--bind", "secnod=x"]);
    assert_eq!(misspelt.status, 2);
    assert_says(&misspelt.stderr, &["did you mean `second`?"]);
}

#[test]
fn one_envoy_name_cannot_be_bound_twice() {
    let run = on(
        "check",
        two_ai_routes(),
        &["--bind", "first=one", "--bind", "second=one"],
    );
    assert_eq!(run.status, 2);
    assert_says(&run.stderr, &["`one` to more than one route"]);
}

#[test]
fn several_gateways_need_a_choice_and_the_others_policies_are_named() {
    let elsewhere = gateway_api("HTTPRoute", "r", "parentRefs: [{name: other}]")
        + &limit_on("routed", "kind: HTTPRoute, name: r");
    let yaml =
        limit_on("ours", GATEWAY) + &limit_on("theirs", "kind: Gateway, name: other") + &elsewhere;
    assert_says(
        &errors(&yaml, &[]),
        &["more than one Gateway", "`default/gw` or `default/other`"],
    );
    assert_eq!(
        applying(
            &Proxy::with_flags(&yaml, &["--gateway", "gw"]),
            &call("m").route("r")
        ),
        "ours"
    );
    assert_eq!(
        applying(
            &Proxy::with_flags(&yaml, &["--gateway", "default/other"]),
            &call("m").route("r")
        ),
        "routed"
    );
    assert_says(
        &warnings(&yaml, &["--gateway", "gw", "--deny-warnings"]),
        &["default/theirs is left out", "default/routed is left out"],
    );
    assert_eq!(on("compile", &yaml, &["--gateway", "otehr"]).status, 2);
    assert_says(
        &errors(
            gateway_api("Gateway", "gw", "") + &elsewhere,
            &["--gateway", "gw"],
        ),
        &["every policy in the input is for another Gateway"],
    );
}

#[test]
fn the_http_route_generated_from_an_ai_gateway_route_changes_nothing() {
    let generated = gateway_api(
        "HTTPRoute",
        "first",
        "rules: [{}, {}, {name: route-not-found}]",
    );
    assert_eq!(
        on("compile", two_ai_routes() + &generated, &[]).stdout,
        on("compile", two_ai_routes(), &[]).stdout
    );
}

#[test]
fn a_request_must_pass_all_three_kinds() {
    let yaml = |[first, second, third]: [u64; 3]| {
        quota("q", &["my-backend"], &budgets(&[("m", first * 100)]))
            + &traffic("b", GATEWAY, &[&per_hour(second, "")])
            + &token("t", GATEWAY, &limits(&[("l", third * 100)]))
    };
    for ceilings in [[2, 9, 9], [9, 2, 9], [9, 9, 2]] {
        assert_eq!(Proxy::new(&yaml(ceilings)).until_refused(&call("m")), 2);
    }
}

#[test]
fn check_says_how_each_policy_was_bound() {
    let summary = on("check", two_ai_routes() + &limit_on("t", GATEWAY), &[]).stdout;
    assert_says(
        &summary,
        &[
            "QuotaPolicy/default/p (<stdin>:14)",
            "AIGatewayRoute `default/second`",
            "Gateway default/gw: all traffic",
            "ok: 2 policies, 4 limits",
        ],
    );
}
