//! Charging a request exactly once, however its stream ends.

use tokenweir_ledger::remote::Urgency;
use tokenweir_ledger::{Admit, Charge, Settlement, StoreError};
use tokenweir_meter::{Reading, Source, Usage};
use tokenweir_plan::{Cost, Role};

use super::{Account, Exchange, Phase};
use crate::gate::PAUSABLE;
use crate::meters::Meters;
use crate::origin::{Asking, Known};
use crate::record::{self, Record, Verdict};
use crate::{Host, Worker};

impl Exchange {
    /// The stream is over: finished, refused, reset or left by the client.
    pub fn on_end(&mut self, host: &impl Host) {
        if matches!(self.phase, Phase::Untouched) {
            return;
        }
        self.give_up_asking(host);
        let reading = self.reading();
        if !self.has_response() {
            self.find_server(host, false);
        }
        // Another filter may write its cost to the metadata after this one has seen the last byte.
        let reprice = self
            .limits()
            .any(|limit| matches!(limit.response_cost, Some(Cost::Metadata(_))));
        let Worker { store, stats, .. } = &*std::rc::Rc::clone(&self.worker);
        if let Some(settlement) = self.take_settlement(host, reading, reprice) {
            store.settle_later(host, stats, settlement, self.unadmitted(), host.now());
        }
        if let Some(remote) = store.remote().filter(|_| !self.settling.is_empty()) {
            remote.abandon(&mut self.settling, host.now());
        }
        self.report(host, &reading);

        (self.phase, self.account, self.open_at, self.renew_at) =
            (Phase::Untouched, None, None, None);
        self.update_alarm();
    }

    /// The client is about to have the whole response, and may then send its next request to any
    /// proxy. Near a limit, that request must find this one charged.
    pub(super) fn settle_before_end(&mut self, host: &impl Host) {
        let Some(settlement) = self.take_settlement(host, self.reading(), false) else {
            return;
        };
        let (now, Worker { store, stats, .. }) = (host.now(), &*self.worker);
        match (store.remote(), self.urgency(&settlement, now)) {
            (Some(remote), Urgency::Now) => {
                remote.settle_now(host, settlement, &mut self.settling, now)
            }
            (Some(remote), Urgency::NowAndWait { until }) => {
                remote.settle_now(host, settlement, &mut self.settling, now);
                self.open_at = Some(until).filter(|until| *until > now);
                self.update_alarm();
            }
            _ => store.settle_later(host, stats, settlement, self.unadmitted(), now),
        }
    }

    pub(super) fn on_settle_reply(
        &mut self,
        host: &impl Host,
        token: u32,
        reply: Result<&[u8], StoreError>,
    ) {
        if let Some(remote) = self.worker.store.remote() {
            remote.settled(&mut self.settling, token, reply, host.now());
        }
        if !self.is_settling() {
            self.response.open(host);
            self.open_response_soon(host);
        }
    }

    /// Whether the response's end must wait.
    pub(super) fn is_settling(&self) -> bool {
        !self.settling.is_empty() || self.open_at.is_some()
    }

    /// The end of the stream normally opens the gate, but an upstream may linger after its last event.
    pub(super) fn open_response_soon(&mut self, host: &impl Host) {
        if self.response.is_holding() {
            self.open_at = Some(host.now());
            self.update_alarm();
        }
    }

    /// Whether the end of a response of `length` bytes might have to wait for its charge, and be
    /// too large to pause. Without Content-Length, the end of the stream can wait instead.
    pub(super) fn may_hold_end(&self, host: &impl Host, length: u64) -> bool {
        let Some(account) = self
            .account
            .as_deref()
            .filter(|_| length > PAUSABLE as u64 && self.worker.store.remote().is_some())
        else {
            return false;
        };
        // No token is shorter than a byte, and the estimate of the input is not off by half.
        let input_tokens = self.reading().usage.input_tokens.saturating_mul(2);
        let usage = Usage {
            input_tokens,
            output_tokens: length,
            total_tokens: input_tokens.saturating_add(length),
            ..Usage::default()
        };
        let (settlement, _) = account.owed(
            host,
            &self.worker,
            &Reading {
                usage,
                source: Source::Estimated,
            },
            None,
        );
        !matches!(self.urgency(&settlement, host.now()), Urgency::Lazy)
    }

    fn urgency(&self, settlement: &Settlement, now: u64) -> Urgency {
        match (self.worker.store.remote(), self.account.as_deref()) {
            (
                Some(remote),
                Some(Account {
                    admit,
                    answered_at,
                    answer: Some(answer),
                    ..
                }),
            ) => remote
                .client()
                .urgency(admit, answer, *answered_at, settlement, now),
            _ => Urgency::Lazy,
        }
    }

    /// Whether the store said yes, which is not so for a request that failed open.
    fn was_admitted(&self) -> bool {
        self.account
            .as_ref()
            .and_then(|account| account.answer.as_ref())
            .is_some_and(|answer| answer.admitted)
    }

    fn unadmitted(&self) -> Option<&Admit> {
        let account = self.account.as_deref().filter(|_| !self.was_admitted())?;
        Some(&account.admit)
    }

    /// What the request has used so far.
    fn reading(&self) -> Reading {
        let upstream_has_it =
            self.verdict.passes() && self.request_is_closing() && !self.request.is_holding();
        match (&self.response_meter, &self.request_meter) {
            (Some(response), _) => response.main().reading(),
            (None, Some(request))
                if upstream_has_it && request.consumes_tokens() && !self.has_response() =>
            {
                tokenweir_meter::unanswered(request)
            }
            _ => Reading::default(),
        }
    }

    /// What `reading` costs beyond what is settled already, now counted as settled.
    fn take_settlement(
        &mut self,
        host: &impl Host,
        reading: Reading,
        reprice: bool,
    ) -> Option<Settlement> {
        let account = self.account.as_deref_mut()?;
        let unchanged =
            |settled: Reading| (settled.usage, settled.source) == (reading.usage, reading.source);
        let meters = self.response_meter.as_deref();
        // A verdict that came after an early response may have brought holds.
        if account.settled.is_some_and(unchanged)
            && !reprice
            && !account.holding
            && meters.is_none_or(Meters::is_single)
        {
            return None;
        }
        let (mut settlement, costs) = account.owed(host, &self.worker, &reading, meters);
        if self.verdict.passes() || reading.source != Source::None {
            for ((charged, applied), priced) in account
                .charged
                .iter_mut()
                .zip(&account.selection.applied)
                .zip(costs)
            {
                *charged = priced.cost.max(*charged);
                if let Some(limit) = self
                    .worker
                    .matcher
                    .plan()
                    .limits
                    .get(applied.limit)
                    .filter(|_| priced.failed)
                {
                    self.worker
                        .stats
                        .expression_failure(host, Role::Cost, limit);
                }
            }
        } else {
            // A request that did not pass owes no response cost, not even a fixed one.
            settlement.charges.retain(|charge| charge.release);
            settlement
                .charges
                .iter_mut()
                .for_each(|charge| charge.cost = 0);
        }
        let released = settlement
            .charges
            .iter()
            .filter(|charge| charge.release)
            .count();
        self.worker.stats.holds_released.add(host, released as u64);
        (account.holding, account.settled) = (false, Some(reading));
        Some(settlement)
    }

    /// Writes the stats and the usage record.
    fn report(&self, host: &impl Host, reading: &Reading) {
        let Worker { matcher, stats, .. } = &*self.worker;
        stats.verdict(host, self.verdict);
        let Some(account) = self.account.as_deref() else {
            if self.verdict == Verdict::Unreadable {
                Record::new(None, &Reading::default(), self.verdict).publish(host);
            }
            return;
        };
        let served = self.verdict.passes() || reading.source != Source::None;
        if served {
            stats.source(host, reading.source);
        }
        let paid_to_enter = served || self.was_admitted();
        let mut record = Record::new(self.model.as_deref(), reading, self.verdict);
        for (check, (applied, charged)) in account
            .selection
            .applied
            .iter()
            .zip(&account.charged)
            .enumerate()
        {
            let (Some(limit), Some(serving)) =
                (matcher.plan().limits.get(applied.limit), &account.serving)
            else {
                continue;
            };
            if served && !applied.is_charged(serving) {
                continue;
            }
            let request_cost = account
                .admit
                .checks
                .get(check)
                .filter(|_| paid_to_enter)
                .map_or(0, |check| check.charge);
            let cost = charged.saturating_add(request_cost);
            if paid_to_enter {
                let model = Some(serving.model.as_str()).filter(|model| matcher.names_model(model));
                stats.spend(host, (applied.limit, limit), model, &reading.usage, cost);
            }
            let standing = account
                .answer
                .as_ref()
                .and_then(|answer| answer.standings.get(check));
            record.add(&record::Cost {
                policy: &limit.policy,
                limit: &limit.name,
                tenant: applied.counter.tenant.as_str(),
                cost,
                shadow: limit.shadow,
                over: standing.is_some_and(|standing| !standing.has_room()),
            });
        }
        record.publish(host);
    }
}

impl Account {
    /// What `reading` costs beyond what is charged already, and its whole cost under each limit.
    fn owed(
        &self,
        host: &impl Host,
        worker: &Worker,
        reading: &Reading,
        meters: Option<&Meters>,
    ) -> (Settlement, Vec<tokenweir_plan::Priced>) {
        let known = Known::default();
        let origin = Asking {
            host,
            known: &known,
        };
        let costs: Vec<_> = (self.selection.applied.iter())
            .map(|applied| {
                let limit = worker.matcher.plan().limits.get(applied.limit);
                let own = meters
                    .zip(limit)
                    .and_then(|(meters, limit)| meters.other_reading(limit));
                let reading = own.as_ref().unwrap_or(reading);
                match &self.serving {
                    Some(serving) => {
                        worker
                            .matcher
                            .price(&self.selection, applied, serving, reading, &origin)
                    }
                    None => tokenweir_plan::Priced::default(),
                }
            })
            .collect();
        let charges = self
            .admit
            .checks
            .iter()
            .zip(&costs)
            .zip(&self.charged)
            .filter_map(|((check, priced), charged)| {
                let (cost, release) = (
                    priced.cost.saturating_sub(*charged),
                    self.holding && check.hold > 0,
                );
                (cost > 0 || release).then(|| Charge {
                    counter: check.counter.clone(),
                    cost,
                    release,
                })
            });
        (
            Settlement {
                id: self.admit.id,
                charges: charges.collect(),
            },
            costs,
        )
    }
}
