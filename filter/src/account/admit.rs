//! Opening an account: asking the store, and what its answer or its failure means.

use std::rc::Rc;

use tokenweir_ledger::{Admit, Bill, Check, Counter, Standing, StoreError};
use tokenweir_plan::{Admission, Failure, OnFailure, Role, Selection};

use super::{Account, Spent, StoreCheck};
use crate::head::{Ask, Head};
use crate::record::Fate;
use crate::reply::Refusal;
use crate::store::{Answer, Outcome, Receipts};
use crate::{Host, Worker};

impl Account {
    /// Selects a turn's limits, and asks the store about them.
    pub fn open(host: &impl Host, worker: &Rc<Worker>, head: &Head, ask: &Ask<'_>) -> Self {
        let selection = head.select(host, &worker.matcher, ask);
        Self::open_under(host, worker, head, ask, selection)
    }

    /// The same, where the limits are selected already.
    pub fn open_under(
        host: &impl Host,
        worker: &Rc<Worker>,
        head: &Head,
        ask: &Ask<'_>,
        selection: Selection,
    ) -> Self {
        let mut account = Self::unasked(host, worker, head, ask, selection);
        account.ask(host, ask);
        account
    }

    /// Asks whether a turn would pass, but takes and holds nothing. Such an account is dropped
    /// rather than closed, so it shows in no stat.
    pub fn look(host: &impl Host, worker: &Rc<Worker>, head: &Head, ask: &Ask<'_>) -> Self {
        let selection = head.select(host, &worker.matcher, ask);
        let mut account = Self::unasked(host, worker, head, ask, selection);
        for check in &mut account.admit.checks {
            (check.charge, check.hold) = (0, 0);
        }
        account.ask(host, ask);
        account
    }

    /// For work that was done without a verdict: it asks nothing, holds nothing and pays no request
    /// cost, but can be charged like any other.
    pub fn for_charges(host: &impl Host, worker: &Rc<Worker>, head: &Head, ask: &Ask<'_>) -> Self {
        let selection = head.select(host, &worker.matcher, ask);
        Self::unasked(host, worker, head, ask, selection)
    }

    /// More is known of the turn than when it was judged, and `selection` is what applies to it.
    /// The verdict stands if that has the same counters. Otherwise the turn is judged afresh.
    pub fn review(
        mut self,
        host: &impl Host,
        head: &Head,
        ask: &Ask<'_>,
        selection: Selection,
    ) -> Self {
        if is_same(&self.selection, &selection) {
            self.selection = selection;
            if self.is_holding {
                let Admission { admit, .. } = head.with_request(host, ask, |request| {
                    let matcher = &self.worker.matcher;
                    matcher.admission(&self.selection, request, ask.sizing, self.admit.id)
                });
                self.resize_holds(host, admit.checks.iter().map(|check| check.hold));
            }
            return self;
        }
        let worker = Rc::clone(&self.worker);
        self.cancel(host);
        Self::open_under(host, &worker, head, ask, selection)
    }

    /// The answer turns out to report work that was done earlier. From now on the turn is also
    /// under the limits of that work, which had no say in its verdict.
    pub fn include(&mut self, host: &impl Host, head: &Head, work: &Ask<'_>) {
        let mut wider = head.select(host, &self.worker.matcher, work);
        let mut applied = std::mem::take(&mut self.selection.applied);
        for more in wider.applied.drain(..) {
            if applied.iter().all(|own| own.counter != more.counter) {
                self.admit.checks.push(Check {
                    counter: more.counter.clone(),
                    ceiling: more.ceiling,
                    charge: 0,
                    hold: 0,
                });
                applied.push(more);
            }
        }
        wider.applied = applied;
        (self.selection, self.model) = (wider, work.model.map(Rc::from));
        self.find_backend(host, false);
    }

    /// Refuses the turn on a ground of the filter's own, whatever the store says or has said.
    pub fn refuse(&mut self, host: &impl Host, verdict: Fate, refusal: Refusal) {
        log::debug!("turn {:x}: {}", self.admit.id.0, verdict.name());
        self.stop_asking(host);
        self.objection = Some((verdict, refusal));
    }

    /// The verdict will not be waited for, and the store may yet place the holds.
    pub(super) fn stop_asking(&mut self, host: &impl Host) {
        if let StoreCheck::Awaited(_) = self.check {
            let Worker { store, stats, .. } = &*self.worker;
            store.admit_lost(host, stats, &self.admit, false, host.now());
            self.check = StoreCheck::Abandoned;
        }
    }

    fn unasked(
        host: &impl Host,
        worker: &Rc<Worker>,
        head: &Head,
        ask: &Ask<'_>,
        selection: Selection,
    ) -> Self {
        let Admission { admit, failures } = head.with_request(host, ask, |request| {
            (worker.matcher).admission(&selection, request, ask.sizing, worker.request_id())
        });
        debug_assert_eq!(admit.checks.len(), selection.applied.len());
        let mut has_skipped_limit = false;
        for Failure { limit, role } in selection.failures.iter().chain(&failures) {
            if let Some(limit) = worker.matcher.plan().limits.get(*limit) {
                worker.stats.expression_failure(host, *role, limit);
                has_skipped_limit |= *role == Role::Predicate && !limit.shadow;
            }
        }
        Self {
            worker: Rc::clone(worker),
            bill: Bill::new(admit.id),
            selection,
            admit,
            check: StoreCheck::None,
            objection: None,
            has_skipped_limit,
            may_overtake: head.is_behind_gateway,
            is_exposed: head.is_exposed,
            model: None,
            serving: None,
            spent: Spent::default(),
            is_holding: false,
            is_settled: false,
            once: None,
            receipts: Receipts::default(),
            deferred: None,
            renew_at: None,
        }
    }

    fn ask(&mut self, host: &impl Host, ask: &Ask<'_>) {
        if let Some((verdict, refusal)) = objection_to_model(&self.selection, ask) {
            return self.refuse(host, verdict, refusal);
        }
        if self.admit.checks.is_empty() && !self.has_skipped_limit {
            return;
        }
        let (store, now) = (&self.worker.store, host.now());
        let objects = self.has_skipped_limit && self.on_failure() == OnFailure::Deny;
        if (objects || !store.has_own_ceilings())
            && let Some(verdict) = refusal_by_zero(&self.admit)
        {
            self.take_verdict(host, Ok(verdict), now);
        } else if objects {
            let refusal = Refusal::unchecked("a limit's predicate could not be evaluated");
            self.refuse(host, Fate::FailedClosed, refusal);
        } else if let Some(verdict) = self.refusal_by_notes(host, now) {
            self.take_verdict(host, Ok(verdict), now);
        } else if !self.admit.checks.is_empty() {
            match store.admit(host, &self.admit, now) {
                Outcome::Answered(verdict) => self.take_verdict(host, verdict, now),
                Outcome::Pending(call) => {
                    log::debug!("turn {:x}: asking the store", self.admit.id.0);
                    self.check = StoreCheck::Awaited(call);
                }
            }
        }
    }

    pub(super) fn take_verdict(
        &mut self,
        host: &impl Host,
        verdict: Result<tokenweir_ledger::Verdict, StoreError>,
        now: u64,
    ) {
        self.check = match verdict {
            Ok(verdict) => StoreCheck::Answered(Answer { verdict, at: now }),
            Err(error) => self.after_failure(host, error, now),
        };
        log::debug!("turn {:x}: {}", self.admit.id.0, self.verdict().name());
        if self.admission().is_none() {
            return;
        }
        debug_assert_eq!(self.standings().len(), self.admit.checks.len());
        self.is_holding = self.hold_count() > 0;
        self.worker.stats.holds_placed.add(host, self.hold_count());
        self.plan_renewal(now);
        if self.may_overtake {
            self.heed_floors(host, now);
        }
    }

    fn after_failure(&self, host: &impl Host, error: StoreError, now: u64) -> StoreCheck {
        let (Worker { store, stats, .. }, admit) = (&*self.worker, &self.admit);
        let by_zero = refusal_by_zero(admit);
        let passes = by_zero.is_none() && self.passes_unchecked(host, error, now);
        let consequence = if passes {
            "failing open, requests pass unchecked"
        } else {
            "requests get 503"
        };
        stats.store_failure(host, error, consequence);
        store.admit_lost(host, stats, admit, passes, now);
        match by_zero {
            Some(verdict) => StoreCheck::Answered(Answer { verdict, at: now }),
            None => StoreCheck::Failed {
                error,
                passes,
                at: now,
            },
        }
    }

    fn passes_unchecked(&self, host: &impl Host, error: StoreError, now: u64) -> bool {
        let admit = &self.admit;
        // Shadow limits alone never refuse, not even by failing.
        if admit.enforced().next().is_none() {
            return true;
        }
        // Failing open puts off the verdict, but does not waive the charge.
        let can_charge = || self.worker.store.can_charge(host, admit, error, now);
        match self.on_failure() {
            OnFailure::AlwaysAllow => true,
            OnFailure::Allow => can_charge(),
            OnFailure::Deny => admit.rule.is_met(&|_| false) && can_charge(),
        }
    }

    fn on_failure(&self) -> OnFailure {
        self.worker.matcher.plan().settings.on_failure
    }
}

/// A request that names no model and is not known to run one, such as an upload, is let be.
fn objection_to_model(selection: &Selection, ask: &Ask<'_>) -> Option<(Fate, Refusal)> {
    if ask.model.is_none() && !ask.is_inference {
        return None;
    }
    Some(match selection.refusal.as_ref()? {
        tokenweir_plan::Refusal::Uncovered => (Fate::Uncovered, Refusal::uncovered(ask.model)),
        tokenweir_plan::Refusal::Unpriced { .. } => (Fate::Unpriced, Refusal::unpriced(ask.model)),
    })
}

/// Whether two selections put the same question to the store.
fn is_same(old: &Selection, new: &Selection) -> bool {
    fn counters(selection: &Selection) -> impl Iterator<Item = (usize, &Counter, u64)> {
        let applied = selection.applied.iter();
        applied.map(|applied| (applied.limit, &applied.counter, applied.ceiling))
    }
    (&old.rule, &old.failures, &old.refusal) == (&new.rule, &new.failures, &new.refusal)
        && counters(old).eq(counters(new))
}

/// A limit of 0 refuses without the store, and so also while the store is down.
fn refusal_by_zero(admit: &Admit) -> Option<tokenweir_ledger::Verdict> {
    let checks = &admit.checks;
    let has_ceiling = |index: usize| checks.get(index).is_some_and(|check| check.ceiling > 0);
    if admit.rule.is_met(&has_ceiling) {
        return None;
    }
    let standings = checks.iter().map(|check| Standing {
        ceiling: check.ceiling,
        known: check.ceiling == 0,
        ..Standing::default()
    });
    Some(tokenweir_ledger::Verdict {
        admitted: false,
        standings: standings.collect(),
    })
}
