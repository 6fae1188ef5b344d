//! Counting, and the verdict.

use std::sync::Arc;

use super::rig::{HOUR, Rig, check, update, with_tenant};
use super::{Case, cases};
use crate::{Limit, Rule};

pub(super) const CASES: &[Case] = cases![
    three_calls_of_300_spend_a_budget_of_900,
    a_ceiling_of_zero_refuses_all,
    raising_or_renaming_a_limit_keeps_the_spend,
    tenants_never_share_a_counter,
    counts_are_exact_in_64_bits_and_saturate,
    request_costs_are_taken_at_admission,
    a_refusal_leaves_nothing_behind,
    a_pool_admits_while_any_counter_has_room,
    a_shadow_is_charged_but_does_not_decide,
    empty_rules_admit_for_all_and_refuse_for_any,
    one_batch_reaches_many_counters,
];

fn three_calls_of_300_spend_a_budget_of_900(rig: &mut Rig<'_>) {
    let counter = rig.counter(HOUR);
    for used in [0, 300, 600] {
        let request = rig.request(&[check(&counter, 900, 0, 0)]);
        let verdict = rig.admit(&request);
        let standing = verdict.standings[0];
        assert!(verdict.admitted && standing.known);
        assert_eq!(
            (standing.used, standing.ceiling, standing.retry),
            (used, 900, 0)
        );
        rig.charge(&counter, 300);
    }
    assert!(!rig.admits(&[check(&counter, 900, 0, 0)]));
    rig.charge(&counter, 50);
    assert_eq!(
        rig.read(&counter),
        (950, 0),
        "spend past the ceiling counts"
    );
}

fn a_ceiling_of_zero_refuses_all(rig: &mut Rig<'_>) {
    let counter = rig.counter(HOUR);
    assert!(!rig.admits(&[check(&counter, 0, 0, 0)]));
    assert!(!rig.admits(&[check(&counter, 0, 1, 1)]));
    assert!(rig.standing(&counter, 0).retry > 0);
}

fn raising_or_renaming_a_limit_keeps_the_spend(rig: &mut Rig<'_>) {
    let mut counter = rig.counter(HOUR);
    rig.charge(&counter, 900);
    let name = "a \"new\" {name}\n".to_owned();
    counter.limit = Arc::new(Limit {
        name,
        ..Limit::clone(&counter.limit)
    });
    assert!(!rig.admits(&[check(&counter, 900, 0, 0)]));
    assert!(rig.admits(&[check(&counter, 901, 0, 0)]));
}

fn tenants_never_share_a_counter(rig: &mut Rig<'_>) {
    let limit = rig.counter(HOUR);
    let tenants: [&[Option<&[u8]>]; 12] = [
        &[],
        &[None],
        &[Some(b"")],
        &[Some(b"~")],
        &[Some(b"a"), Some(b"b")],
        &[Some(b"a/b")],
        &[Some(b"a_b")],
        &[Some(b"a:b")],
        &[Some(b"A:B")],
        &[Some(b"{a}*\r\n\0\xff")],
        &[Some(&[b'x'; 5000])],
        &[Some(&[b'x'; 5001])],
    ];
    let mut counters = tenants.map(|parts| with_tenant(&limit, parts)).to_vec();
    counters.extend([rig.counter(HOUR), limit]);
    for (cost, counter) in (1..).zip(&counters) {
        rig.charge(counter, cost);
    }
    for (cost, counter) in (1..).zip(&counters) {
        assert_eq!(rig.read(counter), (cost, 0), "{}", counter.tenant);
    }
}

fn counts_are_exact_in_64_bits_and_saturate(rig: &mut Rig<'_>) {
    let counter = rig.counter(HOUR);
    let mut sum = 0;
    for cost in [1 << 32, 1 << 53, 1, 1 << 63, 1] {
        rig.charge(&counter, cost);
        sum += cost;
        assert_eq!(rig.read(&counter), (sum, 0));
        assert!(!rig.admits(&[check(&counter, sum, 0, 0)]));
        assert!(rig.admits(&[check(&counter, sum + 1, 0, 0)]));
    }
    rig.charge(&counter, u64::MAX);
    assert_eq!(rig.read(&counter), (u64::MAX, 0));
    assert!(!rig.admits(&[check(&counter, u64::MAX, 0, 0)]));
}

fn request_costs_are_taken_at_admission(rig: &mut Rig<'_>) {
    let counter = rig.counter(HOUR);
    for (used, admitted) in [(0, true), (2, true), (4, true), (6, false), (6, false)] {
        let request = rig.request(&[check(&counter, 5, 2, 0)]);
        let verdict = rig.admit(&request);
        assert_eq!(
            (verdict.standings[0].used, verdict.admitted),
            (used, admitted)
        );
    }
}

fn a_refusal_leaves_nothing_behind(rig: &mut Rig<'_>) {
    for spent in 0..3 {
        let counters = [(); 3].map(|()| rig.counter(HOUR));
        rig.charge(&counters[spent], 10);
        assert!(!rig.admits(&counters.each_ref().map(|counter| check(counter, 10, 1, 5))));
        for (index, counter) in counters.iter().enumerate() {
            assert_eq!(rig.read(counter), (if index == spent { 10 } else { 0 }, 0));
        }
    }
}

fn a_pool_admits_while_any_counter_has_room(rig: &mut Rig<'_>) {
    let [small, large, cap] = [(); 3].map(|()| rig.counter(HOUR));
    let pool = Rule::Any(vec![Rule::Room(0), Rule::Room(1)]);
    for (ceiling, admitted) in [(9, true), (1, false), (9, true), (9, true), (9, false)] {
        let checks = [
            check(&small, 1, 1, 0),
            check(&large, 3, 1, 0),
            check(&cap, ceiling, 1, 0),
        ];
        let mut request = rig.request(&checks);
        request.rule = Rule::All(vec![pool.clone(), Rule::Room(2)]);
        assert_eq!(rig.admit(&request).admitted, admitted);
    }
    for counter in [small, large, cap] {
        assert_eq!(
            rig.read(&counter),
            (3, 0),
            "every counter in the pool is charged"
        );
    }
}

fn a_shadow_is_charged_but_does_not_decide(rig: &mut Rig<'_>) {
    let [shadow, enforced] = [(); 2].map(|()| rig.counter(HOUR));
    for (used, admitted) in [(0, true), (1, true), (2, true), (3, false)] {
        let mut request = rig.request(&[check(&shadow, 1, 1, 0), check(&enforced, 3, 1, 0)]);
        request.rule = Rule::Room(1);
        let verdict = rig.admit(&request);
        assert_eq!(
            (verdict.standings[0].used, verdict.admitted),
            (used, admitted)
        );
    }
    assert_eq!(rig.read(&shadow), (3, 0));
}

fn empty_rules_admit_for_all_and_refuse_for_any(rig: &mut Rig<'_>) {
    let mut request = rig.request(&[]);
    assert!(rig.admit(&request).admitted);
    request.rule = Rule::Any(Vec::new());
    assert!(!rig.admit(&request).admitted);
}

fn one_batch_reaches_many_counters(rig: &mut Rig<'_>) {
    let (limit, stamp) = (rig.counter(HOUR), rig.stamp());
    let counter = |n: u64| with_tenant(&limit, &[Some(n.to_string().as_bytes())]);
    let batch: Vec<_> = (1..=200).map(|n| update(&counter(n), stamp, n)).collect();
    rig.send(&batch);
    let checks: Vec<_> = (1..=200).map(|n| check(&counter(n), 1000, 0, 0)).collect();
    let request = rig.request(&checks);
    let standings = rig.admit(&request).standings;
    assert!(standings.iter().map(|standing| standing.used).eq(1..=200));
}
