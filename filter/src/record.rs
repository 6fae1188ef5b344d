//! The usage record: one JSON object for each request under a limit.

use serde::ser::{Serialize, SerializeMap, Serializer};
use tokenweir_ledger::Unit;
use tokenweir_meter::{Count, Reading};

use crate::Host;

/// What became of a request. The record and the stats call it `verdict`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// Its limits had room.
    Admitted,
    /// A limit had none.
    Refused,
    /// A limit had none only because of other requests' holds.
    Held,
    /// The store or a predicate failed, and it passed.
    FailedOpen,
    /// The store or a predicate failed, and it got 503.
    FailedClosed,
    /// A limit depends on its body, which could not be read.
    Unreadable,
    /// Its model has no price, and the plan says to refuse those.
    Unpriced,
    /// No limit covers its model, and the plan says to refuse those.
    Uncovered,
    /// Its usage could never be read, and the plan says to refuse those.
    Unmeterable,
    /// It consumes no tokens, and only token budgets cover it.
    Exempt,
    /// No limit covers it.
    Unmatched,
    /// It ended before there was a verdict.
    Abandoned,
}

/// What a request cost under one limit.
pub struct Cost<'a> {
    pub policy: &'a str,
    pub limit: &'a str,
    pub tenant: &'a str,
    /// In the limit's unit, so nanodollars for a limit in dollars.
    pub cost: u64,
    pub unit: Unit,
    pub shadow: bool,
    /// The counter had no room at admission.
    pub over: bool,
}

/// What the record says.
pub struct Record<'a> {
    pub model: Option<&'a str>,
    pub reading: &'a Reading,
    pub verdict: Fate,
    pub costs: Vec<Cost<'a>>,
    /// The call's price in nanodollars, and the name of the entry that gave it.
    pub price: Option<(u64, &'a str)>,
    /// How many turns of a WebSocket the record sums up, and how many more were refused.
    pub turns: Option<(u64, u64)>,
}

impl<'a> Record<'a> {
    /// A record without costs.
    pub fn new(model: Option<&'a str>, reading: &'a Reading, verdict: Fate) -> Self {
        Self {
            model,
            reading,
            verdict,
            costs: Vec::new(),
            price: None,
            turns: None,
        }
    }

    /// Writes it to the filter state `wasm.tokenweir.usage`.
    pub fn publish(&self, host: &impl Host) {
        let mut json = Vec::with_capacity(512);
        if serde_json::to_writer(&mut json, self).is_ok() {
            host.publish("tokenweir.usage", &json);
        }
    }
}

impl Serialize for Record<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("model", &self.model)?;
        for count in Count::ALL {
            let amount = self.reading.usage[count];
            if count.is_basic() || amount > 0 {
                map.serialize_entry(count.name(), &amount)?;
            }
        }
        if let Some(terms) = &self.reading.terms {
            for (key, text) in [
                ("response_model", terms.model.as_deref()),
                ("service_tier", terms.service_tier.as_deref()),
            ] {
                if let Some(text) = text {
                    map.serialize_entry(key, text)?;
                }
            }
        }
        map.serialize_entry("source", self.reading.source.label())?;
        map.serialize_entry("verdict", self.verdict.name())?;
        map.serialize_entry("costs", &self.costs)?;
        if let Some((nanodollars, entry)) = self.price {
            map.serialize_entry("usd", Unit::Usd.exact(nanodollars).as_str())?;
            map.serialize_entry("price", entry)?;
        }
        if let Some((served, refused)) = self.turns {
            map.serialize_entry("turns", &served)?;
            map.serialize_entry("refused_turns", &refused)?;
        }
        map.end()
    }
}

impl Serialize for Cost<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("policy", self.policy)?;
        map.serialize_entry("limit", self.limit)?;
        map.serialize_entry("tenant", self.tenant)?;
        map.serialize_entry("cost", &self.cost)?;
        if self.unit == Unit::Usd {
            map.serialize_entry("usd", Unit::Usd.exact(self.cost).as_str())?;
        }
        for (flag, is_set) in [("shadow", self.shadow), ("over", self.over)] {
            if is_set {
                map.serialize_entry(flag, &true)?;
            }
        }
        map.end()
    }
}

impl Fate {
    pub const ALL: [Self; 12] = [
        Self::Admitted,
        Self::Refused,
        Self::Held,
        Self::FailedOpen,
        Self::FailedClosed,
        Self::Unreadable,
        Self::Unpriced,
        Self::Uncovered,
        Self::Unmeterable,
        Self::Exempt,
        Self::Unmatched,
        Self::Abandoned,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Admitted => "admitted",
            Self::Refused => "refused",
            Self::Held => "held",
            Self::FailedOpen => "failed_open",
            Self::FailedClosed => "failed_closed",
            Self::Unreadable => "unreadable",
            Self::Unpriced => "unpriced",
            Self::Uncovered => "uncovered",
            Self::Unmeterable => "unmeterable",
            Self::Exempt => "exempt",
            Self::Unmatched => "unmatched",
            Self::Abandoned => "abandoned",
        }
    }
}
