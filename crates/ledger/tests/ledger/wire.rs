//! The hand-declared messages.

use tokenweir_ledger::wire::{self, AdmitRequest};
use tokenweir_ledger::{Admit, Rule, Stamp};
#[cfg(target_arch = "wasm32")]
use wasm_bindgen_test::wasm_bindgen_test as test;

use crate::fixtures::{check, hourly, request};

const STAMP: Option<Stamp> = Some(Stamp {
    sender: u64::MAX,
    sequence: 7,
});

fn admit() -> Admit {
    let admit = request(
        u128::MAX - 1,
        &[
            check(&hourly(1), 10, 1, 2),
            check(&hourly(2), u64::MAX, 0, 0),
        ],
    );
    let rule = Rule::All(vec![
        Rule::Any(vec![Rule::Room(0), Rule::Room(1)]),
        Rule::All(Vec::new()),
    ]);
    Admit {
        rule,
        renew: false,
        ..admit
    }
}

#[test]
fn an_admission_survives_the_wire() {
    use prost::Message;
    let bytes = AdmitRequest::new("fleet", &admit(), STAMP).encode_to_vec();
    assert_eq!(
        AdmitRequest::decode(&*bytes).unwrap().to_admit(),
        Ok((admit(), STAMP))
    );
}

#[test]
fn a_malformed_admission_is_refused_with_its_cause() {
    fn counter(request: &mut AdmitRequest) -> &mut wire::Counter {
        request.checks[0].counter.as_mut().unwrap()
    }
    fn deep() -> Rule {
        (0..16).fold(Rule::Room(0), |rule, _| Rule::All(vec![rule]))
    }
    type Spoil = fn(&mut AdmitRequest);
    let cases: [(Spoil, &str); 11] = [
        (|r| r.domain.clear(), "domain"),
        (|r| r.request_id.truncate(15), "request id"),
        (|r| r.stamp = None, "needs a stamp"),
        (|r| r.stamp.as_mut().unwrap().sequence = 1 << 48, "sequence"),
        (|r| r.checks[1] = r.checks[0].clone(), "two checks"),
        (|r| r.checks.truncate(1), "not there"),
        (|r| r.rule = None, "rule is missing"),
        (|r| r.rule = Some((&deep()).into()), "levels"),
        (|r| counter(r).limit_id.push('}'), "limit id"),
        (|r| counter(r).tenant.push('{'), "tenant"),
        (
            |r| {
                counter(r).window = Some(wire::Window {
                    kind: Some(wire::WindowKind::FixedSeconds(0)),
                })
            },
            "no length",
        ),
    ];
    for (spoil, cause) in cases {
        let mut request = AdmitRequest::new("fleet", &admit(), STAMP);
        spoil(&mut request);
        let problem = request.to_admit().unwrap_err().to_string();
        assert!(problem.contains(cause), "{problem}");
    }
}

/// Each field as `name tag type`, with all message types alike.
fn field(name: &str, tag: &str, kind: &str, repeated: bool) -> String {
    let kind = if kind.starts_with(char::is_uppercase) {
        "message"
    } else {
        kind
    };
    format!(
        "{} {tag} {kind} {repeated}",
        name.replace('_', "").to_lowercase()
    )
}

fn words(line: &str) -> Vec<&str> {
    line.split(|c: char| !c.is_alphanumeric() && c != '_')
        .filter(|word| !word.is_empty())
        .collect()
}

#[test]
fn the_messages_match_the_published_proto_file() {
    let proto = include_str!("../../../../proto/tokenweir/quota/v1/quota.proto");
    let is_field =
        |line: &&str| line.starts_with("  ") && line.contains(" = ") && !line.contains("//");
    let published: Vec<_> = (proto.lines().filter(is_field).map(words))
        .map(|words| match words[..] {
            ["repeated", kind, name, tag] => field(name, tag, kind, true),
            _ => field(words[1], words[2], words[0], false),
        })
        .collect();
    let lines: Vec<_> = include_str!("../../src/wire/messages.rs")
        .lines()
        .map(words)
        .collect();
    let declared: Vec<_> = (lines.windows(2))
        .filter(|pair| pair[0].first() == Some(&"prost") && pair[0].contains(&"tag"))
        .map(|pair| {
            let name = pair[1][usize::from(pair[1][0] == "pub")];
            field(
                name,
                pair[0][pair[0].len() - 1],
                pair[0][1],
                pair[0].contains(&"repeated"),
            )
        })
        .collect();
    assert!(published.len() > 30);
    assert_eq!(published, declared);
}
