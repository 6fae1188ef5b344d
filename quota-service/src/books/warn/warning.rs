//! One warning: what names it, what it says, and how it waits on the shelf.

use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokenweir_ledger::Window;

use crate::{
    admin::api::Amount,
    books::{allowance::Allowance, names, period},
    store::Listing,
};

const VERSION: u32 = 1;
/// A flag outlasts a fixed window by this many milliseconds, in case clocks disagree.
const MARGIN: u64 = 3_600_000;

/// A threshold that a counter has reached.
pub struct Reached<'a> {
    pub listing: &'a Listing,
    pub allowance: &'a Allowance,
    pub percent: u32,
    /// From just before the counter was read.
    pub now: u64,
}

/// A warning that is not yet delivered. This is a stored format.
#[derive(Clone, Serialize, Deserialize)]
pub struct Warning {
    version: u32,
    pub id: String,
    /// Every attempt sends these same bytes.
    pub body: String,
    pub percent: u32,
    pub made: u64,
    /// Until then, the same threshold of the same counter is not announced again.
    pub quiet_until: u64,
    pub attempts: u32,
    /// No replica sends it before this time.
    pub next_attempt: u64,
}

impl Reached<'_> {
    /// Names this warning on the shelf and among the flags. Every replica arrives at the same key.
    pub fn key(&self) -> String {
        let (prefix, tenant) = (self.listing.prefix(), &self.allowance.tenant);
        let (percent, end) = (self.percent, self.period_end().unwrap_or(0));
        format!(
            "warned-{}",
            hash(&format!("{prefix}{tenant} {percent} {end}"))
        )
    }

    /// A sliding window has no end, so its threshold is announced once in each length of it.
    pub fn quiet_until(&self) -> u64 {
        match self.period_end() {
            Some(end) => end.saturating_add(MARGIN),
            None => self.listing.limit.expiry(self.now),
        }
    }

    pub fn warning(&self) -> Warning {
        let (limit, allowance) = (&self.listing.limit, self.allowance);
        let id = format!(
            "msg_{}",
            hash(&format!("{} {}", self.key(), self.quiet_until()))
        );
        let (tenant, route) = names::name_and_route(limit, &allowance.tenant);
        let (unit, ceiling) = (limit.details.unit, allowance.ceiling().unwrap_or_default());
        let text = self.text(&names::shown(&tenant, route.as_deref()), ceiling);
        let body = json!({
            "id": id,
            "type": if self.percent == 100 { "budget.exhausted" } else { "budget.warning" },
            "timestamp": period::instant(self.now),
            "domain": self.listing.domain,
            "policy": limit.policy,
            "limit": limit.name,
            "tenant": tenant,
            "route": route,
            "percent": self.percent,
            "unit": unit.name(),
            "used": Amount::new(unit, allowance.used),
            "ceiling": Amount::new(unit, ceiling),
            "resets_at": self.period_end().map(period::instant),
            "text": for_slack(&text),
        });
        Warning {
            version: VERSION,
            id,
            body: body.to_string(),
            percent: self.percent,
            made: self.now,
            quiet_until: self.quiet_until(),
            attempts: 0,
            next_attempt: 0,
        }
    }

    fn text(&self, who: &str, ceiling: u64) -> String {
        let (limit, percent) = (&self.listing.limit, self.percent);
        let [used, ceiling] =
            [self.allowance.used, ceiling].map(|one| limit.details.unit.show(one));
        let (name, policy) = (&limit.name, &limit.policy);
        let kind = if limit.details.is_shadow {
            "shadow limit"
        } else {
            "limit"
        };
        format!(
            "{who} has reached {percent}% of the {kind} {name} in {policy}: {used} of {ceiling}."
        )
    }

    /// The end of the window that the spend was read in, even if that has ended since.
    fn period_end(&self) -> Option<u64> {
        let limit = &self.listing.limit;
        let near_end = (self.now.saturating_add(self.allowance.spend.reset)).saturating_sub(60_000);
        match limit.window {
            Window::Sliding { .. } => None,
            _ => Some(limit.expiry(near_end)),
        }
    }
}

impl Warning {
    /// `None` for a record that a later release wrote, which is left for that release to send.
    pub fn from_record(record: &str) -> Option<Self> {
        (serde_json::from_str(record).ok()).filter(|warning: &Self| warning.version == VERSION)
    }

    pub fn to_record(&self) -> String {
        // Strings and numbers always serialise.
        serde_json::to_string(self).unwrap_or_default()
    }
}

/// Slack reads `<!channel>` and `<url|label>` in a message, and a client chooses its tenant's name.
fn for_slack(text: &str) -> String {
    (text.replace('&', "&amp;").replace('<', "&lt;")).replace('>', "&gt;")
}

fn hash(text: &str) -> String {
    let digest = digest(&SHA256, text.as_bytes());
    let start = digest.as_ref().iter().take(16);
    start.map(|byte| format!("{byte:02x}")).collect()
}
