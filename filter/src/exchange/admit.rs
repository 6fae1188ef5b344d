//! Selecting a request's limits, asking the store, and acting on the verdict.

use tokenweir_expr::Value;
use tokenweir_ledger::{Admit, Standing, StoreError};
use tokenweir_meter::{Api, RequestMeter};
use tokenweir_plan::{Admission, MODEL_HEADER, OnFailure, Request, Role, Sizing};

use super::{Account, Exchange, Head, Phase};
use crate::origin::Asking;
use crate::record::Verdict;
use crate::store::{Asked, InFlight};
use crate::{Host, Reply, Side, Worker, refusal, standing};

/// Shows `then` the request as limits see it, from all that has been read.
pub(super) fn with_request<T>(
    host: &impl Host,
    worker: &Worker,
    head: &Head,
    meter: &RequestMeter,
    then: impl FnOnce(&Request<'_>) -> T,
) -> T {
    let pointers = worker.matcher.body_pointers().iter().enumerate();
    let body: Vec<_> = pointers
        .filter_map(|(position, pointer)| {
            let json = serde_json::from_slice(meter.value(position)?).ok()?;
            Some((pointer.as_str(), Value::from_json(&json)))
        })
        .collect();
    let origin = Asking {
        host,
        known: &head.known,
    };
    let request = Request {
        headers: &head.headers,
        origin: &origin,
        model: meter.model(),
        body: &body,
        time: head.time,
    };
    then(&request)
}

impl Exchange {
    /// Moves on from reading, if the exchange has not yet.
    pub(super) fn admit(&mut self, host: &impl Host) {
        let (Phase::Reading(head), Some(meter)) = (&self.phase, self.request_meter.as_deref())
        else {
            return;
        };
        let worker = &*self.worker;
        if let Some(model) = meter
            .model()
            .filter(|model| self.routes_by_model() && is_header_value(model))
        {
            host.set_header(Side::Request, MODEL_HEADER, Some(model));
        }
        let sizing = (self.needs.hold && meter.consumes_tokens()).then(|| Sizing {
            input_tokens: meter.estimated_input(),
            output_tokens: meter
                .output_cap(worker.matcher.plan().settings.default_output_tokens.into()),
        });
        let (selection, Admission { admit, failures }) =
            with_request(host, worker, head, meter, |request| {
                let selection = (head.selection.take())
                    .unwrap_or_else(|| worker.matcher.select(request, meter.consumes_tokens()));
                let admission =
                    worker
                        .matcher
                        .admission(&selection, request, sizing, worker.request_id());
                (selection, admission)
            });

        let mut predicate_failed = false;
        for failure in selection.failures.iter().chain(&failures) {
            if let Some(limit) = worker.matcher.plan().limits.get(failure.limit) {
                worker.stats.expression_failure(host, failure.role, limit);
                predicate_failed |= failure.role == Role::Predicate && !limit.shadow;
            }
        }
        self.phase = Phase::Passing;
        self.verdict = match (
            predicate_failed,
            selection.applied.is_empty(),
            selection.exempt,
        ) {
            (true, ..) => Verdict::FailedOpen,
            (false, false, _) => Verdict::Admitted,
            (false, true, true) => Verdict::Exempt,
            (false, true, false) => {
                self.verdict = Verdict::Unmatched;
                return;
            }
        };
        self.account = Some(Box::new(Account {
            charged: vec![0; selection.applied.len()],
            selection,
            admit,
            answered_at: 0,
            answer: None,
            holding: false,
            serving: None,
            settled: None,
        }));
        self.ask(host, predicate_failed);
    }

    fn ask(&mut self, host: &impl Host, predicate_failed: bool) {
        let now = host.now();
        let Some(Account { admit, .. }) = self.account.as_deref() else {
            return;
        };
        if let Some(refusal) = refusal_by_zero(admit) {
            self.on_answer(host, refusal, now);
        } else if predicate_failed && self.denies() {
            self.refuse(
                host,
                Verdict::FailedClosed,
                refusal::unchecked(self.api(), "a limit's predicate could not be evaluated"),
            );
        } else if !admit.checks.is_empty() {
            match self.worker.store.admit(host, admit, now) {
                Asked::Answered(Ok(answer)) => self.on_answer(host, answer, now),
                Asked::Answered(Err(error)) => self.on_failure(host, error),
                Asked::Pending(call) => self.phase = Phase::Asking(call),
            }
        }
    }

    pub(super) fn on_admit_reply(
        &mut self,
        host: &impl Host,
        call: InFlight,
        reply: Result<&[u8], StoreError>,
    ) {
        let (Some(remote), Some(account)) = (self.worker.store.remote(), &self.account) else {
            return;
        };
        self.phase = Phase::Passing;
        let now = host.now();
        match remote.verdict(&account.admit, call, reply, now) {
            Ok(answer) => self.on_answer(host, answer, now),
            Err(error) => self.on_failure(host, error),
        }
        if !self.is_refused() {
            self.request.open(host);
        }
    }

    fn on_answer(&mut self, host: &impl Host, answer: tokenweir_ledger::Verdict, now: u64) {
        let Some(account) = self.account.as_deref_mut() else {
            return;
        };
        let limits = &self.worker.matcher.plan().limits;
        for (applied, standing) in account.selection.applied.iter().zip(&answer.standings) {
            if let Some(limit) = limits
                .get(applied.limit)
                .filter(|limit| limit.shadow && !standing.has_room())
            {
                self.worker.stats.refusal(host, applied.limit, limit);
            }
        }
        let admitted = answer.admitted;
        account.answer = Some(answer);
        account.answered_at = now;
        if !admitted {
            let (verdict, reply) = self.word_refusal(host);
            return self.refuse(host, verdict, reply);
        }
        let holds = account
            .admit
            .checks
            .iter()
            .filter(|check| check.hold > 0)
            .count();
        account.holding = holds > 0;
        self.worker.stats.holds_placed.add(host, holds as u64);
        self.renew_at = account.next_renewal(account.answered_at);
        self.update_alarm();
    }

    /// Names the limit that refuses, and counts the refusal against it.
    fn word_refusal(&self, host: &impl Host) -> (Verdict, Reply) {
        let word = || {
            let account = self.account.as_deref()?;
            let (rule, standings) = (&account.admit.rule, &account.answer.as_ref()?.standings);
            let unheld: Vec<_> = standings
                .iter()
                .map(|standing| Standing {
                    held: 0,
                    ..*standing
                })
                .collect();
            let only_holds =
                standings.iter().any(|standing| standing.held > 0) && rule.admits(&unheld);
            let check =
                standing::binding(rule, if only_holds { standings } else { &unheld }, &|_| {
                    true
                })?;
            let applied = account.selection.applied.get(check)?;
            self.worker.stats.refusal(
                host,
                applied.limit,
                self.worker.matcher.plan().limits.get(applied.limit)?,
            );
            let (verdict, mut reply) = if only_holds {
                (
                    Verdict::Held,
                    refusal::held(self.api(), &applied.counter.limit),
                )
            } else {
                (
                    Verdict::Refused,
                    refusal::spent(self.api(), &applied.counter.limit, standings.get(check)?),
                )
            };
            self.describe_limits(&mut |name, value| {
                reply
                    .headers
                    .extend(value.map(|value| (name, value.to_owned())))
            });
            Some((verdict, reply))
        };
        word().unwrap_or_else(|| {
            (
                Verdict::FailedClosed,
                refusal::unchecked(self.api(), "the store refused it for no reason"),
            )
        })
    }

    fn on_failure(&mut self, host: &impl Host, error: StoreError) {
        let Some(Account { admit, .. }) = self.account.as_deref() else {
            return;
        };
        let Worker { store, stats, .. } = &*self.worker;
        let now = host.now();
        // Shadow limits alone never refuse, not even by failing. Failing open puts off the verdict,
        // but never waives the charge.
        let passes = admit.enforced().next().is_none()
            || (store.can_charge(host, admit, error, now)
                && (!self.denies() || admit.rule.is_met(&|_| false)));
        stats.store_failure(
            host,
            error,
            if passes {
                "failing open, requests pass unchecked"
            } else {
                "requests get 503"
            },
        );
        store.admit_lost(host, stats, admit, passes, now);
        if passes {
            self.verdict = Verdict::FailedOpen;
        } else {
            self.refuse(
                host,
                Verdict::FailedClosed,
                refusal::unchecked(self.api(), &error.to_string()),
            );
        }
    }

    pub(super) fn refuse(&mut self, host: &impl Host, verdict: Verdict, reply: Reply) {
        self.give_up_asking(host);
        self.verdict = verdict;
        self.phase = Phase::Refusing(reply);
        self.send_refusal_if_due(host);
    }

    pub(super) fn send_refusal_if_due(&mut self, host: &impl Host) {
        if !self.request.is_about_to_end(self.document_is_closed()) || self.has_response() {
            self.send_refusal(host);
        }
    }

    pub(super) fn send_refusal(&mut self, host: &impl Host) {
        if let Phase::Refusing(reply) = &self.phase {
            host.reply(reply);
            self.phase = Phase::Refused;
        }
    }

    /// The verdict will not be waited for, and the store may yet place the holds.
    pub(super) fn give_up_asking(&mut self, host: &impl Host) {
        if let (Phase::Asking(_), Some(account)) = (&self.phase, &self.account) {
            self.worker.store.admit_lost(
                host,
                &self.worker.stats,
                &account.admit,
                false,
                host.now(),
            );
            self.verdict = Verdict::Abandoned;
        }
    }

    pub(super) fn renew_holds(&mut self, host: &impl Host, now: u64) {
        self.renew_at = self.account.as_deref().and_then(|account| {
            let next = account.next_renewal(now)?;
            self.worker.store.renew(host, &account.admit, now);
            Some(next)
        });
    }

    pub(super) fn is_refused(&self) -> bool {
        matches!(self.phase, Phase::Refusing(_) | Phase::Refused)
    }

    pub(super) fn api(&self) -> Api {
        self.request_meter
            .as_ref()
            .map_or(Api::OpenAi, |meter| meter.api())
    }

    fn denies(&self) -> bool {
        self.worker.matcher.plan().settings.on_failure == OnFailure::Deny
    }
}

impl Account {
    /// Three times a lifetime, so that one renewal may be lost.
    fn next_renewal(&self, now: u64) -> Option<u64> {
        (self.holding && self.admit.renew).then(|| now.saturating_add(self.admit.hold_ttl / 3))
    }
}

/// A limit of 0 refuses without the store, and so also while the store is down.
fn refusal_by_zero(admit: &Admit) -> Option<tokenweir_ledger::Verdict> {
    let standing = |ceiling| Standing {
        used: 0,
        held: 0,
        ceiling,
        reset: 0,
        retry: 0,
        known: ceiling == 0,
    };
    let may_pass = admit.rule.is_met(&|check| {
        admit
            .checks
            .get(check)
            .is_some_and(|check| check.ceiling > 0)
    });
    (!may_pass).then(|| tokenweir_ledger::Verdict {
        admitted: false,
        standings: admit
            .checks
            .iter()
            .map(|check| standing(check.ceiling))
            .collect(),
    })
}

/// HTTP would trim or reject anything else, and Envoy would route by a model that was not judged.
fn is_header_value(text: &str) -> bool {
    !text.contains(char::is_control) && text.trim() == text
}
