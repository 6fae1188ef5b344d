//! `tokenweir.quota.v1.QuotaService`: Admit and Settle.

use std::sync::Arc;

use tokenweir_ledger::{
    Rule, Update,
    wire::{self, AdmitRequest, AdmitResponse, Entry, Invalid, SettleRequest, SettleResponse},
};

use super::{Error, Service};

/// Redis runs one script at a time, so these two bound how long a call can hold it up.
const MAX_RULE_PARTS: usize = 16_384;
const MAX_HOLDS_PER_ENTRY: usize = 65_536;

pub async fn admit(service: Arc<Service>, request: AdmitRequest) -> Result<AdmitResponse, Error> {
    let (admit, stamp) = request.to_admit()?;
    if parts(&admit.rule) > MAX_RULE_PARTS {
        return Err(Invalid("the rule has more than 16384 parts").into());
    }
    let verdict = service.store.admit(&request.domain, &admit, stamp).await?;
    service.metrics.verdict(verdict.admitted);
    Ok(AdmitResponse::from(&verdict))
}

pub async fn settle(
    service: Arc<Service>,
    request: SettleRequest,
) -> Result<SettleResponse, Error> {
    wire::check_domain(&request.domain)?;
    let mut problem = None;
    let updates: Vec<_> = (request.entries.iter())
        .filter_map(|entry| {
            update(entry)
                .map_err(|invalid| problem = Some(invalid))
                .ok()
        })
        .collect();
    let applied = service.store.settle(&request.domain, &updates).await?;
    let costs = updates.iter().filter(|update| update.cost > 0).count() as u64;
    let rejected = request.entries.len() - updates.len();
    let metrics = &service.metrics;
    metrics.charges_applied.inc_by(applied);
    metrics
        .charges_repeated
        .inc_by(costs.saturating_sub(applied));
    if let Some(problem) = problem {
        // The first is logged; the metric counts the rest, so that no caller can flood the log.
        if metrics.charges_rejected.inc_by(rejected as u64) == 0 {
            log::warn!("rejected an entry of a Settle call: {problem}");
        }
    }
    Ok(SettleResponse {
        rejected: u32::try_from(rejected).unwrap_or(u32::MAX),
    })
}

fn update(entry: &Entry) -> Result<Update, Invalid> {
    if entry.releases.len() + entry.renewals.len() > MAX_HOLDS_PER_ENTRY {
        return Err(Invalid("an entry names more than 65536 holds"));
    }
    entry.to_update()
}

fn parts(rule: &Rule) -> usize {
    match rule {
        Rule::Room(_) => 1,
        Rule::All(rules) | Rule::Any(rules) => 1 + rules.iter().map(parts).sum::<usize>(),
    }
}
