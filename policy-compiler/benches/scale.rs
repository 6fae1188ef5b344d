//! How compile time and plan size grow with the number of policies.
//!
//! `cargo bench -p policy-compiler` runs the whole `compile` command in this process, from YAML
//! bytes to JSON text. Policy counts may be given as arguments. Each policy's expressions have names
//! and numbers of their own, in a few shapes, as generated policies do.

use std::process::ExitCode;
use std::time::{Duration, Instant};

const RUNS: usize = 5;

/// Writes the nth policy, with the route that it needs.
type Workload = fn(usize) -> String;

const WORKLOADS: [(&str, Workload); 4] = [
    ("QuotaPolicy", quota),
    ("BackendTrafficPolicy", traffic),
    ("TokenRateLimitPolicy", token),
    ("mixed", |n| [quota, traffic, token][n % 3](n)),
];

fn main() -> ExitCode {
    let mut counts: Vec<usize> = std::env::args()
        .filter_map(|argument| argument.parse().ok())
        .collect();
    if counts.is_empty() {
        // `cargo test --all-targets` runs this too, unoptimised and without `--bench`.
        let is_bench = std::env::args().any(|argument| argument == "--bench");
        counts = if is_bench {
            vec![1000, 10_000]
        } else {
            vec![30]
        };
    }
    println!("| Workload | Policies | Input (kB) | Median (ms) | Per policy (µs) | Plan (kB) |");
    println!("|---|--:|--:|--:|--:|--:|");
    for (name, workload) in WORKLOADS {
        for &count in &counts {
            let input: String = (0..count).map(workload).collect();
            let Some((time, plan_bytes)) = measure(&input) else {
                return ExitCode::FAILURE;
            };
            let (milliseconds, each) = (time.as_millis(), time.as_micros() / count.max(1) as u128);
            println!(
                "| {name} | {count} | {} | {milliseconds} | {each} | {} |",
                input.len() / 1000,
                plan_bytes / 1000
            );
        }
    }
    ExitCode::SUCCESS
}

/// The median time, and the plan's size without white space, as it is deployed.
fn measure(input: &str) -> Option<(Duration, usize)> {
    let mut times = Vec::new();
    let mut plan = Vec::new();
    for _ in 0..RUNS {
        plan.clear();
        let arguments = [
            "policy-compiler",
            "compile",
            "-",
            "--not-in-cluster",
            "--deny-warnings",
        ];
        let start = Instant::now();
        if policy_compiler::cli::run(
            arguments,
            &mut input.as_bytes(),
            &mut plan,
            &mut std::io::stderr(),
        ) != 0
        {
            return None;
        }
        times.push(start.elapsed());
    }
    times.sort();
    Some((
        times[RUNS / 2],
        serde_json::from_slice::<serde_json::Value>(&plan)
            .ok()?
            .to_string()
            .len(),
    ))
}

fn route(n: usize, costs: &str) -> String {
    format!(
        "---
apiVersion: aigateway.envoyproxy.io/v1beta1
kind: AIGatewayRoute
metadata: {{name: route-{n}}}
spec:
  parentRefs: [{{name: gateway}}]
  llmRequestCosts: [{costs}]
  rules:
    - matches: [{{headers: [{{name: x-ai-eg-model, value: model-{n}}}]}}]
      backendRefs: [{{name: backend-{n}}}]
"
    )
}

fn quota(n: usize) -> String {
    route(n, "")
        + &format!(
            "---
apiVersion: aigateway.envoyproxy.io/v1alpha1
kind: QuotaPolicy
metadata: {{name: quota-{n}}}
spec:
  targetRefs: [{{group: aigateway.envoyproxy.io, kind: AIServiceBackend, name: backend-{n}}}]
  perModelQuotas:
    - modelName: model-{n}
      quota:
        costExpression: input_tokens + cached_input_tokens / 10u + output_tokens * {n}u
        defaultBucket: {{limit: 10000, duration: 1h}}
        bucketRules:
          - clientSelectors: [{{headers: [{{name: x-tenant-id, type: Distinct}}]}}]
            quota: {{limit: 50000, duration: 1h}}
"
        )
}

fn traffic(n: usize) -> String {
    route(
        n,
        &format!("{{metadataKey: cost, type: CEL, cel: input_tokens + output_tokens * {n}u}}"),
    ) + &format!(
        "---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: BackendTrafficPolicy
metadata: {{name: traffic-{n}}}
spec:
  targetRefs: [{{group: gateway.networking.k8s.io, kind: HTTPRoute, name: route-{n}}}]
  rateLimit:
    global:
      rules:
        - clientSelectors: [{{headers: [{{name: x-user-id, type: Distinct}}]}}]
          limit: {{requests: 1000, unit: Hour}}
          cost:
            request: {{from: Number, number: 0}}
            response: {{from: Metadata, metadata: {{namespace: io.envoy.ai_gateway, key: cost}}}}
"
    )
}

fn token(n: usize) -> String {
    route(n, "")
        + &format!(
            "---
apiVersion: kuadrant.io/v1alpha1
kind: TokenRateLimitPolicy
metadata: {{name: token-{n}}}
spec:
  targetRef: {{group: gateway.networking.k8s.io, kind: HTTPRoute, name: route-{n}}}
  limits:
    tier:
      rates: [{{limit: 1000, window: 1m}}, {{limit: 500000, window: 24h}}]
      when:
        - predicate: auth.identity.groups.split(',').exists(g, g == 'tier-{n}')
      counters:
        - expression: auth.identity.user_{n}
"
        )
}
