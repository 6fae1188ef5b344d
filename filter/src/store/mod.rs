//! The plan's store, whichever it is.

mod parking;
mod remote;

use tokenweir_ledger::local::Table;
use tokenweir_ledger::{Admit, Charge, Settlement, StoreError, Verdict};
use tokenweir_plan::Matcher;

pub use remote::{InFlight, Remote, Settling};

use crate::Host;
use crate::stats::Stats;

/// Where the counters live.
pub enum Store {
    /// In Envoy's shared data: every answer is immediate.
    Local(Table),
    /// Behind gRPC.
    Remote(Box<Remote>),
}

/// What came of asking for admission.
pub enum Asked {
    /// The store has answered.
    Answered(Result<Verdict, StoreError>),
    /// The answer will come as the reply to this call.
    Pending(InFlight),
}

impl Store {
    pub fn open(host: &impl Host, matcher: &Matcher) -> Self {
        use tokenweir_ledger::remote::Protocol;
        use tokenweir_plan::Store as Planned;

        let (protocol, address) = match &matcher.plan().settings.store {
            Planned::Local { capacity } => {
                return Self::Local(Table::open(host, *capacity, host.random()));
            }
            Planned::QuotaService(address) => (Protocol::QuotaService, address),
            Planned::EnvoyRatelimit(address) => (Protocol::EnvoyRatelimit, address),
            Planned::Limitador(address) => (Protocol::Limitador, address),
        };
        Self::Remote(Box::new(Remote::new(
            host,
            protocol,
            address,
            matcher.ledger_limits(),
        )))
    }

    /// A remote store's batches must leave within 100 ms. The local store only has holds to renew.
    pub fn tick_period_ms(&self) -> u32 {
        if self.remote().is_some() { 25 } else { 100 }
    }

    pub fn remote(&self) -> Option<&Remote> {
        match self {
            Self::Local(_) => None,
            Self::Remote(remote) => Some(remote),
        }
    }

    pub fn admit(&self, host: &impl Host, admit: &Admit, now: u64) -> Asked {
        match self {
            Self::Local(table) => Asked::Answered(table.admit(host, admit, now)),
            Self::Remote(remote) if !remote.client().can_charge(admit) => {
                Asked::Answered(Err(StoreError::QueueFull))
            }
            Self::Remote(remote) => remote.admit(host, admit, now),
        }
    }

    /// Whether a request would still be charged if it were served in spite of this error.
    pub fn can_charge(&self, host: &impl Host, admit: &Admit, error: StoreError, now: u64) -> bool {
        match self {
            Self::Local(table) => table.can_charge(host, admit, now),
            Self::Remote(_) => error != StoreError::QueueFull,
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
        match self {
            Self::Remote(remote) => remote.client().admit_lost(admit, served, now),
            Self::Local(_) => {
                let owed = admit
                    .checks
                    .iter()
                    .filter(|check| served && check.charge > 0);
                let charges = owed.map(|check| Charge {
                    counter: check.counter.clone(),
                    cost: check.charge,
                    release: false,
                });
                self.settle_later(
                    host,
                    stats,
                    Settlement {
                        id: admit.id,
                        charges: charges.collect(),
                    },
                    Some(admit),
                    now,
                );
            }
        }
    }

    /// Settles without anything waiting for it: at once in the local table, else in the next batch.
    /// `unadmitted` is the request's question, unless the store said yes to it.
    pub fn settle_later(
        &self,
        host: &impl Host,
        stats: &Stats,
        settlement: Settlement,
        unadmitted: Option<&Admit>,
        now: u64,
    ) {
        match self {
            _ if settlement.charges.is_empty() => {}
            Self::Remote(remote) => remote.client().settle_later(settlement, now),
            Self::Local(table) => {
                let settled = match unadmitted {
                    None => table.settle(host, &settlement, now),
                    Some(admit) => table.settle_unadmitted(host, admit, &settlement, now),
                };
                if let Err(error) = settled {
                    stats.store_failure(host, error, "a charge was dropped");
                    stats.charges_dropped.add(host, 1);
                }
            }
        }
    }

    pub fn renew(&self, host: &impl Host, admit: &Admit, now: u64) {
        match self {
            Self::Local(table) => table.renew(host, admit, now),
            Self::Remote(remote) => remote.client().renew(admit, now),
        }
    }
}
