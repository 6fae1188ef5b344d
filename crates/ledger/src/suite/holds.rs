//! Holds.

use super::rig::{HOUR, Rig, check};
use super::{Case, cases};

pub(super) const CASES: &[Case] = cases![
    holds_bound_a_fan_out,
    a_request_is_not_refused_by_its_own_hold,
    settling_swaps_one_hold_for_the_cost,
    huge_holds_saturate_and_come_off_exactly,
    a_hold_expires_unless_renewed,
    a_renewal_does_not_bring_a_released_hold_back,
];

fn holds_bound_a_fan_out(rig: &mut Rig<'_>) {
    let counter = rig.counter(HOUR);
    let checks = [check(&counter, 1000, 0, 105)];
    assert_eq!((0..64).filter(|_| rig.admits(&checks)).count(), 10);
    let standing = rig.standing(&counter, 1000);
    assert_eq!((standing.used, standing.held, standing.retry), (0, 1050, 0));
}

fn a_request_is_not_refused_by_its_own_hold(rig: &mut Rig<'_>) {
    let counter = rig.counter(HOUR);
    for _ in 0..4 {
        let request = rig.request(&[check(&counter, 100, 0, 1_000_000)]);
        let verdict = rig.admit(&request);
        assert!(verdict.admitted);
        assert_eq!(verdict.standings[0].held, 0);
        rig.settle(&counter, &request, 33);
    }
    assert!(!rig.admits(&[check(&counter, 100, 0, 1)]));
}

fn settling_swaps_one_hold_for_the_cost(rig: &mut Rig<'_>) {
    let counter = rig.counter(HOUR);
    let [first, second] = [100, 200].map(|hold| rig.request(&[check(&counter, 1000, 0, hold)]));
    rig.admit(&first);
    rig.admit(&second);
    rig.settle(&counter, &first, 30);
    assert_eq!(rig.read(&counter), (30, 200));
    rig.settle(&counter, &first, 5);
    assert_eq!(
        rig.read(&counter),
        (35, 200),
        "a top-up counts, and releases no other hold"
    );
    rig.settle(&counter, &second, 0);
    assert_eq!(rig.read(&counter), (35, 0));
}

fn huge_holds_saturate_and_come_off_exactly(rig: &mut Rig<'_>) {
    let counter = rig.counter(HOUR);
    let [small, huge] =
        [7, u64::MAX].map(|hold| rig.request(&[check(&counter, u64::MAX, 0, hold)]));
    assert!(rig.admit(&small).admitted && rig.admit(&huge).admitted);
    assert_eq!(rig.read(&counter), (0, u64::MAX));
    rig.settle(&counter, &huge, 1);
    assert_eq!(rig.read(&counter), (1, 7));
}

fn a_hold_expires_unless_renewed(rig: &mut Rig<'_>) {
    let counter = rig.counter(HOUR);
    let [mut dead, mut live] = [1, 10].map(|hold| rig.request(&[check(&counter, 100, 0, hold)]));
    (dead.hold_ttl, live.hold_ttl) = (2000, 2000);
    rig.admit(&dead);
    rig.admit(&live);
    rig.renew(&counter, &live, 600_000);
    rig.renew(&counter, &live, 1);
    rig.store.advance(2050);
    assert_eq!(rig.read(&counter), (0, 10));
    rig.renew(&counter, &dead, 600_000);
    assert_eq!(rig.read(&counter), (0, 10), "an expired hold stays expired");
    rig.settle(&counter, &dead, 4);
    assert_eq!(
        rig.read(&counter),
        (4, 10),
        "the cost counts though the hold has gone"
    );
}

fn a_renewal_does_not_bring_a_released_hold_back(rig: &mut Rig<'_>) {
    let counter = rig.counter(HOUR);
    let request = rig.request(&[check(&counter, 100, 0, 10)]);
    rig.admit(&request);
    rig.settle(&counter, &request, 0);
    rig.renew(&counter, &request, 600_000);
    assert_eq!(rig.read(&counter), (0, 0));
}
