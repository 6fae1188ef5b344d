//! A fleet of real clients and one store, in virtual time, over a network that loses, delays and
//! repeats messages. [`fleet`] checks the invariants that hold at every instant.

mod fleet;
mod network;

#[cfg(target_arch = "wasm32")]
use wasm_bindgen_test::wasm_bindgen_test as test;

use fleet::{Fleet, Scenario};

const SEEDS: u64 = 8;

const CALM: Scenario = Scenario {
    fault_percent: 0,
    outages: false,
    crashes: false,
    fail_open: false,
    hold_ttl: 15_000,
    keeps_bound: true,
};

#[test]
fn the_overshoot_bound_holds_while_most_of_the_budget_is_used() {
    for seed in 0..SEEDS {
        let fleet = Fleet::run(CALM, seed);
        fleet.assert_charged_once();
        fleet.assert_holds_released();
        assert!(fleet.peak_used >= fleet::CEILING * 7 / 10, "seed {seed}");
    }
}

#[test]
fn the_overshoot_bound_holds_through_faults_and_crashes() {
    for seed in 0..SEEDS {
        Fleet::run(
            Scenario {
                fault_percent: 10,
                crashes: true,
                ..CALM
            },
            seed,
        )
        .assert_charged_once();
    }
}

#[test]
fn without_crashes_no_charge_is_lost_and_no_hold_is_left_to_expire() {
    for seed in 0..SEEDS {
        let scenario = Scenario {
            fault_percent: 30,
            outages: true,
            fail_open: seed % 2 == 0,
            hold_ttl: 3_600_000,
            keeps_bound: false,
            ..CALM
        };
        let fleet = Fleet::run(scenario, seed);
        fleet.assert_charged_once();
        fleet.assert_holds_released();
    }
}

#[test]
fn with_everything_going_wrong_no_charge_counts_twice_and_every_hold_expires() {
    for seed in 0..SEEDS {
        let scenario = Scenario {
            fault_percent: 40,
            outages: true,
            crashes: true,
            fail_open: true,
            hold_ttl: 3000,
            keeps_bound: false,
        };
        Fleet::run(scenario, seed).assert_charged_once();
    }
}
