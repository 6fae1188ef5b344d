//! Admits that arrive together, on one stream or not, get the verdicts that they would get alone.

use futures_util::{future::join_all, stream};
use prost::Message;
use tokenweir_ledger::{
    Admit, Counter, Rule, Stamp, Verdict,
    wire::{self, AdmitRequest, AdmitResponse, PipedReply, PipedRequest},
};
use tonic::{Code, Request, client::Grpc};
use tonic_prost::ProstCodec;

use crate::rig::*;

/// Without a runtime's other threads, all are waiting before the first leaves, and in this order.
fn all_at_once(direct: &Direct, admits: &[(Admit, Stamp)]) -> Vec<Option<Verdict>> {
    let admit = async |(admit, stamp): &(Admit, Stamp)| {
        (direct.store.admit(DOMAIN, admit, Some(*stamp)).await).ok()
    };
    let runtime = (tokio::runtime::Builder::new_current_thread().enable_all()).build();
    let all = tokio::task::unconstrained(join_all(admits.iter().map(admit)));
    runtime.unwrap().block_on(all)
}

/// Every one of them writes. Some are repeats, or reuse a sender or a request's id.
fn random_admits(random: &mut fastrand::Rng, counters: &[Counter]) -> Vec<(Admit, Stamp)> {
    let mut admits: Vec<(Admit, Stamp)> = Vec::new();
    for _ in 0..40 {
        let count = random.usize(1..=3);
        let checks: Vec<_> = (random.choose_multiple(counters, count).into_iter())
            .map(|counter| check(counter, 1500, random.u64(1..20), random.u64(0..3) * 20))
            .collect();
        let (mut admit, mut stamp) = (request(&checks), stamp());
        admit.hold_ttl = random.u64(1..5) * 1000;
        if random.bool() {
            admit.rule = Rule::Any((0..checks.len()).map(Rule::Room).collect());
        }
        match (random.u8(..10), random.choice(&admits).cloned()) {
            (0, Some(earlier)) => (admit, stamp) = earlier,
            (1, Some((earlier, _))) => admit.id = earlier.id,
            (2, Some((_, earlier))) => stamp.sender = earlier.sender,
            (3, Some((_, earlier))) => {
                (stamp.sender, stamp.sequence) = (earlier.sender, earlier.sequence + 1);
            }
            _ => {}
        }
        admits.push((admit, stamp));
    }
    admits
}

#[test]
fn a_group_is_judged_as_its_admits_would_be_one_by_one() {
    let redis = Redis::start("");
    let (grouped, single) = (Direct::redis(&redis.url()), Direct::memory(1000));
    let (mut random, counters) = (fastrand::Rng::with_seed(17), tenants(4));
    let (scripts, mut verdicts) = (redis.calls("evalsha"), [0, 0]);
    for _ in 0..30 {
        let admits = random_admits(&mut random, &counters);
        let found = all_at_once(&grouped, &admits);
        for (admit, found) in admits.chunks(1).zip(found) {
            assert_eq!(found, all_at_once(&single, admit)[0]);
            verdicts[usize::from(found.unwrap().admitted)] += 1;
        }
        let pause = random.choice([0, 1500, 600_000]).unwrap();
        for direct in [&grouped, &single] {
            direct.pass(pause);
        }
    }
    assert!(verdicts.iter().all(|&count| count > 100), "{verdicts:?}");
    assert!(redis.calls("evalsha") - scripts < 600);
}

#[test]
fn a_damaged_counter_fails_only_its_own_admits() {
    let redis = Redis::start("");
    let direct = Direct::redis(&redis.url());
    redis.run::<()>(&["SET", "tw:1:{fleet:0000000000000001:bob}", "short"]);
    for charge in [0, 1] {
        let admits = ["alice", "bob", "carol"].map(|tenant| {
            (
                request(&[check(&counter(1, tenant), 10, charge, 0)]),
                stamp(),
            )
        });
        let verdicts = all_at_once(&direct, &admits).into_iter();
        let admitted: Vec<_> = verdicts.map(|one| one.map(|one| one.admitted)).collect();
        assert_eq!(admitted, [Some(true), None, Some(true)]);
    }
    assert_eq!(direct.spend(&counter(1, "alice")).used, 1);
}

#[test]
fn a_stream_is_greeted_and_every_message_answered_before_it_ends() {
    on_every_store(|service| {
        let (proxy, alice) = (service.proxy(), counter(1, "alice"));
        let message = |number| {
            let admit = request(&[check(&alice, 150, 1, 0)]);
            let request = match number {
                7 => vec![0xff; 3],
                _ => AdmitRequest::new(DOMAIN, &admit, Some(stamp())).encode_to_vec(),
            };
            PipedRequest { number, request }
        };
        let messages: Vec<_> = (1..=200).map(message).collect();
        let mut replies: Vec<PipedReply> = block_on(async {
            let mut grpc = Grpc::new(proxy.channel.clone());
            grpc.ready().await.unwrap();
            let path = format!("/{}/{}", wire::SERVICE, wire::PIPELINE);
            let request = Request::new(stream::iter(messages));
            let opened = grpc.streaming(request, path.parse().unwrap(), ProstCodec::default());
            let (mut stream, mut replies) = (opened.await.unwrap().into_inner(), Vec::new());
            while let Some(reply) = stream.message().await.unwrap() {
                replies.push(reply);
            }
            replies
        });
        assert_eq!(replies[0], PipedReply::default());
        replies.sort_by_key(|reply| reply.number);
        assert!(replies.iter().map(|reply| reply.number).eq(0..=200));
        assert_eq!(replies[7].status, Code::InvalidArgument as u32);
        let is_admitted =
            |reply: &&PipedReply| AdmitResponse::decode(&*reply.response).unwrap().admitted;
        assert_eq!(replies.iter().filter(is_admitted).count(), 150);
        assert_eq!(proxy.read(&alice), (150, 0));
    });
}
