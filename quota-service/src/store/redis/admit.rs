//! Deciding admissions and hits.

use std::sync::Arc;

use tokenweir_ledger::{Admit, Check, Stamp, Standing, Verdict};

use super::{
    Redis,
    layout::Key,
    link::{Kind, Link},
    pack,
    script::Call,
    spread, stored,
};
use crate::store::{Failure, Hit};

impl Redis {
    pub(super) async fn decide(
        &self,
        domain: &str,
        admit: &Admit,
        stamp: Option<Stamp>,
    ) -> Result<Verdict, Failure> {
        let link = self.links.current()?;
        let counters = admit.checks.iter().map(|check| &check.counter);
        let keys: Vec<_> = counters.map(|counter| self.key(domain, counter)).collect();
        let counts = match admit.is_question() {
            true => Ok(()),
            false => all_count(&link, &keys).await,
        };
        let Err(failure) = counts else {
            return self.apply(&link, admit, stamp, &keys).await;
        };
        // The request's cost could not be kept, but a budget that is spent stays spent.
        let mut reading = admit.clone();
        for check in &mut reading.checks {
            (check.charge, check.hold) = (0, 0);
        }
        match self.apply(&link, &reading, None, &keys).await {
            Ok(verdict) if !verdict.admitted => Ok(verdict),
            _ => Err(failure),
        }
    }

    pub(super) async fn add_hits(
        &self,
        domain: &str,
        hits: &[Hit],
    ) -> Result<Vec<Standing>, Failure> {
        let counters = hits.iter().map(|hit| &hit.check.counter);
        let keys: Vec<_> = counters.map(|counter| self.key(domain, counter)).collect();
        let now = self.time();
        let pack = |run: &[usize]| {
            let refunds = run.iter().map(|&at| u8::from(hits[at].is_refund));
            let add =
                |call: Call, &at: &usize| call.with(&keys[at], pack::check(&hits[at].check, now));
            run.iter().fold(Call::new("hit", refunds.collect()), add)
        };
        let unpack = |run: &[usize], reply: &[u8]| {
            let found = pack::standings(reply, run.len())?;
            Ok(found.iter().map(|found| Ok(found.standing)).collect())
        };
        self.run_batch(&keys, pack, unpack)
            .await
            .into_iter()
            .collect()
    }

    async fn apply(
        &self,
        link: &Arc<Link>,
        admit: &Admit,
        stamp: Option<Stamp>,
        keys: &[Key],
    ) -> Result<Verdict, Failure> {
        let only_reads = !admit.checks.iter().any(Check::writes);
        // A proxy cannot be asked for the time of the shard that has the counter.
        if keys.is_empty() || (only_reads && link.kind() != Kind::Proxy) {
            let tallies = self.look_up(link, keys).await?;
            if !tallies
                .iter()
                .any(|(tally, now)| stored::has_unknown_holds(tally, *now))
            {
                let both = tallies.iter().zip(&admit.checks);
                let standings: Vec<_> = both
                    .map(|((tally, now), check)| tally.standing(check, *now))
                    .collect();
                let admitted = admit.rule.admits(&standings);
                return Ok(Verdict {
                    admitted,
                    standings,
                });
            }
        }
        let (admitted, found) = if link.kind() == Kind::Server || keys.len() == 1 {
            let checks = keys.iter().zip(&admit.checks);
            self.take(link, (admit, stamp), checks, &admit.rule).await?
        } else {
            // Boxed, so that every other admit's future is small and quick to move.
            Box::pin(spread::admit(self, link, admit, stamp, keys)).await?
        };
        let standings = found.iter().map(|found| found.standing).collect();
        Ok(Verdict {
            admitted,
            standings,
        })
    }
}

async fn all_count(link: &Link, keys: &[Key]) -> Result<(), Failure> {
    for key in keys {
        link.counts(key).await?;
    }
    Ok(())
}
