//! One turn's dealings with its counters. An HTTP request is one turn, and a WebSocket has many.
//!
//! An account knows nothing of the stream: it pauses nothing and sends the client nothing.
//! `admit` gets it its verdict, `cost` prices its usage, `settle` charges it, and `report` says what
//! came of it.

mod admit;
mod cost;
mod notes;
mod report;
mod settle;

use std::rc::Rc;

use tokenweir_ledger::{Admit, Bill, Check, OnceKey, Standing, StoreError};
use tokenweir_plan::{Applied, Limit, Selection, Serving};

pub use self::cost::Spent;
use crate::record::Fate;
use crate::reply::Refusal;
use crate::store::{Answer, InFlight, Receipts, Token};
use crate::{Host, Worker};

/// One turn's dealings with its counters.
///
/// 1. [`open`](Self::open) it, and let the turn through once its [`decision`](Self::decision) says
///    so. From then on give it the stream's gRPC replies, and call [`on_alarm`](Self::on_alarm) at
///    [`next_alarm`](Self::next_alarm).
/// 2. While the answer flows, [`charge`](Self::charge) what it has cost so far, now and then.
/// 3. Before the client has the answer's end, [`settle`](Self::settle), and keep that end back
///    while [`is_settling`](Self::is_settling).
/// 4. However the turn ends, [`close`](Self::close) it, or [`cancel`](Self::cancel) it.
///
/// Each of these is given all that was spent, and sends the store only the difference, up or down.
pub struct Account {
    worker: Rc<Worker>,
    /// Its `applied`, the `admit`'s checks and the answer's standings each have one entry for each
    /// counter, in one order. They are read together, through [`lines`](Self::lines).
    selection: Selection,
    admit: Admit,
    check: StoreCheck,
    /// A ground for refusal that is the filter's own, and stands whatever the store says.
    objection: Option<(Fate, Refusal)>,
    /// A limit was left out because its predicate failed.
    has_skipped_limit: bool,
    /// An earlier turn's charge may still be on its way to the store.
    may_overtake: bool,
    /// A later filter may send the turn on while the store is being asked.
    is_exposed: bool,
    model: Option<Rc<str>>,
    /// Known once the answer has begun.
    serving: Option<Serving>,
    spent: Spent,
    /// What the store has been sent for `spent`.
    bill: Bill,
    /// The store has the holds that `admit` names.
    is_holding: bool,
    /// The answer has come to its end once, though usage may still follow.
    is_settled: bool,
    /// The cost was sent under this key, and can no longer change.
    once: Option<OnceKey>,
    receipts: Receipts,
    /// To be settled once the calls in `receipts` are answered.
    deferred: Option<Box<Spent>>,
    renew_at: Option<u64>,
}

/// What the store has said.
enum StoreCheck {
    /// It was not asked: there is no counter, the filter objects, or the turn is over.
    None,
    Awaited(InFlight),
    Answered(Answer),
    /// It gave no verdict, and `--on-failure` decided.
    Failed {
        error: StoreError,
        passes: bool,
        at: u64,
    },
    /// The turn ended while the store was being asked.
    Abandoned,
}

/// Whether a turn may go to the upstream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    /// The store has yet to answer.
    Pending,
    Passes,
    /// [`Account::refusal`] says why.
    Refused,
}

/// One counter's part in a turn.
pub struct Line<'a> {
    pub limit: &'a Limit,
    pub applied: &'a Applied,
    /// The counter at admission, if the store answered.
    pub standing: Option<&'a Standing>,
    check: &'a Check,
}

impl Account {
    pub fn decision(&self) -> Decision {
        match (&self.objection, &self.check) {
            (None, StoreCheck::Awaited(_)) => Decision::Pending,
            (None, StoreCheck::None | StoreCheck::Failed { passes: true, .. }) => Decision::Passes,
            (None, StoreCheck::Answered(answer)) if answer.verdict.admitted => Decision::Passes,
            _ => Decision::Refused,
        }
    }

    pub fn selection(&self) -> &Selection {
        &self.selection
    }

    pub fn has_limits(&self) -> bool {
        !self.admit.checks.is_empty()
    }

    /// The turn's counters.
    pub fn lines(&self) -> impl Iterator<Item = Line<'_>> {
        let limits = &self.worker.matcher.plan().limits;
        let standings = self.standings();
        let rows = self.selection.applied.iter().zip(&self.admit.checks);
        rows.enumerate()
            .filter_map(move |(index, (applied, check))| {
                Some(Line {
                    limit: limits.get(applied.limit)?,
                    applied,
                    standing: standings.get(index),
                    check,
                })
            })
    }

    /// Takes a gRPC reply, if it is to one of this account's calls, and says whether it was.
    pub fn on_reply(
        &mut self,
        host: &impl Host,
        token: Token,
        reply: Result<&[u8], StoreError>,
    ) -> bool {
        let (store, now) = (&self.worker.store, host.now());
        match self.check {
            StoreCheck::Awaited(call) if call.token == token => {
                let verdict = store.verdict(&self.admit, call, reply, now);
                self.take_verdict(host, verdict, now);
                self.note_refusal(host, now);
                true
            }
            _ => {
                let is_mine = store.on_receipt(&mut self.receipts, token, reply, now);
                if is_mine {
                    self.on_receipt(host);
                }
                is_mine
            }
        }
    }

    /// When to call [`on_alarm`](Self::on_alarm).
    pub fn next_alarm(&self) -> Option<u64> {
        earliest([self.renew_at, self.receipts.next_alarm()])
    }

    /// Does what is due. Calling it early does no harm.
    pub fn on_alarm(&mut self, host: &impl Host, now: u64) {
        self.receipts.on_alarm(now);
        if self.renew_at.is_some_and(|time| time <= now) {
            self.worker.store.renew(host, &self.admit, now);
            self.plan_renewal(now);
        }
    }

    /// Holds are renewed after a third of their lifetime, so that they outlast one lost renewal.
    fn plan_renewal(&mut self, now: u64) {
        let is_due = self.admit.renew && self.is_holding;
        self.renew_at = is_due.then(|| now.saturating_add(self.admit.hold_ttl / 3));
    }

    fn hold_count(&self) -> u64 {
        self.admit
            .checks
            .iter()
            .filter(|check| check.hold > 0)
            .count() as u64
    }

    /// When the turn's request costs were taken, if they were.
    fn entered_at(&self) -> Option<u64> {
        match self.check {
            StoreCheck::Failed {
                passes: true, at, ..
            } => Some(at),
            _ => self.admission().map(|answer| answer.at),
        }
    }

    /// The store's answer, if that was yes. A turn that failed open has none.
    fn admission(&self) -> Option<&Answer> {
        match &self.check {
            StoreCheck::Answered(answer) if answer.verdict.admitted => Some(answer),
            _ => None,
        }
    }

    fn standings(&self) -> &[Standing] {
        match &self.check {
            StoreCheck::Answered(answer) => &answer.verdict.standings,
            _ => &[],
        }
    }
}

/// The first of several alarms.
pub fn earliest<const N: usize>(times: [Option<u64>; N]) -> Option<u64> {
    times.into_iter().flatten().min()
}
