//! Asking the store, with no request waiting, whether a counter that is noted as spent still is.

use std::cell::RefCell;

use tokenweir_ledger::{Admit, Check, StoreError};

use super::notes::{self, Note, Topic};
use super::{InFlight, Outcome, Remote, Token};
use crate::Host;

/// By then the charge that spent the counter has landed. It also spaces out one counter's rechecks.
const DELAY_MS: u64 = 100;

/// Past this many, a counter is not rechecked until it is next used.
const MAX_RECHECKS: usize = 64;

/// The rechecks that one worker has planned or is waiting for.
#[derive(Default)]
pub struct Rechecks(RefCell<Vec<Recheck>>);

struct Recheck {
    question: Admit,
    due: u64,
    call: Option<InFlight>,
}

impl Rechecks {
    pub fn plan(&self, check: &Check, now: u64) {
        let mut rechecks = self.0.borrow_mut();
        let is_planned = (rechecks.iter().flat_map(|recheck| &recheck.question.checks))
            .any(|planned| planned.counter == check.counter);
        if !is_planned && rechecks.len() < MAX_RECHECKS {
            rechecks.push(Recheck {
                question: Admit::question([(check.counter.clone(), check.ceiling)]),
                due: now.saturating_add(DELAY_MS),
                call: None,
            });
        }
    }

    /// Asks the questions that are due. One that cannot be asked is dropped.
    pub fn tick(&self, host: &impl Host, remote: &Remote, now: u64) {
        self.0.borrow_mut().retain_mut(|recheck| {
            if recheck.call.is_none() && recheck.due <= now {
                let Outcome::Pending(call) = remote.admit(host, &recheck.question, now) else {
                    return false;
                };
                recheck.call = Some(call);
            }
            true
        });
    }

    /// Takes a reply, if it is to one of the questions, and says whether it was.
    pub fn on_reply(
        &self,
        host: &impl Host,
        remote: &Remote,
        token: Token,
        reply: Result<&[u8], StoreError>,
    ) -> bool {
        let mut rechecks = self.0.borrow_mut();
        let is_answered =
            |recheck: &mut Recheck| recheck.call.is_some_and(|call| call.token == token);
        let Some(Recheck {
            question,
            call: Some(call),
            ..
        }) = rechecks.extract_if(.., is_answered).next()
        else {
            return false;
        };
        let now = host.now();
        let verdict = remote
            .client()
            .verdict(&question, call.outcome(reply, now), now);
        let standings = verdict.map(|verdict| verdict.standings).unwrap_or_default();
        for (check, standing) in question.checks.iter().zip(&standings) {
            let note = Note::of_standing(standing, now);
            notes::write(host, &remote.domain, Topic::Spent, check, note);
        }
        true
    }
}
