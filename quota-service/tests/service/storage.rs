//! What the service keeps in Redis.

use std::collections::HashMap;

use quota_service::store::Listing;
use tokenweir_ledger::{Stamp, Window};
use tonic::Code;

use crate::rig::*;

const KEY: &str = "tw:1:{fleet:0000000000000001:alice}";

fn counter_keys(redis: &Redis) -> Vec<String> {
    redis
        .keys()
        .into_iter()
        .filter(|key| !key.ends_with(":limits"))
        .collect()
}

/// Counters outlive releases, so a change to these bytes needs a new layout version.
#[test]
fn the_layout_is_the_documented_one() {
    let redis = Redis::start("");
    let (direct, alice) = (Direct::redis(&redis.url()), counter(1, "alice"));
    let (admit, stamp) = (
        request(&[check(&alice, 1000, 7, 300)]),
        Stamp {
            sender: 9,
            sequence: 5,
        },
    );
    block_on(direct.store.admit(DOMAIN, &admit, Some(stamp))).unwrap();
    assert_eq!(
        counter_keys(&redis),
        ["", "h", "m", "x"].map(|suffix| format!("{KEY}{suffix}"))
    );

    let time = |at: u64| at.to_be_bytes()[2..].to_vec();
    let amount = |amount: u64| amount.to_be_bytes().to_vec();
    let (now, id) = (direct.now(), admit.id.0.to_be_bytes().to_vec());
    let hold_expiry = time(now + admit.hold_ttl);
    let head = [amount(7), vec![0, 0, 1]].concat();
    let holds = [vec![0, 0], amount(300), hold_expiry.clone(), hold_expiry].concat();
    assert_eq!(
        redis.run::<Vec<u8>>(&["GET", KEY]),
        [head, holds, time(HOUR.expiry(now)), amount(7)].concat()
    );
    let fields = |suffix| redis.run::<Vec<Vec<u8>>>(&["HGETALL", &format!("{KEY}{suffix}")]);
    assert_eq!(
        fields("m"),
        [amount(9), [time(now), time(5), vec![1]].concat()]
    );
    assert_eq!(fields("h"), [id, amount(300)]);

    let mut settle = update(
        &alice,
        Stamp {
            sequence: 6,
            ..stamp
        },
        100,
    );
    settle.releases.push(admit.id);
    direct.settle(&[settle]).unwrap();
    assert_eq!(counter_keys(&redis), [KEY.to_owned(), format!("{KEY}m")]);
    assert_eq!(redis.run::<usize>(&["STRLEN", KEY]), 25);
}

#[test]
fn reads_and_refusals_create_no_keys() {
    let redis = Redis::start("");
    let service = Service::on(&redis.url());
    let (proxy, alice, bob) = (service.proxy(), counter(1, "alice"), counter(1, "bob"));
    assert!(proxy.admits(&[check(&alice, 10, 0, 0)]));
    assert!(!proxy.admits(&[check(&alice, 10, 1, 5), check(&bob, 0, 1, 5)]));
    assert_eq!(counter_keys(&redis), [""; 0]);
}

#[test]
fn an_admit_that_writes_nothing_runs_no_script() {
    let redis = Redis::start("");
    let service = Service::on(&redis.url());
    let (proxy, alice) = (service.proxy(), counter(1, "alice"));
    assert!(proxy.admits(&[check(&alice, 10, 4, 6)]));
    // The script reads counters by GET, and only its probe, once a second, uses MGET.
    let before = redis.calls("mget");
    for _ in 0..200 {
        assert_eq!(proxy.read(&alice), (4, 6));
    }
    assert!(redis.calls("mget") >= before + 200);
}

#[test]
fn a_damaged_counter_is_an_error_and_not_an_empty_one() {
    let redis = Redis::start("");
    let service = Service::on(&redis.url());
    redis.run::<()>(&["SET", KEY, "short"]);
    for charge in [0, 1] {
        let admit = request(&[check(&counter(1, "alice"), 10, charge, 0)]);
        assert_eq!(
            service.proxy().admit(&admit, stamp()).unwrap_err().code(),
            Code::Unavailable
        );
    }
    assert!(
        service
            .proxy()
            .admits(&[check(&counter(1, "bob"), 10, 1, 0)])
    );
}

#[test]
fn spend_and_holds_leave_redis_by_themselves() {
    let redis = Redis::start("");
    let service = Service::on(&redis.url());
    let alice = windowed(1, "alice", Window::Sliding { seconds: 1 });
    let mut admit = request(&[check(&alice, 10, 1, 5)]);
    admit.hold_ttl = 1500;
    assert!(service.proxy().admit(&admit, stamp()).unwrap().admitted);
    wait_for("the keys to expire", || {
        counter_keys(&redis) == [format!("{KEY}m")]
    });
    let left: u64 = redis.run(&["PTTL", &format!("{KEY}m")]);
    assert!(
        (Stamp::RESEND_FOR..=Stamp::REMEMBER_FOR).contains(&left),
        "{left}"
    );
}

#[test]
fn old_marks_do_not_pile_up_on_a_busy_counter() {
    let redis = Redis::start("");
    let (direct, alice) = (Direct::redis(&redis.url()), counter(1, "alice"));
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..1000 {
        let stamp = Stamp {
            sender: rng.u64(1..),
            sequence: 1,
        };
        direct.settle(&[update(&alice, stamp, 1)]).unwrap();
        direct.pass(60_000);
    }
    let marks: usize = redis.run(&["HLEN", &format!("{KEY}m")]);
    assert!(
        (35..100).contains(&marks),
        "{marks} marks for 35 live senders"
    );
}

#[test]
fn holds_whose_keys_were_evicted_still_end() {
    let redis = Redis::start("");
    let (direct, alice) = (Direct::redis(&redis.url()), counter(1, "alice"));
    for suffix in ["", "h", "x"] {
        let admit = request(&[check(&alice, 1000, 1, 300)]);
        block_on(direct.store.admit(DOMAIN, &admit, Some(stamp()))).unwrap();
        redis.run::<()>(&["DEL", &format!("{KEY}{suffix}")]);
        direct.pass(admit.hold_ttl);
        assert_eq!(direct.spend(&alice).held, 0, "{suffix}");
    }
}

#[test]
fn the_longest_windows_and_holds_are_kept() {
    on_every_store(|service| {
        let (proxy, forever) = (
            service.proxy(),
            windowed(1, "alice", Window::Calendar { months: u32::MAX }),
        );
        let mut admit = request(&[check(&forever, u64::MAX, u64::MAX - 1, u64::MAX)]);
        admit.hold_ttl = u64::MAX;
        assert!(proxy.admit(&admit, stamp()).unwrap().admitted);
        assert_eq!(proxy.read(&forever), (u64::MAX - 1, u64::MAX));
        let (_, spend) = service.get(&format!("/v1/spend?policy={POLICY}&tenant=alice"));
        assert_eq!(spend["counters"][0]["used"], u64::MAX - 1);
    });
}

#[test]
fn domains_prefixes_and_databases_keep_apart() {
    let redis = Redis::start("");
    let first = Service::on(&redis.url());
    let prefixed = Service::start(&["--redis", &redis.url(), "--redis-prefix", "other"]);
    let elsewhere = Service::on(&format!("{}/3", redis.url()));
    let domain = |domain| Proxy {
        domain,
        ..first.proxy()
    };
    let proxies = [
        first.proxy(),
        prefixed.proxy(),
        elsewhere.proxy(),
        domain("a:b"),
        domain("a%3Ab"),
        domain("{*} \u{e9}\n"),
    ];
    let alice = counter(1, "alice");
    for (cost, proxy) in (1..).zip(&proxies) {
        proxy.charge(&alice, cost);
    }
    assert_eq!(
        proxies.each_ref().map(|proxy| proxy.read(&alice).0),
        [1, 2, 3, 4, 5, 6]
    );
    let (_, page) = first.get(&format!("/v1/counters?policy={POLICY}"));
    assert_eq!(page["counters"].as_array().unwrap().len(), 4);
}

#[test]
fn reading_all_counters_at_once_agrees_with_reading_each() {
    let redis = Redis::start("");
    let (direct, counters) = (Direct::redis(&redis.url()), tenants(3000));
    direct.settle(&batch(&counters[1..], 7)).unwrap();
    direct.settle(&batch(&[counter(2, "other")], 9)).unwrap();
    for counter in &counters[..2] {
        block_on(direct.store.set_limit(DOMAIN, counter, Some(50))).unwrap();
    }
    for (counter, hold_ttl) in [(2, 1000), (2, 60_000), (3, 60_000)] {
        let mut admit = request(&[check(&counters[counter], 100, 0, 5)]);
        admit.hold_ttl = hold_ttl;
        block_on(direct.store.admit(DOMAIN, &admit, Some(stamp()))).unwrap();
    }
    direct.pass(2000);

    let listing = Listing::new(DOMAIN, counters[0].limit.clone());
    let all = block_on(direct.store.all_spends(&listing))
        .unwrap()
        .unwrap();
    let found: HashMap<_, _> = all.into_iter().rev().collect();
    assert_eq!(found.len(), counters.len());
    for counter in &counters {
        assert_eq!(found[&counter.tenant], direct.spend(counter));
    }
    assert_eq!(found[&counters[2].tenant].held, 5);
}
