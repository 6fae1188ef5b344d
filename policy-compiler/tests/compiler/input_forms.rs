//! Input as people really have it gives the clean file's plan, or names the cause.

use std::fs;

use serde_json::json;

use crate::manifests::*;
use crate::run::{assert_says, errors, fixture, on, plan, run, warnings};

const CLEAN: &str = "apiVersion: aigateway.envoyproxy.io/v1alpha1
kind: QuotaPolicy
metadata:
  name: p
spec:
  targetRefs:
    - kind: AIServiceBackend
      name: b
  serviceQuota:
    quota:
      limit: 10000
      duration: 1h
";

fn as_json() -> serde_json::Value {
    let spec = json!({"targetRefs": [{"kind": "AIServiceBackend", "name": "b"}], "serviceQuota": {"quota": {"limit": 10000, "duration": "1h"}}});
    json!({"apiVersion": "aigateway.envoyproxy.io/v1alpha1", "kind": "QuotaPolicy", "metadata": {"name": "p", "annotations": {"owner": "é😀"}}, "spec": spec})
}

#[track_caller]
fn assert_clean(input: impl AsRef<[u8]>) {
    assert_eq!(
        plan(&input, &["--deny-warnings"]),
        plan(CLEAN, &[]),
        "{}",
        String::from_utf8_lossy(input.as_ref())
    );
}

#[test]
fn encodings_and_line_endings_make_no_difference() {
    let text = format!("# é😀\n{CLEAN}");
    for text in [
        text.clone(),
        format!("\u{FEFF}{text}"),
        text.replace('\n', "\r\n"),
        text.replace('\n', "\r"),
        text.trim_end().into(),
    ] {
        assert_clean(&text);
        assert_clean(
            text.encode_utf16()
                .flat_map(u16::to_le_bytes)
                .collect::<Vec<_>>(),
        );
        assert_clean(
            text.encode_utf16()
                .flat_map(u16::to_be_bytes)
                .collect::<Vec<_>>(),
        );
        assert_clean(
            text.chars()
                .flat_map(|character| u32::from(character).to_le_bytes())
                .collect::<Vec<_>>(),
        );
    }
    assert_clean(format!("\u{FEFF}---\n# joined\n---\n\u{FEFF}{CLEAN}"));
}

#[test]
fn helm_and_kubectl_output_make_no_difference() {
    let service = "apiVersion: v1\nkind: Service\nmetadata: {name: s, labels: {a: 1, a: 2}}\nspec: {ports: !Custom [80]}\n";
    assert_clean(format!(
        "---\n# Source: empty.yaml\n---\n{service}---\n{{}}\n---\n{CLEAN}...\n---\nnull\n"
    ));
    let metadata = "  name: p\n  namespace: default\n  uid: 1\n  generation: 2\n  creationTimestamp: null\n  managedFields: [{}]\n";
    let applied =
        CLEAN.replace("  name: p\n", metadata) + "status:\n  conditions: [{type: Accepted}]\n";
    assert_clean(format!(
        "apiVersion: v1\nkind: List\nmetadata: {{resourceVersion: ''}}\nitems:\n- {}",
        applied.replace('\n', "\n  ")
    ));
    assert_clean(format!("{CLEAN}---\n{CLEAN}"));
    assert_clean(
        CLEAN.to_owned()
            + &resource("networking.istio.io/v1", "Gateway", "g", "servers: []")
            + &resource(
                "gateway.networking.x-k8s.io/v1alpha1",
                "XBackendTrafficPolicy",
                "x",
                "",
            ),
    );
}

#[test]
fn json_makes_no_difference() {
    let (policy, other) = (as_json(), json!({"apiVersion": "v1", "kind": "Secret"}));
    assert_clean(policy.to_string());
    assert_clean(
        policy
            .to_string()
            .replace('😀', "\\ud83d\\ude00")
            .replace('/', "\\/"),
    );
    assert_clean(format!("{policy:#}").replace("  ", "\t"));
    assert_clean(format!("{other}\n{policy}\n"));
    assert_clean(json!([other, policy]).to_string());
    assert_clean(json!({"kind": "QuotaPolicyList", "items": [policy]}).to_string());
}

#[test]
fn positions_survive_wide_characters_and_escapes() {
    let wrong = as_json()
        .to_string()
        .replace('😀', "\\ud83d\\ude00")
        .replace("1h", "2h");
    let report: serde_json::Value =
        serde_json::from_str(&on("check", &wrong, &["--format", "json"]).stdout).unwrap();
    assert_eq!(
        report["diagnostics"][0]["column"],
        wrong[..wrong.find("\"2h").unwrap()].chars().count() + 1
    );
}

#[test]
fn anchors_and_merge_keys_are_resolved() {
    let anchors = "  name: p\nstatus:\n  - &hour {duration: 1h, limit: 1}\n  - &day {duration: 1d}\n  - &backend b\n";
    assert_clean(
        CLEAN
            .replace("  name: p\n", anchors)
            .replace("name: b", "name: *backend")
            .replace("duration: 1h\n", "<<: [*hour, *day]\n"),
    );
}

#[test]
fn every_clear_spelling_of_a_number_is_the_same() {
    for number in [
        "\"10000\"",
        "10_000",
        "1e4",
        "'1.0E+4'",
        "10000.0",
        "!!int '10000'",
        "0x2710",
    ] {
        assert_clean(CLEAN.replace("10000", number));
    }
}

#[test]
fn what_is_ambiguous_or_damaged_names_its_cause() {
    let cases: [(Vec<u8>, &str); 14] = [
        (CLEAN.replace("10000", "010000").into(), "octal"),
        (CLEAN.replace("10000", "10,000").into(), "write `10000`"),
        (
            CLEAN
                .replace("limit: 10000", "limit: 1\n      limit: 2")
                .into(),
            "`limit` is given twice",
        ),
        (CLEAN.repeat(2).into(), "put `---` between two documents"),
        (
            format!("{CLEAN}---\n{}", CLEAN.replace("10000", "5")).into(),
            "defined twice, differently",
        ),
        (
            [CLEAN.as_bytes(), b"# caf\xE9\n"].concat(),
            "not valid UTF-8",
        ),
        (
            format!("{CLEAN}\0---\n{CLEAN}").into(),
            "control character U+0000",
        ),
        (CLEAN.replace("\n  ", "\n\t").into(), "indent with spaces"),
        (
            CLEAN.replace("kind: Q", "kind:\u{A0}Q").into(),
            "no-break spaces",
        ),
        (
            CLEAN.replace("name: b", "name: “b”").into(),
            "typographic quotes",
        ),
        (
            CLEAN.replace("10000", "{{ .Values.limit }}").into(),
            "helm template",
        ),
        (CLEAN.replace("10000", "!Ref limit").into(), "tagged `!Ref`"),
        (
            CLEAN.replace("name: p", "name: <your-name>").into(),
            "placeholder",
        ),
        (format!("```yaml\n{CLEAN}```\n").into(), "Markdown"),
    ];
    for (input, cause) in cases {
        assert_says(&errors(input, &[]), &[cause, "<stdin>:"]);
    }
}

#[test]
fn oversized_deep_and_exploding_input_is_refused_at_a_stated_limit() {
    assert_says(
        &errors(vec![b' '; (32 << 20) + 1], &[]),
        &["limit of 32 MiB"],
    );
    for deep in [
        "[".repeat(50_000),
        "- ".repeat(50_000),
        format!("{}{}", "[".repeat(200), "]".repeat(200)),
    ] {
        assert_says(&errors(deep, &[]), &["limit of 128 levels"]);
    }
    let chain = |repeats: usize, length| -> String {
        (1..length)
            .map(|n| {
                format!(
                    "a{n}: &a{n} [{}]\n",
                    format!("*a{}, ", n - 1).repeat(repeats)
                )
            })
            .collect()
    };
    assert_says(
        &errors(format!("a0: &a0 x\n{}", chain(9, 30)), &[]),
        &["aliases expand this file"],
    );
    assert_says(
        &errors(format!("a0: &a0 x\n{}", chain(1, 200)), &[]),
        &["limit of 128 levels"],
    );
    assert_says(&errors("a: &a [*a]", &[]), &["alias"]);

    let cost = |cel: String| {
        model_quota(
            "p",
            &format!("costExpression: '{cel}', defaultBucket: {}", hourly(1)),
        )
    };
    for cel in [
        format!("{}1{}", "(".repeat(5000), ")".repeat(5000)),
        "1+".repeat(50_000) + "1",
    ] {
        assert!(errors(cost(cel), &[]).len() < 2000);
    }
    let regex =
        "clientSelectors: [{path: {type: RegularExpression, value: '((a{1000}){1000}){1000}'}}]";
    assert_says(
        &errors(traffic("p", GATEWAY, &[&per_hour(1, regex)]), &[]),
        &["cannot be used"],
    );
}

#[test]
fn a_file_cut_or_missing_a_line_anywhere_never_crashes() {
    let text = ["quota-full", "usage-custom-cost", "token-defaults"]
        .map(fixture)
        .join("---\n# é\n")
        .replace("api-gateway", "ai-gateway");
    let lines: Vec<_> = text.split_inclusive('\n').collect();
    let cuts = (0..text.len())
        .step_by(23)
        .map(|at| text.as_bytes()[..at].to_vec());
    for input in cuts
        .chain((0..lines.len()).map(|at| [&lines[..at], &lines[at + 1..]].concat().concat().into()))
    {
        let run = on("compile", input, &[]);
        assert!(
            (run.status == 0 && run.stdout.starts_with('{'))
                || (run.status == 1 && run.stderr.contains("error")),
            "{run:?}"
        );
    }
}

#[test]
fn the_order_of_documents_and_files_makes_no_difference() {
    let text = [
        "quota-full",
        "quota-precedence",
        "quota-route-override",
        "usage-per-model",
        "identity-per-user",
        "token-model-classes",
    ]
    .map(fixture)
    .join("---\n");
    let mut documents: Vec<_> = text.split("---\n").collect();
    let expected = on("compile", &text, &[]);
    assert_eq!(expected.status, 0, "{}", expected.stderr);
    documents.reverse();
    assert_eq!(
        on("compile", documents.join("---\n"), &[]).stdout,
        expected.stdout
    );

    let folder = tempfile::tempdir().unwrap();
    fs::create_dir_all(folder.path().join("nested/.hidden")).unwrap();
    for (number, document) in documents.iter().enumerate() {
        fs::write(
            folder.path().join(format!(
                "{}{number}.{}",
                ["", "nested/"][number % 2],
                ["yaml", "YML", "json"][number % 3]
            )),
            document,
        )
        .unwrap();
    }
    for ignored in ["README.md", "nested/.hidden/old.yaml", ".#0.yaml"] {
        fs::write(folder.path().join(ignored), "]").unwrap();
    }
    #[cfg(unix)]
    std::os::unix::fs::symlink(folder.path(), folder.path().join("nested/loop")).unwrap();
    let (root, again) = (
        folder.path().to_str().unwrap(),
        folder.path().join("0.yaml"),
    );
    assert_eq!(
        run(&["compile", again.to_str().unwrap(), root], "").stdout,
        expected.stdout
    );
}

#[test]
fn what_is_passed_over_but_could_matter_is_mentioned() {
    assert_says(
        &warnings(&format!("{CLEAN}---\nreplicas: 2\n"), &[]),
        &["not a Kubernetes resource"],
    );
    assert_says(
        &warnings(
            &(CLEAN.to_owned() + &resource("kuadrant.io/v1", "RateLimitPolicy", "r", "limits: {}")),
            &[],
        ),
        &["RateLimitPolicy is passed over"],
    );
}
