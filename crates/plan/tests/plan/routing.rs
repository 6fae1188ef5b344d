//! Which binding covers a request.

use serde_json::json;
#[cfg(target_arch = "wasm32")]
use wasm_bindgen_test::wasm_bindgen_test as test;

use crate::rig::{Described, bound, limit, load};

#[test]
fn a_route_is_known_by_each_of_its_envoy_names_and_the_first_binding_wins() {
    let route = json!({"namespace": "team", "name": "llama.3.1"});
    let matcher = bound(
        &["rule", "route", "cluster", "rest"].map(|name| limit(name, json!({}))),
        json!([
            {"target": {"route": route, "rule": 2}, "limits": [0]},
            {"target": {"route": route}, "limits": [1]},
            {"target": {"route_name": "open"}},
            {"target": {"cluster": "gpu"}, "limits": [2]},
            {"limits": [3]},
        ]),
    );
    for (route, cluster, expected) in [
        ("httproute/team/llama.3.1/rule/2/match/0/*", "", "rule"),
        ("team.llama.3.1.2", "", "rule"),
        (
            "httproute/team/llama.3.1/rule/20/match/0/example_com",
            "gpu",
            "route",
        ),
        ("team/llama.3.1", "", "route"),
        ("llama.3.1", "", "route"),
        (
            "httproute/other/llama.3.1/rule/2/match/0/*",
            "gpu",
            "cluster",
        ),
        ("team/llama.3.10", "", "rest"),
        ("open", "gpu", ""),
    ] {
        assert_eq!(
            Described {
                route,
                cluster,
                ..Described::default()
            }
            .limits(&matcher)
            .concat(),
            expected,
            "{route}"
        );
    }
}

#[test]
fn a_listener_is_told_by_envoy_gateways_virtual_host_else_by_port_and_host() {
    let listener = json!({"name": "infra/gw/api", "port": 443, "hostname": "*.example.com"});
    let matcher = bound(
        &[limit("api", json!({}))],
        json!([{"target": {"listener": listener}, "limits": [0]}]),
    );
    for (virtual_host, destination, host, applies) in [
        (
            "infra/gw/api/a_example_com",
            "10.0.0.1:10443",
            "a.example.com",
            true,
        ),
        (
            "infra/gw/web/a_example_com",
            "10.0.0.1:443",
            "a.example.com",
            false,
        ),
        ("plain", "10.0.0.1:443", "A.Example.com:443", true),
        ("plain", "10.0.0.1:443", "example.com", false),
        ("plain", "10.0.0.1:80", "a.example.com", false),
    ] {
        let request = Described {
            virtual_host,
            destination,
            ..Described::with(&[(":authority", host)])
        };
        assert_eq!(
            request.limits(&matcher).len(),
            usize::from(applies),
            "{virtual_host} {host}"
        );
    }
}

#[test]
fn a_router_finds_the_rule_from_the_bodys_model_and_not_from_the_clients_header() {
    let route = json!({"namespace": "default", "name": "ai"});
    let matcher = load(&json!({
        "version": 1,
        "limits": [limit("vip", json!({})), limit("big", json!({})), limit("rest", json!({}))],
        "layers": [{"bindings": (0..3).map(|rule| json!({"target": {"route": route, "rule": rule}, "limits": [rule]})).collect::<Vec<_>>()}],
        "routers": [{"targets": [{"route": route}], "rules": [
            {"when": [{"text": [{"header": "x-vip"}, "present"]}], "route": route, "rule": 0},
            {"when": [{"text": ["model", {"exact": "big"}]}], "route": route, "rule": 1},
            {"route": route, "rule": 2},
        ]}],
    }))
    .unwrap();
    for (headers, model, expected) in [
        (&[("x-ai-eg-model", "small")], "big", "big"),
        (&[("x-ai-eg-model", "big")], "small", "rest"),
        (&[("x-vip", "1")], "big", "vip"),
    ] {
        let request = Described {
            route: "httproute/default/ai/rule/3/match/0/*",
            model: Some(model),
            ..Described::with(headers)
        };
        assert!(matcher.needs(&request.request()).body_to_select);
        assert_eq!(request.limits(&matcher), [expected]);
    }
}
