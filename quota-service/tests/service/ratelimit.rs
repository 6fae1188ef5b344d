//! Envoy's standard `ShouldRateLimit`.

use prost::Message;
use quota_service::grpc::envoy::*;
use serde_json::json;
use tonic::Status;

use crate::rig::*;

/// A yearly window, so that no test crosses the end of one.
fn descriptor(user: &str, ceiling: u32, hits: Option<u64>) -> Descriptor {
    Descriptor {
        entries: vec![Entry {
            key: "user".into(),
            value: user.into(),
        }],
        limit: Some(RateLimit {
            requests_per_unit: ceiling,
            unit: Unit::Year.into(),
        }),
        hits_addend: hits,
        is_negative_hits: false,
    }
}

fn send(
    service: &Service,
    hits_addend: u32,
    descriptors: &[Descriptor],
) -> Result<RateLimitResponse, Status> {
    let request = RateLimitRequest {
        domain: "edge".to_owned(),
        descriptors: descriptors.to_vec(),
        hits_addend,
    };
    service.proxy().call(SERVICE, SHOULD_RATE_LIMIT, request)
}

/// The verdict on one descriptor, and what remains.
fn ask(service: &Service, descriptor: Descriptor) -> (Code, u32) {
    let reply = send(service, 0, &[descriptor]).unwrap();
    assert_eq!(reply.overall_code(), reply.statuses[0].code());
    (reply.overall_code(), reply.statuses[0].limit_remaining)
}

#[test]
fn hits_are_counted_checked_reported_and_refunded() {
    on_every_store(|service| {
        let requests = [(); 3].map(|()| ask(service, descriptor("alice", 2, None)));
        assert_eq!(
            requests,
            [(Code::Ok, 1), (Code::Ok, 0), (Code::OverLimit, 0)]
        );

        // A check on the way in and a report on the way out: a budget exactly spent refuses.
        let bob = |hits| descriptor("bob", 900, Some(hits));
        for left in [900, 600, 300] {
            assert_eq!(ask(service, bob(0)), (Code::Ok, left));
            assert_eq!(ask(service, bob(300)), (Code::Ok, left - 300));
        }
        assert_eq!(ask(service, bob(0)), (Code::OverLimit, 0));

        // A report that goes over still counts.
        assert_eq!(ask(service, bob(1 << 40)), (Code::OverLimit, 0));
        let (_, spend) = service.get("/v1/spend?policy=RateLimit/edge&tenant=bob");
        assert_eq!(spend["counters"][0]["used"], 900 + (1_u64 << 40));

        let refund = |hits| Descriptor {
            is_negative_hits: true,
            ..bob(hits)
        };
        assert_eq!(ask(service, refund((1 << 40) + 50)), (Code::Ok, 50));
        assert_eq!(ask(service, refund(5000)), (Code::Ok, 900));
        assert_eq!(ask(service, bob(1)), (Code::Ok, 899));
        assert_eq!(
            ask(service, descriptor("carol", 0, Some(0))),
            (Code::OverLimit, 0)
        );
    });
}

#[test]
fn each_descriptor_has_its_own_status_in_order() {
    on_every_store(|service| {
        let unlimited = Descriptor {
            limit: None,
            ..descriptor("alice", 0, None)
        };
        let (alice, bob) = (descriptor("alice", 100, None), descriptor("bob", 5, None));
        let reply = send(service, 10, &[alice.clone(), unlimited.clone(), bob, alice]).unwrap();
        let statuses = reply.statuses.iter();
        let seen: Vec<_> = statuses
            .map(|status| {
                (
                    status.code(),
                    status.limit_remaining,
                    status.current_limit.is_some(),
                )
            })
            .collect();
        assert_eq!(
            seen,
            [
                (Code::Ok, 90, true),
                (Code::Ok, 0, false),
                (Code::OverLimit, 0, true),
                (Code::Ok, 80, true)
            ]
        );
        assert_eq!(reply.overall_code(), Code::OverLimit);
        assert_eq!(ask(service, unlimited), (Code::Ok, 0));
        assert_eq!(send(service, 0, &[]).unwrap().overall_code(), Code::Ok);
    });
}

#[test]
fn descriptors_that_look_alike_do_not_share_a_counter() {
    let service = Service::start(&[]);
    let with = |pairs: &[(&str, &[u8])]| Descriptor {
        entries: pairs
            .iter()
            .map(|&(key, value)| Entry {
                key: key.into(),
                value: value.into(),
            })
            .collect(),
        ..descriptor("", 1, None)
    };
    let monthly = Some(RateLimit {
        requests_per_unit: 1,
        unit: Unit::Month.into(),
    });
    let all = [
        with(&[("a", b"x_b_y")]),
        with(&[("a", b"x"), ("b", b"y")]),
        with(&[("a/b", b"x/y")]),
        with(&[("a", b"x/y"), ("b", b"")]),
        with(&[("a", b"\xff")]),
        with(&[("a", b"\xfe")]),
        Descriptor {
            limit: monthly,
            ..with(&[("a", b"x_b_y")])
        },
    ];
    assert_eq!(send(&service, 0, &all).unwrap().overall_code(), Code::Ok);
}

#[test]
fn the_reply_has_the_limit_with_its_grants_and_the_end_of_the_window() {
    let service = Service::start(&[]);
    assert_eq!(ask(&service, descriptor("alice", 1, None)), (Code::Ok, 0));
    service.post(
        "/v1/grant",
        &json!({"policy": "RateLimit/edge", "tenant": "alice", "tokens": 4}),
    );
    let status = send(&service, 0, &[descriptor("alice", 1, None)])
        .unwrap()
        .statuses
        .remove(0);
    assert_eq!(
        (
            status.limit_remaining,
            status.current_limit.unwrap().requests_per_unit
        ),
        (3, 5)
    );
    for (unit, longest) in (1..).zip([1, 60, 3600, 86_400, 31 * 86_400, 366 * 86_400, 7 * 86_400]) {
        let limit = Some(RateLimit {
            requests_per_unit: 9,
            unit,
        });
        let status = send(
            &service,
            0,
            &[Descriptor {
                limit,
                ..descriptor("bob", 0, Some(0))
            }],
        )
        .unwrap()
        .statuses
        .remove(0);
        assert_eq!(status.current_limit, limit);
        assert!((1..=longest).contains(&status.duration_until_reset.unwrap().seconds));
    }
}

#[test]
fn a_bad_descriptor_fails_the_call_before_anything_is_counted() {
    let service = Service::start(&[]);
    let good = descriptor("alice", 1, None);
    let unit = |unit| Descriptor {
        limit: Some(RateLimit {
            requests_per_unit: 1,
            unit,
        }),
        ..good.clone()
    };
    let long = Descriptor {
        entries: vec![Entry::default(); 65],
        ..good.clone()
    };
    for bad in [
        vec![unit(0)],
        vec![unit(99)],
        vec![long],
        vec![good.clone(); 1024],
    ] {
        let status = send(&service, 0, &[vec![good.clone()], bad].concat()).unwrap_err();
        assert_eq!(status.code(), tonic::Code::InvalidArgument);
    }
    assert_eq!(ask(&service, good), (Code::Ok, 0));
}

#[test]
fn an_empty_hits_wrapper_means_zero_and_an_absent_one_does_not() {
    let hits = |bytes: &[u8]| Descriptor::decode(bytes).unwrap().hits_addend;
    assert_eq!(
        [hits(b""), hits(b"\x1a\x00"), hits(b"\x1a\x02\x08\x07")],
        [None, Some(0), Some(7)]
    );
}
