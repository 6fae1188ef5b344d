//! Admit and Settle as proxies use them: side by side, in bulk, and wrongly.

use std::thread;

use tokenweir_ledger::{
    Check, Rule,
    wire::{self, AdmitRequest, AdmitResponse, SettleRequest, SettleResponse},
};
use tonic::Code;

use crate::rig::*;

/// Sends one request for each list of checks, all at once, and counts those admitted.
pub fn race(proxies: &[Proxy], requests: &[Vec<Check>]) -> u64 {
    thread::scope(|scope| {
        let racers = requests.iter().zip(proxies.iter().cycle());
        let racers: Vec<_> = racers
            .map(|(checks, proxy)| scope.spawn(|| proxy.admits(checks)))
            .collect();
        racers
            .into_iter()
            .map(|racer| u64::from(racer.join().unwrap()))
            .sum()
    })
}

#[test]
fn simultaneous_holds_overshoot_by_less_than_one_request() {
    on_every_store(|service| {
        let (proxy, alice) = (service.proxy(), counter(1, "alice"));
        assert_eq!(
            race(
                &[service.proxy()],
                &vec![vec![check(&alice, 1000, 0, 105)]; 64]
            ),
            10
        );
        assert_eq!(proxy.read(&alice), (0, 1050));
    });
}

#[test]
fn two_replicas_share_one_budget() {
    let redis = Redis::start("");
    let services = [(); 2].map(|()| Service::on(&redis.url()));
    let alice = counter(1, "alice");
    let verdicts = [0, 1, 0, 1].map(|replica| {
        let proxy = services[replica].proxy();
        let admitted = proxy.admits(&[check(&alice, 900, 0, 0)]);
        proxy.charge(&alice, if admitted { 300 } else { 0 });
        admitted
    });
    assert_eq!(verdicts, [true, true, true, false]);
}

#[test]
fn the_largest_admit_and_a_long_batch_count_once_when_repeated() {
    on_every_store(|service| {
        let (proxy, all) = (service.proxy(), tenants(wire::MAX_CHECKS));
        let checks: Vec<_> = all
            .iter()
            .map(|counter| check(counter, 100, 1, 10))
            .collect();
        let (admit, first, mut rising) = (request(&checks), stamp(), stamp());
        let mut updates = batch(&all, 5);
        // Entries for one counter that span several runs of the script must stay in order.
        for _ in 0..200 {
            updates.push(update(&all[0], rising, 1));
            rising.sequence += 1;
        }
        for _ in 0..2 {
            assert!(proxy.admit(&admit, first).unwrap().admitted);
            proxy.settle(&updates).unwrap();
        }
        let standings = proxy.admit(&request(&checks), stamp()).unwrap().standings;
        assert_eq!(standings[0].used, 206);
        assert!(
            standings[1..]
                .iter()
                .all(|standing| (standing.used, standing.held) == (6, 10))
        );
        assert_eq!(service.metric(r#"charges_total{result="applied"}"#), 1224);
        assert_eq!(service.metric(r#"charges_total{result="repeated"}"#), 1224);
    });
}

#[test]
fn a_malformed_admit_is_refused_with_its_cause_and_changes_nothing() {
    let service = Service::start(&[]);
    let (proxy, alice) = (service.proxy(), counter(1, "alice"));
    let good = AdmitRequest::new(DOMAIN, &request(&[check(&alice, 10, 1, 0)]), Some(stamp()));
    fn nested(depth: usize) -> Option<wire::Rule> {
        Some((&(0..depth).fold(Rule::Room(0), |rule, _| Rule::All(vec![rule]))).into())
    }
    type Fault = (&'static str, fn(&mut AdmitRequest));
    let faults: [Fault; 10] = [
        ("domain", |bad| bad.domain.clear()),
        ("stamp", |bad| bad.stamp = None),
        ("request id", |bad| bad.request_id.push(0)),
        ("one counter", |bad| bad.checks.push(bad.checks[0].clone())),
        ("1024 checks", |bad| {
            bad.checks = vec![bad.checks[0].clone(); 1025]
        }),
        ("tenant", |bad| {
            bad.checks[0].counter.as_mut().unwrap().tenant = "a}m".to_owned()
        }),
        ("limit id", |bad| {
            bad.checks[0].counter.as_mut().unwrap().limit_id = "*".repeat(16)
        }),
        ("not there", |bad| bad.rule = Some((&Rule::Room(1)).into())),
        ("deep", |bad| bad.rule = nested(16)),
        ("parts", |bad| {
            bad.rule = Some((&Rule::All(vec![Rule::Room(0); 20_000])).into())
        }),
    ];
    let send = |message| {
        proxy
            .call::<_, AdmitResponse>(wire::SERVICE, wire::ADMIT, message)
            .unwrap_err()
    };
    for (cause, spoil) in faults {
        let mut bad = good.clone();
        spoil(&mut bad);
        let status = send(bad);
        assert_eq!(status.code(), Code::InvalidArgument, "{status}");
        assert!(
            status.message().contains(cause),
            "{status} should mention {cause}"
        );
    }
    assert!(
        send(AdmitRequest {
            rule: nested(200),
            ..good.clone()
        })
        .message()
        .contains("recursion limit")
    );
    assert_eq!(
        send(AdmitRequest {
            domain: "x".repeat(5 << 20),
            ..good.clone()
        })
        .code(),
        Code::OutOfRange
    );
    assert_eq!(
        proxy
            .call::<_, ()>(wire::SERVICE, "Other", good)
            .unwrap_err()
            .code(),
        Code::Unimplemented
    );
    assert_eq!(proxy.read(&alice), (0, 0));
    assert_eq!(
        service.metric(r#"calls_total{method="admit",outcome="invalid"}"#),
        10
    );
}

#[test]
fn a_malformed_entry_does_not_hold_up_its_batch() {
    let service = Service::start(&[]);
    let (proxy, all) = (service.proxy(), tenants(3));
    let mut message = SettleRequest::new(DOMAIN, &batch(&all, 5));
    message.entries[0].stamp = None;
    message.entries[1].releases = vec![vec![0; 16]; 70_000];
    let reply: SettleResponse = proxy.call(wire::SERVICE, wire::SETTLE, message).unwrap();
    assert_eq!(reply.rejected, 2);
    assert_eq!(
        all.iter()
            .map(|counter| proxy.read(counter).0)
            .collect::<Vec<_>>(),
        [0, 0, 5]
    );
    assert_eq!(service.metric(r#"charges_total{result="rejected"}"#), 2);
}

#[test]
fn calls_without_counters_succeed() {
    on_every_store(|service| {
        assert!(service.proxy().admits(&[]));
        service.proxy().settle(&[]).unwrap();
    });
}
