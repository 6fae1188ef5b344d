//! What came of a turn: for the client, the stats and the usage record. All of it is derived from
//! the account's state when it is asked for.

use tokenweir_ledger::Standing;
use tokenweir_meter::Source;

use super::{Account, Decision, Line, StoreCheck};
use crate::record::{self, Fate, Record};
use crate::reply::{Refusal, limit_headers};
use crate::{Host, Worker};

impl Account {
    /// What has become of the turn, were it to end now.
    pub fn verdict(&self) -> Fate {
        if let Some((verdict, _)) = &self.objection {
            return *verdict;
        }
        match (&self.check, self.decision()) {
            (StoreCheck::Awaited(_) | StoreCheck::Abandoned, _) => Fate::Abandoned,
            (StoreCheck::Failed { .. }, Decision::Refused) => Fate::FailedClosed,
            (StoreCheck::Failed { .. }, _) => Fate::FailedOpen,
            (_, Decision::Refused) if self.is_refused_by_holds() => Fate::Held,
            (_, Decision::Refused) => Fate::Refused,
            _ if self.has_skipped_limit => Fate::FailedOpen,
            _ if self.has_limits() => Fate::Admitted,
            _ if self.selection.exempt => Fate::Exempt,
            _ => Fate::Unmatched,
        }
    }

    /// What to tell the client, if the turn is refused.
    pub fn refusal(&self) -> Option<Refusal> {
        if self.decision() != Decision::Refused {
            return None;
        }
        Some(match (&self.objection, &self.check, self.refusing_line()) {
            (Some((_, refusal)), ..) => refusal.clone(),
            (_, StoreCheck::Failed { error, .. }, _) => Refusal::unchecked(&error.to_string()),
            (.., Some((line, standing))) if self.is_refused_by_holds() => {
                Refusal::held(&line.applied.counter.limit, standing)
            }
            (.., Some((line, standing))) => Refusal::spent(&line.applied.counter.limit, standing),
            _ => Refusal::unchecked("the store refused it for no reason"),
        })
    }

    /// The same, with the rate limit headers.
    pub fn refusal_with_headers(&self) -> Option<Refusal> {
        let mut refusal = self.refusal()?;
        self.describe_limits(&mut |name, value| {
            let header = value.map(|value| (name, value.to_owned()));
            refusal.headers.extend(header);
        });
        Some(refusal)
    }

    /// Gives `set` the rate limit headers, as of admission.
    pub fn describe_limits(&self, set: limit_headers::SetHeader<'_>) {
        if self.worker.matcher.plan().settings.rate_limit_headers {
            let shown = |index: usize| {
                let line = self.lines().nth(index)?;
                self.is_charged(&line).then_some(line.limit)
            };
            limit_headers::write(&self.admit.rule, self.standings(), &shown, set);
        }
    }

    /// What the turn has cost under each limit that it is charged under.
    pub fn costs(&self) -> impl Iterator<Item = record::Cost<'_>> {
        self.charged_lines().map(|(line, cost)| record::Cost {
            policy: &line.limit.policy,
            limit: &line.limit.name,
            tenant: line.applied.counter.tenant.as_str(),
            cost,
            unit: line.limit.unit,
            shadow: line.limit.shadow,
            over: line.standing.is_some_and(|standing| !standing.has_room()),
        })
    }

    /// Writes the usage record of a closed account. A turn under no limit has none.
    pub fn publish_record(&self, host: &impl Host) {
        let verdict = self.verdict();
        if verdict == Fate::Unmatched {
            return;
        }
        let bill = self.dollars();
        let record = Record {
            costs: self.costs().collect(),
            price: bill.as_ref().map(|bill| (bill.nanodollars, &*bill.entry)),
            ..Record::new(self.model(), self.reading(), verdict)
        };
        record.publish(host);
    }

    /// Writes the stats of a turn that is over.
    pub(super) fn count(&self, host: &impl Host) {
        let Worker { matcher, stats, .. } = &*self.worker;
        let (verdict, reading) = (self.verdict(), self.reading());
        stats.verdict(host, verdict);
        if verdict == Fate::Unmatched {
            return;
        }
        let is_over = |line: &Line<'_>| line.standing.is_some_and(|standing| !standing.has_room());
        let shadows = self
            .lines()
            .filter(|line| line.limit.shadow && is_over(line));
        for line in shadows.chain(self.refusing_line().map(|(line, _)| line)) {
            stats.refusal(host, line.applied.limit, line.limit);
        }
        if self.was_served() {
            stats.source(host, reading.source);
        }
        let is_unpriced = || self.dollars().is_some_and(|bill| bill.unpriced);
        if verdict == Fate::Unpriced || (reading.source != Source::None && is_unpriced()) {
            stats.unpriced(host, reading.model().or(self.model()));
        }
        if self.was_served() || self.entered_at().is_some() {
            let model = self.serving.as_ref().map(|serving| serving.model.as_str());
            let model = model.filter(|model| matcher.names_model(model));
            for (line, cost) in self.charged_lines() {
                let limit = (line.applied.limit, line.limit);
                stats.spend(host, limit, model, &reading.usage, cost);
            }
        }
    }

    /// Each line with its whole cost. Those of backends that did not serve are left out.
    fn charged_lines(&self) -> impl Iterator<Item = (Line<'_>, u64)> {
        let (was_served, paid_to_enter) = (self.was_served(), self.entered_at().is_some());
        let lines = self.lines();
        let lines = lines.filter(move |line| !was_served || self.is_charged(line));
        lines.map(move |line| {
            let request_cost = if paid_to_enter { line.check.charge } else { 0 };
            let cost = self
                .bill
                .charged(&line.check.counter)
                .saturating_add(request_cost);
            (line, cost)
        })
    }

    fn is_charged(&self, line: &Line<'_>) -> bool {
        (self.serving.as_ref()).is_none_or(|serving| line.applied.is_charged(serving))
    }

    /// Whether the store said yes to a turn that a charge on its way leaves no room for.
    fn is_overruled(&self) -> bool {
        matches!(self.objection, Some((Fate::Refused, _)))
    }

    /// Whether the store would have said yes but for other requests' holds.
    fn is_refused_by_holds(&self) -> bool {
        self.admit.rule.admits(&without_holds(self.standings()))
    }

    /// The limit for which the store said no.
    fn refusing_line(&self) -> Option<(Line<'_>, &Standing)> {
        let (rule, standings) = (&self.admit.rule, self.standings());
        if standings.is_empty() || (self.admission().is_some() && !self.is_overruled()) {
            return None;
        }
        let index = if self.is_refused_by_holds() {
            limit_headers::binding(rule, standings, &|_| true)
        } else {
            limit_headers::binding(rule, &without_holds(standings), &|_| true)
        }?;
        Some((self.lines().nth(index)?, standings.get(index)?))
    }
}

fn without_holds(standings: &[Standing]) -> Vec<Standing> {
    let unheld = |standing: &Standing| Standing {
        held: 0,
        ..*standing
    };
    standings.iter().map(unheld).collect()
}
