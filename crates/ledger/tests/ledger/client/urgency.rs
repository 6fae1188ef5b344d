//! When a response waits for its charge.

use tokenweir_ledger::remote::Urgency::{self, Lazy, Now, NowAndWait};
use tokenweir_ledger::{Admit, Rule};
#[cfg(target_arch = "wasm32")]
use wasm_bindgen_test::wasm_bindgen_test as test;

use super::{Fate, Pair, client};
use crate::fixtures::{START, check, hourly, request, settlement, spend};

const CEILING: u64 = 1_024_000;

/// A pair whose counter has this much room.
fn with_room(room: u64) -> Pair {
    let mut pair = Pair::new(10);
    for (ticket, call) in pair
        .client
        .settle_now(spend(&hourly(1), CEILING - room), START)
    {
        let reply = pair.service.call(&call, START);
        pair.client.reply(ticket, Ok(&reply), START);
    }
    pair
}

fn urgency(pair: &mut Pair, admit: &Admit, cost: u64, duration: u64) -> Urgency {
    let verdict = pair.admit(admit, Fate::Answered).unwrap();
    pair.client.urgency(
        admit,
        &verdict,
        pair.now,
        &settlement(admit, cost),
        pair.now + duration,
    )
}

fn plain() -> Admit {
    request(1, &[check(&hourly(1), CEILING, 0, 0)])
}

#[test]
fn only_small_charges_far_from_the_limit_are_lazy() {
    let wait = NowAndWait { until: START + 100 };
    for (room, unsent, cost, hold, duration, expected) in [
        (CEILING, 0, 2000, 0, 0, Lazy),
        (CEILING, 0, 2001, 0, 0, Now),
        (CEILING, 1999, 2, 0, 0, Now),
        (CEILING, 0, 1, 2001, 0, Now),
        (256_011, 0, 10, 0, 0, Lazy),
        (256_010, 0, 10, 0, 0, wait),
        (256_010, 0, 10, 0, 100, Now),
        (255_000, 0, 10, 0, 0, wait),
        (CEILING, 0, CEILING - 1, 0, 0, wait),
        (CEILING, 0, CEILING, 0, 0, Now),
        (1000, 0, 10, 0, 0, Now),
        (1000, 0, 0, 0, 0, Lazy),
    ] {
        let mut pair = with_room(room);
        pair.client.settle_later(spend(&hourly(1), unsent), START);
        let admit = request(1, &[check(&hourly(1), CEILING, 0, hold)]);
        assert_eq!(
            urgency(&mut pair, &admit, cost, duration),
            expected,
            "{room} {unsent} {cost} {hold}"
        );
    }
}

#[test]
fn a_worker_waits_only_on_its_way_into_the_last_quarter() {
    let mut pair = with_room(250_000);
    assert_eq!(
        urgency(&mut pair, &plain(), 10, 0),
        NowAndWait { until: START + 100 }
    );
    pair.now += 100;
    assert_eq!(urgency(&mut pair, &plain(), 10, 0), Now);
}

#[test]
fn a_long_response_heeds_what_later_requests_saw() {
    let mut pair = with_room(CEILING);
    let verdict = pair.admit(&plain(), Fate::Answered).unwrap();
    pair.client
        .settle_later(spend(&hourly(1), CEILING - 5), pair.now);
    pair.run_well(1000);
    pair.admit(&plain(), Fate::Answered).unwrap();
    assert_eq!(
        pair.client.urgency(
            &plain(),
            &verdict,
            START,
            &settlement(&plain(), 10),
            pair.now
        ),
        Now
    );
}

#[test]
fn a_shadow_never_holds_a_response_up() {
    let shadow = Admit {
        rule: Rule::All(Vec::new()),
        ..plain()
    };
    assert_eq!(urgency(&mut with_room(5), &shadow, 10_000, 0), Lazy);
}

#[test]
fn a_failing_store_holds_no_response_up() {
    let mut pair = with_room(5);
    let verdict = pair.admit(&plain(), Fate::Answered).unwrap();
    pair.admit(&plain(), Fate::Lost).unwrap_err();
    assert_eq!(
        pair.client
            .urgency(&plain(), &verdict, START, &settlement(&plain(), 10), START),
        Lazy
    );
    assert_eq!(urgency(&mut pair, &plain(), 10, 0), Now);
}

/// Requests follow each other at once, each on any of up to 64 workers, with costs of all sizes.
#[test]
fn a_client_that_waits_is_always_judged_with_its_last_request_charged() {
    let mut lazy = 0;
    for seed in 0..150 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut workers: Vec<_> = (0..random.u128(2..=64))
            .map(|number| client(10, 100 + number))
            .collect();
        let mut pair = with_room(random.u64(256_000..330_000));
        let mut spent = pair.service.charged(&hourly(1));
        let mut next_poll = START;
        for id in 0.. {
            while next_poll <= pair.now {
                for worker in &mut workers {
                    while let Some((ticket, call)) = worker.poll(next_poll) {
                        worker.reply(ticket, Ok(&pair.service.call(&call, next_poll)), next_poll);
                    }
                }
                next_poll += 25;
            }
            let worker = random.usize(..workers.len());
            let worker = &mut workers[worker];
            let admit = request(id, &[check(&hourly(1), CEILING, 0, 0)]);
            let reply = pair.service.call(&worker.admit(&admit, pair.now), pair.now);
            let verdict = worker.verdict(&admit, Ok(&reply), pair.now).unwrap();
            assert_eq!(verdict.admitted, spent < CEILING, "seed {seed}");
            if !verdict.admitted {
                break;
            }
            // The hardest case: a cost that spends the budget, but seems to leave a little.
            let cost = if random.u8(..40) == 0 {
                CEILING - spent
            } else {
                random.u64(1..=2000)
            };
            spent += cost;
            let settlement = settlement(&admit, cost);
            match worker.urgency(&admit, &verdict, pair.now, &settlement, pair.now) {
                Lazy => {
                    lazy += 1;
                    worker.settle_later(settlement, pair.now);
                }
                urgency => {
                    for (ticket, call) in worker.settle_now(settlement, pair.now) {
                        worker.reply(ticket, Ok(&pair.service.call(&call, pair.now)), pair.now);
                    }
                    if let NowAndWait { until } = urgency {
                        pair.now = until;
                    }
                }
            }
            pair.now += random.u64(..3);
        }
    }
    assert!(lazy > 1000, "{lazy}");
}
