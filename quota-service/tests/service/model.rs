//! The Lua scripts against the ledger's `Tally`, on seeded random histories in virtual time.

use fastrand::Rng;
use quota_service::store::{Hit, Store};
use tokenweir_ledger::{Admit, Check, Counter, RequestId, Rule, Stamp, Update, Window};

use crate::{rig::*, suite::assert_every_key_expires};

const STEPS: usize = 400;
const WINDOWS: [Window; 10] = [
    Window::Sliding { seconds: 1 },
    Window::Sliding { seconds: 7 },
    HOUR,
    Window::Sliding { seconds: u32::MAX },
    Window::Fixed { seconds: 60 },
    Window::Fixed { seconds: 86_400 },
    Window::Fixed { seconds: 1_209_600 },
    Window::Calendar { months: 1 },
    Window::Calendar { months: 5 },
    Window::Calendar { months: 12 },
];

#[derive(Clone, Debug)]
enum Call {
    Admit(Admit, Stamp),
    Settle(Vec<Update>),
    Hit(Vec<Hit>),
    Grant(Counter, u64),
    Reset(Counter, bool),
}

struct History {
    rng: Rng,
    counters: Vec<Counter>,
    sequences: [u64; 3],
    /// Whether amounts go to the edges of 32, 53 and 64 bits.
    is_extreme: bool,
    /// The usual pause between calls, in milliseconds.
    pace: u64,
    past: Vec<Call>,
}

impl History {
    fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let counters = (0..3).map(|number| {
            windowed(
                seed * 3 + number,
                "alice",
                WINDOWS[rng.usize(..WINDOWS.len())],
            )
        });
        Self {
            counters: counters.collect(),
            rng,
            sequences: [0, 1 << 32, Stamp::SEQUENCE_LIMIT - 10_000],
            is_extreme: seed.is_multiple_of(3),
            pace: [40, 4000, 200_000, 500_000_000][seed as usize % 4],
            past: Vec::new(),
        }
    }

    fn amount(&mut self, usual: u64) -> u64 {
        match self.rng.u8(..8) {
            0..=1 => 0,
            2 if self.is_extreme => {
                (1 << [32, 53, 60, 63][self.rng.usize(..4)]) - 2 + self.rng.u64(..4)
            }
            3 if self.is_extreme => u64::MAX - self.rng.u64(..3),
            4 if self.is_extreme => self.rng.u64(..) >> self.rng.u8(..40),
            _ => self.rng.u64(..usual),
        }
    }

    fn stamp(&mut self) -> Stamp {
        let sender = self.rng.usize(..3);
        self.sequences[sender] += 1;
        Stamp {
            sender: u64::MAX - sender as u64,
            sequence: self.sequences[sender],
        }
    }

    fn counter(&mut self) -> Counter {
        self.counters[self.rng.usize(..3)].clone()
    }

    fn check(&mut self, counter: &Counter) -> Check {
        check(
            counter,
            self.amount(3000),
            self.amount(20),
            self.amount(200),
        )
    }

    fn id(&mut self) -> RequestId {
        RequestId(u128::MAX - self.rng.u128(..12))
    }

    fn rule(&mut self, checks: usize, depth: u8) -> Rule {
        if depth == 0 || self.rng.bool() {
            return Rule::Room(self.rng.usize(..checks));
        }
        let parts = (0..self.rng.u8(..4))
            .map(|_| self.rule(checks, depth - 1))
            .collect();
        if self.rng.bool() {
            Rule::All(parts)
        } else {
            Rule::Any(parts)
        }
    }

    fn admit(&mut self) -> Call {
        let mut counters = self.counters.clone();
        self.rng.shuffle(&mut counters);
        counters.truncate(self.rng.usize(1..=3));
        let admit = Admit {
            id: self.id(),
            checks: counters.iter().map(|counter| self.check(counter)).collect(),
            rule: self.rule(counters.len(), 3),
            hold_ttl: self.rng.u64(..20) * self.pace,
            renew: false,
        };
        Call::Admit(admit, self.stamp())
    }

    fn update(&mut self) -> Update {
        // Sometimes under the stamp of the last admit, as when its reply was lost.
        let stamp = match self.past.last() {
            Some(Call::Admit(_, stamp)) if self.rng.u8(..4) == 0 => *stamp,
            _ => self.stamp(),
        };
        Update {
            counter: self.counter(),
            stamp,
            cost: self.amount(100),
            releases: (0..self.rng.u8(..3)).map(|_| self.id()).collect(),
            renewals: (0..self.rng.u8(..3))
                .map(|_| (self.id(), self.rng.u64(..30) * self.pace))
                .collect(),
        }
    }

    fn hit(&mut self) -> Hit {
        let counter = self.counter();
        Hit {
            check: Check {
                hold: 0,
                ..self.check(&counter)
            },
            is_refund: self.rng.u8(..3) == 0,
        }
    }

    fn next(&mut self, repeats_admits: bool) -> Call {
        let earlier = self.past.iter().rev().nth(self.rng.usize(..4));
        let call = match (self.rng.u8(..40), earlier) {
            (0..=7, Some(call)) if repeats_admits || !matches!(call, Call::Admit(..)) => {
                call.clone()
            }
            (0..=21, _) => self.admit(),
            (22..=33, _) => Call::Settle((0..self.rng.u8(..4)).map(|_| self.update()).collect()),
            (34..=36, _) => Call::Hit((0..self.rng.u8(..4)).map(|_| self.hit()).collect()),
            (37..=38, _) => Call::Grant(self.counter(), self.amount(500)),
            _ => Call::Reset(self.counter(), self.rng.bool()),
        };
        self.past.push(call.clone());
        call
    }
}

/// The answer to the call, and every counter after it.
async fn apply(store: &Store, call: &Call, counters: &[Counter]) -> Vec<String> {
    let mut seen = vec![match call {
        Call::Admit(admit, stamp) => format!(
            "{:?}",
            store.admit(DOMAIN, admit, Some(*stamp)).await.unwrap()
        ),
        Call::Settle(updates) => format!("{:?}", store.settle(DOMAIN, updates).await.err()),
        Call::Hit(hits) => format!("{:?}", store.hit(DOMAIN, hits).await.unwrap()),
        Call::Grant(counter, amount) => {
            format!("{:?}", store.grant(DOMAIN, counter, *amount).await)
        }
        Call::Reset(counter, grants) => {
            format!("{:?}", store.reset(DOMAIN, counter, *grants).await)
        }
    }];
    let reads: Vec<_> = counters
        .iter()
        .map(|counter| check(counter, 300, 0, 0))
        .collect();
    seen.push(format!(
        "{:?}",
        store.admit(DOMAIN, &request(&reads), None).await.unwrap()
    ));
    for counter in counters
        .iter()
        .filter(|_| matches!(call, Call::Grant(..) | Call::Reset(..)))
    {
        seen.push(format!("{:?}", store.spend(DOMAIN, counter).await.unwrap()));
    }
    seen
}

fn compare(redis: &Direct, seeds: std::ops::Range<u64>, repeats_admits: bool) {
    let memory = Direct::memory(10_000);
    for seed in seeds {
        let mut history = History::new(seed);
        for step in 0..STEPS {
            // Whole multiples of the pace land exactly on the expiries of holds.
            let pause =
                [0, 0, history.pace, history.rng.u64(..history.pace * 2)][history.rng.usize(..4)];
            memory.pass(pause);
            redis.pass(pause);
            let call = history.next(repeats_admits);
            let [expected, found] =
                [&memory, redis].map(|side| block_on(apply(&side.store, &call, &history.counters)));
            assert_eq!(found, expected, "seed {seed}, step {step}: {call:?}");
        }
    }
}

#[test]
fn one_redis_counts_exactly_as_the_tally_does() {
    let redis = Redis::start("");
    compare(&Direct::redis(&redis.url()), 0..24, true);
    assert_every_key_expires(&redis);
}

/// Admits are not repeated here: where only some counters still have the mark, one script admits
/// outright, while a Cluster checks the others again. `cluster.rs` covers that.
#[test]
fn a_cluster_counts_exactly_as_the_tally_does() {
    let cluster = Cluster::start(0, "");
    compare(&Direct::redis(&cluster.urls()), 100..108, false);
}

#[test]
fn calendar_windows_end_where_the_ledger_says_on_every_boundary_of_a_leap_cycle() {
    let redis = Redis::start("");
    let direct = Direct::redis(&redis.url());
    let month = Window::Calendar { months: 1 };
    // From 2396 through 2400, which is a leap year, and on past 2500, which is not.
    for _ in 0..12 * 106 {
        let boundary = month.expiry(direct.now());
        for now in [boundary - 1, boundary] {
            direct.set_time(now);
            let windows = [1, 3, 12].map(|months| Window::Calendar { months });
            let hits = windows.map(|window| Hit {
                check: check(&windowed(1, "", window), 1, 0, 0),
                is_refund: false,
            });
            let standings = block_on(direct.store.hit(DOMAIN, &hits)).unwrap();
            let ends: Vec<_> = standings
                .iter()
                .map(|standing| now + standing.reset)
                .collect();
            assert_eq!(ends, windows.map(|window| window.expiry(now)));
        }
    }
}

#[test]
fn a_clock_that_keeps_stepping_back_forgets_nothing() {
    let redis = Redis::start("");
    let (direct, alice) = (Direct::redis(&redis.url()), counter(1, "alice"));
    for _ in 0..300 {
        block_on(direct.store.settle(DOMAIN, &[update(&alice, stamp(), 5)])).unwrap();
        direct.set_time(direct.now() - 60_000);
    }
    direct.pass(120_000);
    assert_eq!(
        block_on(direct.store.spend(DOMAIN, &alice)).unwrap().used,
        1500
    );
    assert_eq!(
        redis.run::<usize>(&["STRLEN", "tw:1:{fleet:0000000000000001:alice}"]),
        11 + 128 * 14
    );
}
