//! The half that goes into the module. These tests also run on wasm32, so they use no compiler.

mod limits;
mod patterns;
mod programs;
mod samples;

use proptest::test_runner::{Config, RngSeed};

fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}
