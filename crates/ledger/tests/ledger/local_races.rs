//! The local table under workers that interrupt each other.

use std::cell::{Cell, RefCell};

use tokenweir_ledger::local::{SharedData, Table};
use tokenweir_ledger::{Admit, Rule, Standing};
#[cfg(target_arch = "wasm32")]
use wasm_bindgen_test::wasm_bindgen_test as test;

use crate::fixtures::{START, check, hourly, request, settlement};
use crate::shared_data::Data;

/// Before any call to shared data, another worker may run a whole job, itself open to interruption.
struct Race<'a> {
    data: Data,
    random: RefCell<fastrand::Rng>,
    jobs_left: Cell<u128>,
    job: &'a dyn Fn(&Race<'a>, u128),
}

impl<'a> Race<'a> {
    fn run(seed: u64, jobs: u128, job: &'a dyn Fn(&Race<'a>, u128)) -> Data {
        let random = RefCell::new(fastrand::Rng::with_seed(seed));
        let race = Self {
            data: Data::default(),
            random,
            jobs_left: Cell::new(jobs),
            job,
        };
        while race.next_job() {}
        race.data
    }

    fn next_job(&self) -> bool {
        let id = self.jobs_left.get();
        if id > 0 {
            self.jobs_left.set(id - 1);
            (self.job)(self, id);
        }
        id > 0
    }

    fn interrupt(&self) {
        let interrupted = self.random.borrow_mut().u8(..8) == 0;
        if interrupted {
            self.next_job();
        }
    }
}

impl SharedData for Race<'_> {
    fn get(&self, key: &str) -> Option<(Vec<u8>, u32)> {
        self.interrupt();
        self.data.get(key)
    }

    fn set(&self, key: &str, value: &[u8], cas: u32) -> bool {
        self.interrupt();
        self.data.set(key, value, cas)
    }
}

fn standing(data: &Data, number: u32) -> Standing {
    let verdict = Table::open(data, 100, 0).admit(
        data,
        &request(0, &[check(&hourly(number), 1, 0, 0)]),
        START,
    );
    verdict.unwrap().standings[0]
}

#[test]
fn racing_workers_leave_exactly_the_sum() {
    for seed in 0..100 {
        let data = Race::run(seed, 30, &|race, id| {
            let table = Table::open(race, 100, id);
            let admit = request(
                id,
                &[
                    check(&hourly(1), u64::MAX, 1, 50),
                    check(&hourly(2), u64::MAX, 0, 50),
                ],
            );
            assert!(table.admit(race, &admit, START).unwrap().admitted);
            table.settle(race, &settlement(&admit, 10), START).unwrap();
        });
        let counts = [1, 2]
            .map(|number| standing(&data, number))
            .map(|standing| (standing.used, standing.held));
        assert_eq!(counts, [(330, 0), (300, 0)], "seed {seed}");
        assert_eq!(
            Table::open(&data, 100, 0).live(&data, START),
            2,
            "seed {seed}"
        );
    }
}

#[test]
fn racing_admissions_never_overshoot_and_refusals_leave_nothing() {
    for seed in 0..500 {
        let admitted = Cell::new(0);
        let data = Race::run(seed, 20, &|race, id| {
            let checks = [
                check(&hourly(1), 100, 1, 1),
                check(&hourly(2), 50, 0, 10),
                check(&hourly(3), 3, 1, 0),
            ];
            let verdict = Table::open(race, 100, id)
                .admit(race, &request(id, &checks), START)
                .unwrap();
            admitted.set(admitted.get() + u64::from(verdict.admitted));
        });
        let admitted = admitted.get();
        assert!((1..=3).contains(&admitted), "seed {seed}");
        let counts = [1, 2, 3]
            .map(|number| standing(&data, number))
            .map(|standing| (standing.used, standing.held));
        assert_eq!(
            counts,
            [(admitted, admitted), (0, 10 * admitted), (admitted, 0)],
            "seed {seed}"
        );
    }
}

#[test]
fn two_requests_cannot_each_take_the_last_room_of_a_pool() {
    for seed in 0..500 {
        let admitted = Cell::new(0);
        let data = Race::run(seed, 6, &|race, id| {
            let admit = request(
                id,
                &[check(&hourly(1), 1, 1, 0), check(&hourly(2), 1, 1, 0)],
            );
            let admit = Admit {
                rule: Rule::Any(vec![Rule::Room(0), Rule::Room(1)]),
                ..admit
            };
            let verdict = Table::open(race, 100, id)
                .admit(race, &admit, START)
                .unwrap();
            admitted.set(admitted.get() + u64::from(verdict.admitted));
        });
        assert_eq!(
            (
                admitted.get(),
                standing(&data, 1).used,
                standing(&data, 2).used
            ),
            (1, 1, 1),
            "seed {seed}"
        );
    }
}

#[cfg(not(target_arch = "wasm32"))]
#[test]
fn real_threads_admit_exactly_the_ceiling() {
    let data = Data::default();
    let worker = |worker: u128| {
        let table = Table::open(&data, 100, worker);
        let checks = [
            check(&hourly(1), u64::MAX, 1, 9),
            check(&hourly(2), 5000, 1, 0),
        ];
        let serve = |admit: &Admit| {
            let admitted = table.admit(&data, admit, START).unwrap().admitted;
            admitted && table.settle(&data, &settlement(admit, 0), START).is_ok()
        };
        (0..2000)
            .filter(|number| serve(&request(worker << 32 | number, &checks)))
            .count()
    };
    let admitted: usize = std::thread::scope(|scope| {
        let threads = [1, 2, 3, 4].map(|number| scope.spawn(move || worker(number)));
        threads
            .into_iter()
            .map(|thread| thread.join().unwrap())
            .sum()
    });
    let first = standing(&data, 1);
    assert_eq!(
        (admitted, first.used, first.held, standing(&data, 2).used),
        (5000, 5000, 0, 5000)
    );
}
