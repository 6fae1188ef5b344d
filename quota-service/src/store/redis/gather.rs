//! Sending the errands that come together as one command.
//!
//! A command costs Redis and this service far more than one more counter in it does. An errand that
//! finds its lane free leaves at once. Those that come while the lane is busy wait for the next
//! command, and go together.

use std::{
    collections::{HashMap, VecDeque},
    hash::Hash,
    slice,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use futures_util::future::join_all;
use tokio::{sync::oneshot, time::timeout};

use super::script::garbled;
use crate::store::Failure;

/// The commands of one lane that are under way at once: one for Redis to work on, and the next.
const RUNNERS: usize = 2;
/// The most counters in a group, unless its only errand has more. Redis does nothing else meanwhile.
const GROUP_COUNTERS: usize = 128;

/// Something to ask of Redis.
pub trait Errand: Sized + Send + Sync + 'static {
    /// Errands of one lane can share a command, and a fault of the way there is the same for all.
    type Lane: Clone + Eq + Hash + Send + Sync;
    type Outcome: Send;

    fn counters(&self) -> usize;

    /// Gives each errand's outcome, as if they had been run one after the other.
    fn run(group: &[Self]) -> impl Future<Output = Result<Vec<Self::Outcome>, Failure>> + Send;
}

/// The errands of one kind. There are no more of them than the service has calls in flight.
pub struct Gatherer<E: Errand> {
    lanes: Mutex<HashMap<E::Lane, Lane<E>>>,
    timeout: Duration,
}

type Caller<E> = oneshot::Sender<Result<<E as Errand>::Outcome, Failure>>;

struct Lane<E: Errand> {
    waiting: VecDeque<(E, Caller<E>)>,
    runners: usize,
}

impl<E: Errand> Gatherer<E> {
    /// `timeout` covers an errand's wait as well as its command.
    pub fn new(timeout: Duration) -> Arc<Self> {
        let lanes = Mutex::default();
        Arc::new(Self { lanes, timeout })
    }

    pub async fn run(self: &Arc<Self>, name: E::Lane, errand: E) -> Result<E::Outcome, Failure> {
        let (caller, outcome) = oneshot::channel();
        {
            let mut lanes = self.lanes();
            let lane = lanes.entry(name.clone()).or_insert_with(|| Lane {
                waiting: VecDeque::new(),
                runners: 0,
            });
            lane.waiting.push_back((errand, caller));
            if lane.runners < RUNNERS {
                lane.runners += 1;
                tokio::spawn(self.clone().empty_lane(name));
            }
        }
        match timeout(self.timeout, outcome).await {
            Ok(outcome) => outcome.unwrap_or_else(|_| Err(garbled())),
            Err(_) => Err(Failure::Timeout),
        }
    }

    async fn empty_lane(self: Arc<Self>, name: E::Lane) {
        // The calls that came in the same packet are ready to run, and may as well come along.
        tokio::task::yield_now().await;
        while let Some((group, callers)) = self.next_group(&name) {
            for (caller, outcome) in callers.into_iter().zip(outcomes(&group).await) {
                let _ = caller.send(outcome);
            }
        }
    }

    /// `None` ends the runner that asks.
    fn next_group(&self, name: &E::Lane) -> Option<(Vec<E>, Vec<Caller<E>>)> {
        let mut lanes = self.lanes();
        let lane = lanes.get_mut(name)?;
        let (mut group, mut callers, mut counters) = (Vec::new(), Vec::new(), 0);
        while let Some((errand, caller)) = lane.waiting.pop_front() {
            if caller.is_closed() {
                continue;
            }
            counters += errand.counters();
            if counters > GROUP_COUNTERS && !group.is_empty() {
                lane.waiting.push_front((errand, caller));
                break;
            }
            group.push(errand);
            callers.push(caller);
        }
        if !group.is_empty() {
            return Some((group, callers));
        }
        lane.runners -= 1;
        if lane.runners == 0 {
            lanes.remove(name);
        }
        None
    }

    fn lanes(&self) -> MutexGuard<'_, HashMap<E::Lane, Lane<E>>> {
        self.lanes.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

async fn outcomes<E: Errand>(group: &[E]) -> Vec<Result<E::Outcome, Failure>> {
    match E::run(group).await {
        Ok(outcomes) => outcomes.into_iter().map(Ok).collect(),
        // The cause may be one damaged counter, which must not fail the others' requests.
        Err(failure) if group.len() > 1 && !failure.is_in_doubt() => {
            join_all(group.iter().map(run_alone)).await
        }
        Err(failure) => group.iter().map(|_| Err(failure.clone())).collect(),
    }
}

async fn run_alone<E: Errand>(errand: &E) -> Result<E::Outcome, Failure> {
    let mut outcomes = E::run(slice::from_ref(errand)).await?;
    outcomes.pop().ok_or_else(garbled)
}

#[cfg(test)]
mod tests {
    use tokio::time::{Instant, sleep};

    use super::*;

    const COMMAND: Duration = Duration::from_millis(10);
    const TIMEOUT: Duration = Duration::from_millis(100);
    const DAMAGED: usize = 13_000;
    const FROZEN: usize = 14_000;

    /// Its outcome is its number and the size of its group.
    struct Numbered(usize);

    impl Errand for Numbered {
        type Lane = u8;
        type Outcome = (usize, usize);

        fn counters(&self) -> usize {
            1
        }

        async fn run(group: &[Self]) -> Result<Vec<Self::Outcome>, Failure> {
            let has = |number| group.iter().any(|errand| errand.0 == number);
            sleep(if has(FROZEN) { TIMEOUT * 5 } else { COMMAND }).await;
            if has(DAMAGED) {
                return Err(Failure::CannotCount("damaged".to_owned()));
            }
            Ok(group.iter().map(|errand| (errand.0, group.len())).collect())
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_lone_errand_leaves_at_once_and_leaves_no_lane_behind() {
        let (gatherer, started) = (Gatherer::new(TIMEOUT), Instant::now());
        assert_eq!(gatherer.run(0, Numbered(7)).await.unwrap(), (7, 1));
        assert_eq!(started.elapsed(), COMMAND);
        sleep(COMMAND).await;
        assert!(gatherer.lanes().is_empty());
    }

    #[tokio::test(start_paused = true)]
    async fn errands_that_come_together_share_bounded_commands() {
        let gatherer = Gatherer::new(TIMEOUT);
        let outcomes = join_all((0..300).map(|number| gatherer.run(0, Numbered(number)))).await;
        for (number, outcome) in outcomes.into_iter().enumerate() {
            let size = if number < 256 { GROUP_COUNTERS } else { 44 };
            assert_eq!(outcome.unwrap(), (number, size));
        }
    }

    #[tokio::test(start_paused = true)]
    async fn an_errand_that_cannot_be_run_fails_alone() {
        let gatherer = Gatherer::new(TIMEOUT);
        let outcomes = join_all([1, DAMAGED, 2].map(|n| gatherer.run(0, Numbered(n)))).await;
        let outcomes: Vec<_> = outcomes.into_iter().map(Result::ok).collect();
        assert_eq!(outcomes, [Some((1, 1)), None, Some((2, 1))]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_frozen_lane_times_out_its_own_errands_only() {
        let gatherer = Gatherer::new(TIMEOUT);
        let after = async |wait: u32, lane, number| {
            sleep(COMMAND * wait).await;
            let started = Instant::now();
            let outcome = gatherer.run(lane, Numbered(number)).await;
            (outcome.is_ok(), started.elapsed())
        };
        let errands = [(0, 0, FROZEN), (1, 0, FROZEN), (2, 0, 1), (3, 1, 2)];
        let outcomes = join_all(errands.map(|(wait, lane, n)| after(wait, lane, n))).await;
        assert_eq!(outcomes[..3], [(false, TIMEOUT); 3]);
        assert_eq!(outcomes[3], (true, COMMAND));
    }
}
