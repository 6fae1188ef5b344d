//! What the client does when a server that is not idempotent fails. `peers` has the real servers.

use tokenweir_ledger::StoreError;
use tokenweir_ledger::remote::{Client, Protocol, Urgency};
#[cfg(target_arch = "wasm32")]
use wasm_bindgen_test::wasm_bindgen_test as test;

use crate::fixtures::{START, check, hourly, request, settlement, spend};

const OK: &[u8] = b"\x08\x01";
const OVER_LIMIT: &[u8] = b"\x08\x02";

fn limitador() -> Client {
    Client::new(Protocol::Limitador, "test", &[], 10, 1)
}

/// Answers every call for ten seconds, and gives their methods.
fn run(client: &mut Client, from: u64, reply: Result<&[u8], StoreError>) -> Vec<&'static str> {
    let mut methods = Vec::new();
    for now in (from..from + 10_000).step_by(25) {
        while let Some((ticket, call)) = client.poll(now) {
            methods.push(call.method);
            client.reply(ticket, reply, now);
        }
    }
    methods
}

fn reports(methods: &[&str]) -> usize {
    methods.iter().filter(|&&method| method == "Report").count()
}

#[test]
fn only_a_charge_that_surely_was_not_applied_is_resent() {
    for (error, resent) in [
        (StoreError::NoCluster, 1),
        (StoreError::Timeout, 0),
        (StoreError::Unavailable, 0),
        (StoreError::BadReply, 0),
    ] {
        let mut client = limitador();
        let (ticket, _) = client.settle_now(spend(&hourly(1), 5), START).remove(0);
        client.reply(ticket, Err(error), START);
        assert_eq!(reports(&run(&mut client, START, Ok(OK))), resent);
        assert_eq!(client.take_events().dropped, 1 - resent as u64);
    }
}

#[test]
fn charges_wait_out_an_outage_behind_checks() {
    let mut client = limitador();
    let (ticket, _) = client.settle_now(spend(&hourly(1), 5), START).remove(0);
    client.reply(ticket, Err(StoreError::Unavailable), START);
    assert!(client.settle_now(spend(&hourly(1), 5), START).is_empty());
    assert_eq!(
        reports(&run(&mut client, START, Err(StoreError::Unavailable))),
        0
    );
    assert_eq!(
        run(&mut client, START + 10_000, Ok(OK)),
        ["CheckRateLimit", "Report"]
    );
    assert_eq!(client.take_events().dropped, 1);
}

#[test]
fn a_call_under_way_is_neither_handed_over_nor_resent() {
    let mut client = limitador();
    let (ticket, _) = client.settle_now(spend(&hourly(1), 5), START).remove(0);
    assert_eq!(client.hand_over(), None);
    client.abandon(ticket, START);
    assert_eq!(
        (run(&mut client, START, Ok(OK)).len(), client.queued()),
        (0, 0)
    );
}

#[test]
fn a_request_cost_in_doubt_is_dropped_and_one_never_sent_is_queued() {
    for (error, expected) in [
        (StoreError::Timeout, (0, 1)),
        (StoreError::NoCluster, (1, 0)),
    ] {
        let mut client = Client::new(Protocol::EnvoyRatelimit, "test", &[], 10, 1);
        let admit = request(1, &[check(&hourly(1), 10, 1, 0)]);
        client.admit(&admit, START);
        assert_eq!(client.verdict(&admit, Err(error), START), Err(error));
        client.admit_lost(&admit, true, START);
        assert_eq!((client.queued(), client.take_events().dropped), expected);
    }
}

#[test]
fn without_figures_every_charge_is_urgent_and_equal_ones_share_a_report() {
    let mut client = limitador();
    let admit = request(
        1,
        &[
            check(&hourly(1), 1 << 40, 0, 0),
            check(&hourly(2), 1 << 40, 0, 0),
        ],
    );
    let verdict = client.verdict(&admit, Ok(OK), START).unwrap();
    assert_eq!(
        client.urgency(&admit, &verdict, START, &settlement(&admit, 1), START),
        Urgency::Now
    );
    assert_eq!(client.settle_now(settlement(&admit, 1), START).len(), 1);
    assert_eq!(client.settle_now(settlement(&admit, 0), START).len(), 0);
}

#[test]
fn a_cost_beyond_any_addend_takes_a_bounded_number_of_calls() {
    let mut client = limitador();
    assert_eq!(
        client.settle_now(spend(&hourly(1), u64::MAX), START).len(),
        16
    );
    assert_eq!(client.take_events().dropped, 1);
}

#[test]
fn limits_are_probed_at_the_start_and_again_while_in_use() {
    let limits = [1, 2, 3].map(|number| hourly(number).limit);
    let mut client = Client::new(Protocol::Limitador, "test", &limits, 10, 1);
    assert_eq!(run(&mut client, START, Ok(OVER_LIMIT)).len(), 3);
    let admit = request(1, &[check(&hourly(2), 10, 0, 0)]);
    let mut ask = |now, probe_reply| {
        client.admit(&admit, now);
        assert_eq!(run(&mut client, now, Ok(probe_reply)).len(), 1);
        let verdict = client
            .verdict(&admit, Ok(OK), now)
            .map(|verdict| verdict.admitted);
        (verdict, client.take_events().unknown_limits.len())
    };
    assert_eq!(ask(START + 10_000, OK), (Err(StoreError::UnknownLimit), 1));
    assert_eq!(ask(START + 20_000, OK), (Err(StoreError::UnknownLimit), 0));
    assert_eq!(ask(START + 30_000, OVER_LIMIT), (Ok(true), 0));
}
