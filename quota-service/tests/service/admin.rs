//! The admin API and its subcommands.

use std::{collections::BTreeSet, sync::Arc};

use serde_json::{Value, json};
use tokenweir_ledger::{Admit, Counter, Limit, RequestId};

use crate::rig::*;

/// Used, held and granted, for each counter of an answer.
#[track_caller]
fn figures((status, answer): (u16, Value)) -> Vec<[u64; 3]> {
    assert_eq!(status, 200, "{answer}");
    let rows = answer["counters"].as_array().unwrap().iter();
    rows.map(|row| ["used", "held", "granted"].map(|field| row[field].as_u64().unwrap()))
        .collect()
}

fn changed(counter: &Counter, change: impl FnOnce(&mut Limit)) -> Counter {
    let mut limit = Limit::clone(&counter.limit);
    change(&mut limit);
    Counter {
        limit: Arc::new(limit),
        ..counter.clone()
    }
}

#[test]
fn spend_is_read_granted_and_reset_for_one_tenant_only() {
    on_every_store(|service| {
        let proxy = service.proxy();
        let [first, second, bob, shared] = [
            counter(1, "alice"),
            counter(2, "alice"),
            counter(1, "bob"),
            counter(3, ""),
        ];
        assert!(proxy.admits(&[check(&first, 900, 0, 50)]));
        proxy.deliver(&batch(
            &[first.clone(), second, bob.clone(), shared.clone()],
            900,
        ));
        let spend = service.get(&format!("/v1/spend?policy={POLICY}&tenant=alice"));
        let row = &spend.1["counters"][0];
        assert_eq!(
            [&row["limit"], &row["window"], &row["ceiling"]],
            [&json!("limit-1"), &json!("1h sliding"), &json!(900)]
        );
        assert_eq!(figures(spend), [[900, 50, 0], [900, 0, 0]]);

        let fits = || proxy.admits(&[check(&first, 900, 0, 0)]);
        let grant = |tokens: u64| json!({"policy": POLICY, "tenant": "alice", "limit": "limit-1", "tokens": tokens});
        assert_eq!(
            figures(service.post("/v1/grant", &grant(50))),
            [[900, 50, 50]]
        );
        assert!(!fits());
        assert_eq!(
            figures(service.post("/v1/grant", &grant(1))),
            [[900, 50, 51]]
        );
        assert!(fits());

        let reset = |grants| json!({"policy": POLICY, "tenant": "alice", "grants": grants});
        assert_eq!(
            figures(service.post("/v1/reset", &reset(false))),
            [[0, 50, 51], [0, 0, 0]]
        );
        assert_eq!(
            figures(service.post("/v1/reset", &reset(true))),
            [[0, 50, 0], [0, 0, 0]]
        );
        assert_eq!([proxy.read(&bob).0, proxy.read(&shared).0], [900, 900]);
        assert_eq!(
            figures(service.post("/v1/reset", &json!({"policy": POLICY}))),
            [[0, 0, 0]]
        );
        assert_eq!(service.metric(r#"admin_changes_total{action="grant"}"#), 2);
    });
}

#[test]
fn a_charge_that_is_resent_after_a_reset_does_not_come_back() {
    on_every_store(|service| {
        let updates = batch(&[counter(1, "alice")], 10);
        service.proxy().deliver(&updates);
        service.post("/v1/reset", &json!({"policy": POLICY, "tenant": "alice"}));
        service.proxy().deliver(&updates);
        assert_eq!(service.proxy().read(&updates[0].counter), (0, 0));
    });
}

#[test]
fn pages_cover_every_counter_of_the_policy_and_no_other() {
    on_every_store(|service| {
        let mut all = tenants(250);
        all.extend([counter(2, "a:b+c/%20/#1/~"), counter(3, "")]);
        let foreign = changed(&counter(4, "other"), |limit| limit.policy.push('2'));
        service
            .proxy()
            .deliver(&batch(&[&all[..], &[foreign]].concat(), 5));
        let list = |filter: &str| {
            let (mut found, mut cursor, mut pages) = (BTreeSet::new(), Some(String::new()), 0);
            while let Some(at) = cursor {
                let (_, page) = service.get(&format!(
                    "/v1/counters?policy={POLICY}&page_size=20&cursor={at}{filter}"
                ));
                let rows = page["counters"].as_array().unwrap();
                found.extend(
                    rows.iter()
                        .map(|row| row["tenant"].as_str().unwrap().to_owned()),
                );
                (cursor, pages) = (page["next_cursor"].as_str().map(str::to_owned), pages + 1);
            }
            (found, pages)
        };
        let (found, pages) = list("");
        assert_eq!(
            found,
            all.iter()
                .map(|counter| counter.tenant.to_string())
                .collect()
        );
        assert!(pages > 5, "{pages}");
        assert_eq!(
            list("&limit=limit-2").0,
            BTreeSet::from([all[250].tenant.to_string()])
        );
        assert_eq!(
            service
                .get(&format!("/v1/counters?policy={POLICY}&cursor=nonsense"))
                .0,
            400
        );
    });
}

#[test]
fn every_replica_knows_the_limits_that_any_has_seen_under_their_latest_name() {
    let redis = Redis::start("");
    let [first, second] = [(); 2].map(|()| Service::on(&redis.url()));
    let alice = counter(1, "alice");
    let shows = |service: &Service, name: &str| {
        wait_for(name, || {
            let limits = service.get("/v1/limits").1["limits"].take();
            limits[0]["limit"] == name && limits[0]["ceiling"] == u64::MAX && limits[1].is_null()
        });
    };
    first.proxy().admits(&[check(&alice, u64::MAX, 0, 0)]);
    shows(&second, "limit-1");
    // Neither a charge nor a proxy's probe tells the ceiling, and neither erases it.
    let renamed = changed(&alice, |limit| limit.name = "a \"new\" name".to_owned());
    second.proxy().charge(&renamed, 5);
    let probe = Admit {
        id: RequestId(0),
        ..request(&[check(&renamed, 1, 0, 0)])
    };
    second.proxy().admit(&probe, stamp()).unwrap();
    shows(&second, "a \"new\" name");
    shows(&first, "a \"new\" name");
}

#[test]
fn a_wrong_or_vague_request_changes_nothing_and_says_why() {
    let service = Service::start(&[]);
    let counters = [counter(1, "alice"), counter(2, "alice")];
    let proxies = [
        service.proxy(),
        Proxy {
            domain: "staging",
            ..service.proxy()
        },
    ];
    proxies
        .iter()
        .for_each(|proxy| proxy.deliver(&batch(&counters, 5)));
    let cases = [
        (
            "reset",
            json!({"policy": "other", "tenant": "alice"}),
            404,
            "no request has been seen",
        ),
        (
            "reset",
            json!({"policy": POLICY, "tenant": "alice", "limit": "x"}),
            404,
            "no such limit",
        ),
        ("reset", json!({"policy": POLICY}), 404, "name the tenant"),
        (
            "reset",
            json!({"policy": POLICY, "tennant": "alice"}),
            400,
            "tennant",
        ),
        (
            "reset",
            json!({"policy": POLICY, "tenant": "a*"}),
            400,
            "escaped",
        ),
        (
            "reset",
            json!({"policy": POLICY, "tenant": "alice", "tokens": 1}),
            400,
            "tokens",
        ),
        (
            "reset",
            json!({"policy": POLICY, "tenant": "alice"}),
            409,
            "several domains",
        ),
        (
            "grant",
            json!({"policy": POLICY, "tenant": "alice", "domain": DOMAIN, "tokens": 1}),
            409,
            "limit-2",
        ),
        (
            "grant",
            json!({"policy": POLICY, "tenant": "alice", "tokens": 0}),
            400,
            "at least 1",
        ),
        (
            "grant",
            json!({"policy": POLICY, "tenant": "alice", "tokens": -1}),
            400,
            "tokens",
        ),
    ];
    for (route, body, status, cause) in cases {
        let (found, answer) = service.post(&format!("/v1/{route}"), &body);
        assert_eq!(found, status, "{body}: {answer}");
        assert!(
            answer["error"].as_str().unwrap().contains(cause),
            "{body}: {answer}"
        );
    }
    for query in [
        "counters",
        "counters?policy=p&page_size=0",
        "counters?policy=p&page_size=1001",
        "spend?polcy=p",
    ] {
        assert_eq!(service.get(&format!("/v1/{query}")).0, 400, "{query}");
    }
    assert_eq!(
        figures(service.get(&format!("/v1/spend?policy={POLICY}&tenant=alice"))),
        [[5, 0, 0]; 4]
    );
}

#[test]
fn the_subcommands_do_what_the_api_does() {
    let service = Service::start(&[]);
    let odd = changed(&counter(2, "a+b%20c"), |limit| {
        limit.name = "x&y\n\u{1b}[2J".to_owned()
    });
    service
        .proxy()
        .deliver(&batch(&[tenants(1200), vec![odd.clone()]].concat(), 5));
    let run = |arguments: &[&str]| {
        let output = service.command(&[arguments, &["--policy", POLICY]].concat());
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    };
    let answer = |arguments: &[&str]| {
        let target = [
            "--json",
            "--tenant",
            odd.tenant.as_str(),
            "--limit",
            &odd.limit.name,
        ];
        figures((
            200,
            serde_json::from_str(&run(&[arguments, &target].concat())).unwrap(),
        ))
    };
    assert_eq!(run(&["limits"]).lines().count(), 3);
    let table = run(&["counters"]);
    assert_eq!(
        (table.lines().count(), table.contains('\u{1b}')),
        (1202, false)
    );
    assert_eq!(answer(&["spend"]), [[5, 0, 0]]);
    assert_eq!(answer(&["grant", "--tokens=7"]), [[5, 0, 7]]);
    assert_eq!(answer(&["reset"]), [[0, 0, 7]]);
    assert_eq!(answer(&["reset", "--grants"]), [[0, 0, 0]]);
    assert_eq!(
        service.command(&["spend", "--policy=other"]).status.code(),
        Some(1)
    );
    // As in a container, whose environment is the server's.
    let environment = [
        ("QUOTA_SERVICE_ADMIN", &*service.admin),
        ("QUOTA_SERVICE_REDIS", "redis://127.0.0.1:1"),
    ];
    assert!(
        program(&["limits"])
            .envs(environment)
            .output()
            .unwrap()
            .status
            .success()
    );
    let wrong_port = program(&["limits", "--admin", &service.grpc])
        .output()
        .unwrap();
    assert_eq!(wrong_port.status.code(), Some(2));
}
