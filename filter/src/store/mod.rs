//! The plan's store. Nothing outside this folder knows whether it is local or remote.

mod notes;
mod parking;
mod pipeline;
mod receipts;
mod rechecks;
mod remote;

use std::cell::RefMut;

use tokenweir_ledger::local::{Settled, Table};
use tokenweir_ledger::remote::{Protocol, Urgency};
use tokenweir_ledger::{Admit, Charge, Check, OnceKey, Settlement, StoreError, Verdict};
use tokenweir_plan::{Matcher, OnFailure};

pub use self::notes::{Note, Topic};
pub use self::pipeline::{Answered, Pipeline};
pub use self::receipts::Receipts;
use self::remote::Remote;
pub use self::remote::{InFlight, Token};
use crate::Host;
use crate::stats::Stats;

/// A remote store's batches must leave within 100 ms. The local store only has alarms to ring.
const REMOTE_TICK_MS: u32 = 25;
const LOCAL_TICK_MS: u32 = 100;

/// Where the counters live.
pub struct Store {
    kind: Kind,
    /// A request is served even if its charge has no place, and the charge is then dropped.
    never_refuses: bool,
}

enum Kind {
    /// In Envoy's shared data: every answer is immediate.
    Local(Table),
    /// Behind gRPC.
    Remote(Box<Remote>),
}

/// What came of asking for admission.
pub enum Outcome {
    /// The store has answered, or has failed to.
    Answered(Result<Verdict, StoreError>),
    /// The answer will come as the reply to this call. Pass that to [`Store::verdict`].
    Pending(InFlight),
}

/// A store's verdict, and when it came.
pub struct Answer {
    pub verdict: Verdict,
    pub at: u64,
}

impl Kind {
    fn open(host: &impl Host, matcher: &Matcher) -> Self {
        use tokenweir_plan::Store as Planned;

        let (protocol, address) = match &matcher.plan().settings.store {
            Planned::Local { capacity } => {
                return Self::Local(Table::open(host, *capacity, host.random()));
            }
            Planned::QuotaService(address) => (Protocol::QuotaService, address),
            Planned::EnvoyRatelimit(address) => (Protocol::EnvoyRatelimit, address),
            Planned::Limitador(address) => (Protocol::Limitador, address),
        };
        let limits = matcher.ledger_limits();
        let remote = Remote::new(host, protocol, address, limits);
        if matcher.plan().settings.on_failure == OnFailure::AlwaysAllow {
            remote.client().drop_past_capacity();
        }
        Self::Remote(Box::new(remote))
    }
}

impl Store {
    pub fn open(host: &impl Host, matcher: &Matcher) -> Self {
        Self {
            kind: Kind::open(host, matcher),
            never_refuses: matcher.plan().settings.on_failure == OnFailure::AlwaysAllow,
        }
    }

    pub fn tick_period_ms(&self) -> u32 {
        match self.kind {
            Kind::Local(_) => LOCAL_TICK_MS,
            Kind::Remote(_) => REMOTE_TICK_MS,
        }
    }

    /// Whether a verdict comes within the callback that asks for it.
    pub fn answers_at_once(&self) -> bool {
        matches!(self.kind, Kind::Local(_))
    }

    /// Whether a charge can be taken back, so that one may be made before the cost is final.
    pub fn can_lower(&self) -> bool {
        self.remote().is_none_or(Remote::is_ours)
    }

    /// Whether the store may have another ceiling for a tenant than the plan has.
    pub fn has_own_ceilings(&self) -> bool {
        self.remote().is_some_and(Remote::is_ours)
    }

    pub fn admit(&self, host: &impl Host, admit: &Admit, now: u64) -> Outcome {
        match &self.kind {
            Kind::Local(table) => Outcome::Answered(table.admit(host, admit, now)),
            Kind::Remote(remote) if !self.never_refuses && !remote.client().can_charge(admit) => {
                Outcome::Answered(Err(StoreError::QueueFull))
            }
            Kind::Remote(remote) => remote.admit(host, admit, now),
        }
    }

    /// Reads the reply to an [`Outcome::Pending`] call. After an error, call
    /// [`admit_lost`](Self::admit_lost).
    pub fn verdict(
        &self,
        admit: &Admit,
        call: InFlight,
        reply: Result<&[u8], StoreError>,
        now: u64,
    ) -> Result<Verdict, StoreError> {
        let remote = self.remote().ok_or(StoreError::BadReply)?;
        let verdict = (remote.client()).verdict(admit, call.outcome(reply, now), now);
        if let (Ok(_), Some(mut pipeline)) = (&verdict, remote.pipeline()) {
            pipeline.note_answer();
        }
        verdict
    }

    /// Whether a request would still be charged if it were served in spite of this error.
    pub fn can_charge(&self, host: &impl Host, admit: &Admit, error: StoreError, now: u64) -> bool {
        match &self.kind {
            Kind::Local(table) => table.can_charge(host, admit, now),
            Kind::Remote(_) => error != StoreError::QueueFull,
        }
    }

    /// Puts the store right after an admit that got no verdict. A request that was `served` all
    /// the same still pays its request costs.
    pub fn admit_lost(
        &self,
        host: &impl Host,
        stats: &Stats,
        admit: &Admit,
        served: bool,
        now: u64,
    ) {
        if let Some(remote) = self.remote() {
            return remote.client().admit_lost(admit, served, now);
        }
        if served {
            let owed = admit.checks.iter().filter(|check| check.charge > 0);
            let charges = owed.map(|check| Charge {
                counter: check.counter.clone(),
                cost: check.charge,
                release: false,
            });
            let settlement = Settlement::new(admit.id, charges.collect());
            self.settle(host, stats, settlement, Some(admit), now);
        }
    }

    /// Settles without anything waiting for it: at once in the local table, else in the next batch.
    /// `unadmitted` is the request's question, unless the store said yes to it.
    pub fn settle(
        &self,
        host: &impl Host,
        stats: &Stats,
        settlement: Settlement,
        unadmitted: Option<&Admit>,
        now: u64,
    ) {
        if settlement.is_empty() {
            return;
        }
        let settled = match (&self.kind, unadmitted) {
            (Kind::Remote(remote), _) => return remote.client().settle_later(settlement, now),
            (Kind::Local(table), None) => table.settle(host, &settlement, now),
            (Kind::Local(table), Some(_)) if self.never_refuses => {
                table.settle_if_room(host, &settlement, now)
            }
            (Kind::Local(table), Some(admit)) => {
                table.settle_unadmitted(host, admit, &settlement, now)
            }
        };
        count_if_dropped(host, stats, settled);
    }

    /// Settles under a charge-once key. Returns true if the key is known to have been seen before.
    /// A remote store tells that later: see [`take_repeat`](Self::take_repeat).
    pub fn settle_once(
        &self,
        host: &impl Host,
        stats: &Stats,
        settlement: Settlement,
        receipts: &mut Receipts,
        now: u64,
    ) -> bool {
        match &self.kind {
            Kind::Local(table) => {
                let settled = table.settle_if_room(host, &settlement, now);
                count_if_dropped(host, stats, settled).is_some_and(|settled| settled.is_repeat)
            }
            Kind::Remote(remote) => {
                remote.settle_now(host, settlement, &mut receipts.calls, now);
                false
            }
        }
    }

    /// After a receipt: whether the store had seen this key before.
    pub fn take_repeat(&self, key: OnceKey) -> bool {
        self.remote()
            .is_some_and(|remote| remote.client().take_repeat(key))
    }

    /// Settles an admitted request so that its client's next one, on any proxy, is judged with this
    /// one charged. Near a limit, that adds to `receipts` what the response must wait for.
    pub fn settle_in_time(
        &self,
        host: &impl Host,
        stats: &Stats,
        settlement: Settlement,
        (admit, answer): (&Admit, &Answer),
        receipts: &mut Receipts,
        now: u64,
    ) {
        let Some(remote) = self.remote() else {
            return self.settle(host, stats, settlement, None, now);
        };
        let urgency = remote
            .client()
            .urgency(admit, &answer.verdict, answer.at, &settlement, now);
        if urgency == Urgency::Lazy {
            return self.settle(host, stats, settlement, None, now);
        }
        remote.settle_now(host, settlement, &mut receipts.calls, now);
        if let Urgency::NowAndWait { until } = urgency {
            receipts.until = Some(until);
        }
    }

    /// Takes a reply, if it is to one of the calls in `receipts`, and says whether it was.
    pub fn on_receipt(
        &self,
        receipts: &mut Receipts,
        token: Token,
        reply: Result<&[u8], StoreError>,
        now: u64,
    ) -> bool {
        self.remote()
            .is_some_and(|remote| remote.settled(&mut receipts.calls, token, reply, now))
    }

    /// Leaves a note for all of this proxy's workers. The local store needs none.
    pub fn write_note(&self, host: &impl Host, topic: Topic, check: &Check, note: Note) {
        if let Some(remote) = self.remote() {
            notes::write(host, &remote.domain, topic, check, note);
        }
    }

    /// A note that has not expired.
    pub fn note(&self, host: &impl Host, topic: Topic, check: &Check, now: u64) -> Option<Note> {
        notes::read(host, &self.remote()?.domain, topic, check, now)
    }

    /// Has the worker soon bring a counter's [`Topic::Spent`] note up to date.
    pub fn recheck(&self, check: &Check, now: u64) {
        if let Some(remote) = self.remote() {
            remote.rechecks.plan(check, now);
        }
    }

    /// Gives up on replies that would go to a stream that is ending. The worker sends those
    /// charges again.
    pub fn abandon(&self, receipts: Receipts, now: u64) {
        if let Some(remote) = self.remote() {
            remote.abandon(receipts.calls, now);
        }
    }

    pub fn renew(&self, host: &impl Host, admit: &Admit, now: u64) {
        match &self.kind {
            Kind::Local(table) => table.renew(host, admit, now),
            Kind::Remote(remote) => remote.client().renew(admit, now),
        }
    }

    /// Runs `work`, and returns the tokens of the calls that it made to the store.
    pub fn calls_made_by(&self, work: impl FnOnce()) -> Vec<Token> {
        let Some(remote) = self.remote() else {
            work();
            return Vec::new();
        };
        remote.noted_calls.replace(Some(Vec::new()));
        work();
        remote.noted_calls.take().unwrap_or_default()
    }

    /// The streams on which admits go, if the store has any. Their answers come to the worker.
    pub fn pipeline(&self) -> Option<RefMut<'_, Pipeline>> {
        self.remote()?.pipeline()
    }

    /// Sends the batches that are due.
    pub fn tick(&self, host: &impl Host, stats: &Stats, now: u64) {
        if let Some(remote) = self.remote() {
            remote.tick(host, stats, now);
            remote.rechecks.tick(host, remote, now);
        }
    }

    /// Takes the reply to a call made from a tick.
    pub fn on_reply(&self, host: &impl Host, token: Token, reply: Result<&[u8], StoreError>) {
        if let Some(remote) = self.remote()
            && !remote.rechecks.on_reply(host, remote, token, reply)
        {
            remote.batch_settled(token, reply, host.now());
        }
    }

    /// Whether every charge has been confirmed.
    pub fn is_idle(&self) -> bool {
        self.remote().is_none_or(Remote::is_idle)
    }

    /// Leaves the unsent charges for whichever worker ticks next.
    pub fn park(&self, host: &impl Host, stats: &Stats) {
        if let Some(remote) = self.remote() {
            remote.park(host, stats);
        }
    }

    fn remote(&self) -> Option<&Remote> {
        match &self.kind {
            Kind::Local(_) => None,
            Kind::Remote(remote) => Some(remote),
        }
    }
}

fn count_if_dropped(
    host: &impl Host,
    stats: &Stats,
    settled: Result<Settled, StoreError>,
) -> Option<Settled> {
    if let Err(error) = settled {
        stats.store_failure(host, error, "a charge was dropped");
        stats.charges_dropped.add(host, 1);
    }
    settled.ok()
}
