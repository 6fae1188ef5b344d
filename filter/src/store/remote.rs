//! A store behind gRPC: makes the calls that the ledger's client asks for, and feeds it the replies.

use std::cell::{RefCell, RefMut};
use std::sync::Arc;

use tokenweir_ledger::remote::{Call, Client, Protocol, Ticket};
use tokenweir_ledger::{Admit, Limit, Settlement, StoreError};

use super::rechecks::Rechecks;
use super::{Outcome, Pipeline, parking};
use crate::Host;
use crate::stats::Stats;

/// No client waits for a batch, and one that times out may have to be dropped.
const BATCH_TIMEOUT_MS: u32 = 5000;

/// One worker's line to the store.
pub struct Remote {
    client: RefCell<Client>,
    protocol: Protocol,
    pub domain: String,
    cluster: String,
    timeout_ms: u32,
    parking_key: String,
    /// Calls made from the worker's tick, whose replies come to the worker.
    batches: RefCell<Vec<Settling>>,
    pipeline: RefCell<Pipeline>,
    pub rechecks: Rechecks,
    /// The tokens of the calls made, while someone wants them.
    pub noted_calls: RefCell<Option<Vec<Token>>>,
}

/// Tells which call a reply is to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Token {
    /// Envoy's token for a gRPC call.
    Call(u32),
    /// The number of an admit in the [`Pipeline`].
    Piped(u64),
}

/// A call that awaits its reply.
#[derive(Clone, Copy, Debug)]
pub struct InFlight {
    pub token: Token,
    deadline: u64,
}

/// A settle call that awaits its reply.
#[derive(Clone, Copy)]
pub struct Settling {
    call: InFlight,
    ticket: Ticket,
}

impl Remote {
    pub fn new(
        host: &impl Host,
        protocol: Protocol,
        address: &tokenweir_plan::Remote,
        limits: &[Arc<Limit>],
    ) -> Self {
        let kind = match protocol {
            Protocol::QuotaService => "quota-service",
            Protocol::EnvoyRatelimit => "envoy-ratelimit",
            Protocol::Limitador => "limitador",
        };
        Self {
            client: RefCell::new(Client::new(
                protocol,
                &address.domain,
                limits,
                address.queue_capacity,
                host.random(),
            )),
            protocol,
            domain: address.domain.clone(),
            cluster: address.cluster.clone(),
            timeout_ms: address.timeout_ms,
            parking_key: format!("tokenweir/parked/1/{kind}/{}", address.domain),
            batches: RefCell::default(),
            pipeline: RefCell::new(Pipeline::new(&address.cluster, address.timeout_ms)),
            rechecks: Rechecks::default(),
            noted_calls: RefCell::default(),
        }
    }

    pub fn client(&self) -> RefMut<'_, Client> {
        self.client.borrow_mut()
    }

    pub fn pipeline(&self) -> Option<RefMut<'_, Pipeline>> {
        self.is_ours().then(|| self.pipeline.borrow_mut())
    }

    pub fn admit(&self, host: &impl Host, admit: &Admit, now: u64) -> Outcome {
        let call = self.client().admit(admit, now);
        // Only a request's own admit is piped, since the worker hands the answer to an exchange.
        if !admit.is_question()
            && let Some(mut pipeline) = self.pipeline()
            && let Some(number) = pipeline.send(host, &call.message, now)
        {
            return Outcome::Pending(InFlight::new(Token::Piped(number), self.timeout_ms, now));
        }
        match self.start(host, &call, self.timeout_ms, now) {
            Ok(call) => Outcome::Pending(call),
            Err(error) => Outcome::Answered(self.client().verdict(admit, Err(error), now)),
        }
    }

    /// Whether the server is `quota-service`, which can do all that the local table can.
    pub fn is_ours(&self) -> bool {
        self.protocol == Protocol::QuotaService
    }

    /// Sends a settlement at once, adding the calls to `pending`.
    pub fn settle_now(
        &self,
        host: &impl Host,
        settlement: Settlement,
        pending: &mut Vec<Settling>,
        now: u64,
    ) {
        let calls = self.client().settle_now(settlement, now);
        pending.extend(
            calls
                .iter()
                .filter_map(|(ticket, call)| self.send(host, *ticket, call, self.timeout_ms, now)),
        );
    }

    /// Takes a reply, if it is to one of the `pending` calls, and says whether it was.
    pub fn settled(
        &self,
        pending: &mut Vec<Settling>,
        token: Token,
        reply: Result<&[u8], StoreError>,
        now: u64,
    ) -> bool {
        let is_answered = |settling: &Settling| settling.call.token == token;
        let Some(position) = pending.iter().position(is_answered) else {
            return false;
        };
        let Settling { call, ticket } = pending.swap_remove(position);
        self.client().reply(ticket, call.outcome(reply, now), now);
        true
    }

    pub fn abandon(&self, pending: Vec<Settling>, now: u64) {
        for settling in pending {
            self.client().abandon(settling.ticket, now);
        }
    }

    /// Sends what is due, and reports what has gone wrong since the last tick.
    pub fn tick(&self, host: &impl Host, stats: &Stats, now: u64) {
        parking::collect(host, &self.parking_key, |charges| {
            self.client().adopt(charges, now)
        });
        // Collected first: a call that fails on the spot may fall due again.
        let due: Vec<_> = std::iter::from_fn(|| self.client().poll(now)).collect();
        let timeout_ms = self.timeout_ms.max(BATCH_TIMEOUT_MS);
        let sent = due
            .iter()
            .filter_map(|(ticket, call)| self.send(host, *ticket, call, timeout_ms, now));
        self.batches.borrow_mut().extend(sent);
        self.report(host, stats);
    }

    pub fn batch_settled(&self, token: Token, reply: Result<&[u8], StoreError>, now: u64) {
        self.settled(&mut self.batches.borrow_mut(), token, reply, now);
    }

    pub fn is_idle(&self) -> bool {
        self.client().queued() == 0 && self.batches.borrow().is_empty()
    }

    pub fn park(&self, host: &impl Host, stats: &Stats) {
        let queued = self.client().queued();
        let charges = self.client().hand_over();
        if charges.is_some_and(|charges| !parking::park(host, &self.parking_key, &charges)) {
            stats.charges_dropped.add(host, queued);
        }
        self.report(host, stats);
        stats.charges_queued.set_share(host, 0);
    }

    fn report(&self, host: &impl Host, stats: &Stats) {
        let events = self.client().take_events();
        for limit in &events.unknown_limits {
            stats.unknown_limit(host, limit);
        }
        for error in events.failures {
            stats.store_failure(host, error, "charges could not be sent");
        }
        if events.is_service_outdated {
            log::warn!(
                "quota-service is older than this module: upgrade it; until then it counts in UTC, and ignores corrections, history and work that is read later"
            );
        }
        if events.dropped > 0 {
            log::error!(
                "{} charges were dropped: the store did not confirm them",
                events.dropped
            );
        }
        stats.charges_dropped.add(host, events.dropped);
        stats
            .hold_updates_dropped
            .add(host, events.dropped_hold_updates);
        stats.settle_retries.add(host, events.retries);
        stats.charges_queued.set_share(host, self.client().queued());
    }

    fn send(
        &self,
        host: &impl Host,
        ticket: Ticket,
        call: &Call,
        timeout_ms: u32,
        now: u64,
    ) -> Option<Settling> {
        let started = self
            .start(host, call, timeout_ms, now)
            .inspect_err(|error| self.client().reply(ticket, Err(*error), now));
        started.ok().map(|call| Settling { call, ticket })
    }

    fn start(
        &self,
        host: &impl Host,
        call: &Call,
        timeout_ms: u32,
        now: u64,
    ) -> Result<InFlight, StoreError> {
        let token = Token::Call(host.call(&self.cluster, call, timeout_ms)?);
        if let Some(noted) = &mut *self.noted_calls.borrow_mut() {
            noted.push(token);
        }
        Ok(InFlight::new(token, timeout_ms, now))
    }
}

impl InFlight {
    fn new(token: Token, timeout_ms: u32, now: u64) -> Self {
        let deadline = now.saturating_add(timeout_ms.into());
        Self { token, deadline }
    }

    /// Envoy reports its own timeout as `UNAVAILABLE`, and its timers may fire a little early.
    pub(super) fn outcome(
        self,
        reply: Result<&[u8], StoreError>,
        now: u64,
    ) -> Result<&[u8], StoreError> {
        match reply {
            Err(StoreError::Unavailable) if now.saturating_add(10) >= self.deadline => {
                Err(StoreError::Timeout)
            }
            other => other,
        }
    }
}
