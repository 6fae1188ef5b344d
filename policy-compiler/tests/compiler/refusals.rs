//! A policy is enforced as written or refused with a reason.

use crate::manifests::*;
use crate::run::{assert_says, errors, fixture, on, warnings};

#[track_caller]
fn assert_each_edit_is_refused(name: &str, edits: &[(&str, &str, &str)]) {
    // Beside a good policy, so that passing over the edited one would not be an error by itself.
    let good = quota("good", &["elsewhere"], &budgets(&[("m", 1)]));
    for (from, to, said) in edits {
        let original = fixture(name);
        assert!(original.contains(from), "{from}");
        assert_says(
            &errors(original.replacen(from, to, 1) + &good, &[]),
            &[said, "<stdin>:"],
        );
    }
}

#[test]
fn a_misspelt_quota_policy_is_refused() {
    let annotated = |annotation: &str| format!("  name: full\n  annotations: {{{annotation}}}");
    assert_each_edit_is_refused(
        "quota-full",
        &[
            (
                "kind: QuotaPolicy",
                "kind: QoutaPolicy",
                "did you mean `QuotaPolicy`?",
            ),
            (
                "kind: QuotaPolicy",
                "kind: Budget",
                "did you mean `QuotaPolicy`?",
            ),
            (
                "kind: QuotaPolicy",
                "Kind: QuotaPolicy",
                "did you mean `kind`?",
            ),
            ("kind: QuotaPolicy\n", "", "has no `kind`"),
            (
                "v1alpha1",
                "v1",
                "did you mean `aigateway.envoyproxy.io/v1alpha1`?",
            ),
            (
                "aigateway.envoyproxy.io/",
                "example.com/",
                "did you mean `aigateway.envoyproxy.io/v1alpha1`?",
            ),
            ("apiVersion:", "apiversion:", "did you mean `apiVersion`?"),
            (
                "  name: full",
                "  name: full\n  namepsace: a",
                "did you mean `namespace`?",
            ),
            (
                "  name: full",
                &annotated("tokenweir/bucketmode: all"),
                "did you mean `tokenweir/bucket-mode`?",
            ),
            (
                "  name: full",
                &annotated("tokenwier.io/reserve: 'true'"),
                "did you mean `tokenweir/reserve`?",
            ),
            (
                "  name: full",
                &annotated("tokenweir/window: fixd"),
                "did you mean `fixed`?",
            ),
            (
                "  name: full",
                &annotated("tokenweir/duration: 1d=1mo"),
                "replaces no duration",
            ),
            (
                "  name: full",
                &annotated("tokenweir/duration: monthly"),
                "is not a duration",
            ),
            (
                "  name: full",
                "  name: full\n  labels: {tokenweir/reserve: 'true'}",
                "metadata.annotations",
            ),
            (
                "perModelQuotas",
                "perModelQuota",
                "did you mean `perModelQuotas`?",
            ),
            ("shadowMode", "shadow", "did you mean `shadowMode`?"),
            (
                "shadowMode: true",
                "shadowMode: maybe",
                "neither true nor false",
            ),
            (
                "kind: AIServiceBackend",
                "kind: HTTPRoute",
                "target `AIServiceBackend`",
            ),
            (
                "group: aigateway",
                "group: gateway",
                "did you mean `aigateway.envoyproxy.io`?",
            ),
            ("mode: Shared", "mode: Exclusive", "bucket-mode"),
            ("duration: 1h", "duration: 60m", "did you mean `1h`?"),
            ("limit: 10000", "limit: -1", "is negative"),
            (
                "type: Distinct",
                "type: distinct",
                "did you mean `Distinct`?",
            ),
            (
                "type: Distinct",
                "type: Distinct, value: a",
                "takes no `value`",
            ),
            (
                "type: Distinct",
                "type: Distinct, invert: true",
                "takes no `invert`",
            ),
            (", value: premium-tenant", "", "has no `value`"),
            ("x-tenant-id", "x tenant", "not a header name"),
            (
                "type: Exact, value: premium-tenant",
                "type: RegularExpression, value: '(?=a)'",
                "cannot be used",
            ),
            ("gpt-3.5-turbo", "gpt-4", "two quotas"),
        ],
    );
}

#[test]
fn a_backend_traffic_policy_that_cannot_be_enforced_is_refused() {
    assert_each_edit_is_refused(
        "usage-per-model",
        &[
            ("rateLimit:", "ratelimit:", "did you mean `rateLimit`?"),
            ("rateLimit:", "throttle:", "rateLimit.global.rules"),
            (
                "type: Global\n    global:",
                "type: Local\n    local:",
                "local rate limits",
            ),
            ("unit: Hour", "unit: Hours", "did you mean `Hour`?"),
            ("kind: Gateway", "kind: TCPRoute", "only sees HTTP"),
            (
                "kind: Gateway",
                "kind: AIGatewayRoute",
                "HTTPRoute of the same name",
            ),
            (
                "  rateLimit:",
                "  mergeType: StrategicMerge\n  rateLimit:",
                "only a policy on routes",
            ),
            (
                "io.envoy.ai_gateway",
                "io.envoy.ai-gateway",
                "did you mean `io.envoy.ai_gateway`?",
            ),
            ("from: Metadata", "from: Number", "contradicts `from`"),
            (
                "{ from: Number, number: 0 }",
                "{from: Metadata, metadata: {namespace: io.envoy.ai_gateway, key: llm_input_token}}",
                "not known until the response",
            ),
            (
                "llmRequestCosts",
                "llmRequestCost",
                "did you mean `llmRequestCosts`?",
            ),
            (
                "type: TotalToken",
                "type: TotalTokens",
                "did you mean `TotalToken`?",
            ),
            (
                "kind: AIGatewayRoute",
                "kind: AiGatewayRoute",
                "did you mean `AIGatewayRoute`?",
            ),
            (
                "- name: my-backend",
                "- {name: my-backend, modelNameOveride: m}",
                "did you mean `modelNameOverride`?",
            ),
        ],
    );
    for (selector, said) in [
        ("{}", "selects nothing"),
        ("{headers: []}", "selects nothing"),
        ("{sourceCIDR: {value: 10.0.0.1}}", "not a network"),
        ("{path: {value: v1}}", "start it with `/`"),
    ] {
        assert_says(
            &errors(
                traffic(
                    "p",
                    GATEWAY,
                    &[&per_hour(1, &format!("clientSelectors: [{selector}]"))],
                ),
                &[],
            ),
            &[said],
        );
    }
}

#[test]
fn a_token_rate_limit_policy_that_cannot_be_enforced_is_refused() {
    assert_each_edit_is_refused(
        "token-defaults",
        &[
            ("  defaults:", "  default:", "did you mean `defaults`?"),
            (
                "  defaults:",
                "  when: [{predicate: 'true'}]\n  defaults:",
                "move it under `defaults`",
            ),
            (
                "  defaults:",
                "  limits: {}\n  defaults:",
                "cannot stand beside",
            ),
            (
                "  defaults:",
                "  tokenCompute: x\n  defaults:",
                "unknown field `tokenCompute`",
            ),
            (
                "  defaults:",
                "  defaults:\n    strategy: merged",
                "did you mean `merge`?",
            ),
            ("targetRef:", "targetRefs:", "did you mean `targetRef`?"),
            (
                "    name: api-gateway",
                "    name: api-gateway\n    namespace: other",
                "its own namespace",
            ),
            (
                "- expression: auth.identity.userid",
                "- auth.identity.userid",
                "must be a mapping",
            ),
            (
                "  name: defaults",
                "  name: defaults\n  annotations: {tokenweir/bucket-mode: all}",
                "only a QuotaPolicy",
            ),
        ],
    );
}

#[test]
fn input_without_a_policy_is_an_error() {
    for input in [
        String::new(),
        "# nothing\n---\n".into(),
        gateway_api("Gateway", "g", ""),
        bare_traffic("p", "retry: {}"),
    ] {
        assert_says(&errors(input, &[]), &["no rate limit policy"]);
    }
}

#[test]
fn a_policy_that_would_limit_nothing_is_refused() {
    let cases = [
        (quota("p", &[], &budgets(&[("m", 1)])), "has no target"),
        (quota("p", &["b"], ""), "has no quota"),
        (model_quota("p", "mode: Shared"), "has no bucket"),
        (token("p", GATEWAY, "limits: {}"), "has no limit"),
        (
            bare_traffic(
                "p",
                "rateLimit: {global: {rules: [{limit: {requests: 1, unit: Day}}]}}",
            ),
            "has no target",
        ),
    ];
    for (yaml, said) in cases {
        assert_says(&errors(yaml, &[]), &[said]);
    }
}

#[test]
fn a_rule_that_can_never_match_or_refuse_is_warned_of() {
    let cases = [
        (
            "clientSelectors: [{headers: [{name: a, value: x}]}, {headers: [{name: a, value: y}]}]",
            "can never match",
        ),
        (
            "clientSelectors: [{path: {value: /a}}, {path: {value: /b}}]",
            "can never match",
        ),
        (
            "clientSelectors: [{methods: [{value: GET, invert: true}, {value: PUT, invert: true}]}]",
            "match every request",
        ),
        (
            "cost: {request: {from: Number, number: 0}}",
            "charges nothing",
        ),
    ];
    for (fields, said) in cases {
        assert_says(
            &warnings(&traffic("p", GATEWAY, &[&per_hour(1, fields)]), &[]),
            &[said],
        );
    }
}

#[test]
fn all_errors_come_in_one_run_once_each() {
    let quota = fixture("quota-full")
        .replace(
            "duration: 1h }\n        bucketRules",
            "duration: 2h }\n        bucketRules",
        )
        .replace("output_tokens", "outputs")
        .replace("type: Exact", "typ: Exact");
    let traffic = traffic(
        "p",
        GATEWAY,
        &[
            &per_hour(1, &TOKENS.replace("llm_total_token", "mystery")),
            "limit: {requests: many, unit: Eon}",
        ],
    );
    let said = errors(quota + &traffic, &[]);
    assert_says(
        &said,
        &[
            "`2h`",
            "`outputs`",
            "`typ`",
            "`mystery`",
            "`many`",
            "`Eon`",
            "failed: 6 errors, 0 warnings",
        ],
    );
}

#[test]
fn an_error_shows_file_line_value_and_fix() {
    let expected = "\
error: unknown field `defaultBuckets` in `quota`
  --> <stdin>:14:9
   |
14 |         defaultBuckets: { limit: 10000, duration: 1h }
   |         ^^^^^^^^^^^^^^
   |
   = help: did you mean `defaultBucket`?

failed: 1 error, 0 warnings
";
    assert_eq!(
        errors(
            fixture("quota-per-model").replacen("defaultBucket", "defaultBuckets", 1),
            &[]
        ),
        expected
    );
}

#[test]
fn a_fault_in_cel_is_shown_where_it_is_written() {
    let styles = [
        "size('é') + oops",
        r#""model == \"é\" ? 1u : oops""#,
        "'model == ''é'' ? 1u : oops'",
        ">-\n          model == 'é' ?\n          1u : oops",
        "|\n          1u +\n\n            oops\n",
    ];
    for style in styles {
        let yaml = fixture("quota-cost-expression").replace(
            "input_tokens + cached_input_tokens / 10u + output_tokens * 6u",
            style,
        );
        let (line, text) = (1..)
            .zip(yaml.lines())
            .find(|(_, text)| text.contains("oops"))
            .unwrap();
        let column = text[..text.find("oops").unwrap()].chars().count() + 1;
        let report: serde_json::Value =
            serde_json::from_str(&on("check", &yaml, &["--format", "json"]).stdout).unwrap();
        let found = &report["diagnostics"][0];
        assert_eq!(
            [&found["line"], &found["column"], &found["end_column"]],
            [line, column, column + 4],
            "{style}"
        );
    }
}
