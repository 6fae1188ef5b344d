//! A standalone gateway runs the plan that `explain --envoy` describes.

use policy_compiler::{Options, Sources, compile};
use saphyr_parser::{Event, Parser};
use serde_json::{Value, json};
use tokenweir_plan::Plan;

use crate::manifests::*;
use crate::run::{on, plan};

/// Mistral's API rejects `stream_options`, which the plan must then be told.
const ROUTING: &str = "--upstream https://api.mistral.ai --provider openai --route-by-model";

/// The backend `idle` has a lower priority, and a standalone gateway does not fail over.
fn policies() -> String {
    let rule = for_model("m", "{name: busy}, {name: idle, priority: 1}");
    [
        ai_route("models", &format!("rules: [{rule}]")),
        quota("on-busy", &["busy"], &budgets(&[("m", 10)])),
        quota("on-idle", &["idle"], &budgets(&[("m", 20)])),
    ]
    .concat()
}

/// The plan in the config that `envoy` writes.
fn deployed() -> Plan {
    let flags = Vec::from_iter(ROUTING.split(' ').chain(["--wasm", "m.wasm"]));
    let run = on("envoy", policies(), &flags);
    assert_eq!(run.status, 0, "{}", run.stderr);
    let plan = Parser::new_from_str(&run.stdout).find_map(|event| match event.unwrap().0 {
        Event::Scalar(text, ..) => Plan::from_json(text.as_bytes()).ok(),
        _ => None,
    });
    plan.expect("the config has a plan")
}

#[test]
fn the_config_embeds_the_compiled_plan_unchanged() {
    let mut sources = Sources::default();
    sources.add("<stdin>", policies().as_bytes());
    let unbound = plan(policies(), &[]);
    let options = Options {
        settings: unbound.settings.clone(),
        standalone: Some(ROUTING.parse().unwrap()),
        ..Options::default()
    };
    let compiled = compile(&sources, &options).compiled.unwrap();
    assert_eq!(deployed(), compiled.plan);
    assert_ne!(
        unbound, compiled.plan,
        "the routing must matter to this input"
    );
}

#[test]
fn explain_finds_the_limits_that_are_deployed() {
    let explained = |flags: &[&str]| {
        let flags = [flags, &["--model", "m", "--format", "json"]].concat();
        let run = on("explain", policies(), &flags);
        assert_eq!(run.status, 0, "{}", run.stderr);
        let explanation: Value = serde_json::from_str(&run.stdout).unwrap();
        let applies = explanation["applies"].as_array().unwrap().iter();
        Value::from_iter(applies.map(|limit| limit["policy"].clone()))
    };
    let [busy, idle] = ["busy", "idle"].map(|name| format!("QuotaPolicy/default/on-{name}"));
    assert_eq!(explained(&[]), json!([busy, idle]));
    assert_eq!(explained(&["--envoy", ROUTING]), json!([busy]));
}
