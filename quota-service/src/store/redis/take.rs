//! Admissions that need the script, as an errand.

use std::{collections::HashMap, sync::Arc};

use tokenweir_ledger::{Admit, Check, Rule, Stamp};

use super::{
    Redis,
    gather::Errand,
    layout::Key,
    link::{Kind, Link},
    pack::{self, Found},
    script::{Call, garbled},
};
use crate::store::Failure;

/// One admission, packed.
pub struct Taking {
    link: Arc<Link>,
    virtual_now: Option<u64>,
    taker: Vec<u8>,
    checks: Vec<(Key, Vec<u8>)>,
    rule: Vec<u8>,
}

impl Redis {
    /// Judges `checks` by `rule` in one atomic step, and takes their charges and holds for `admit`
    /// if it is met. Only on a single server can there be more than one.
    pub(super) async fn take<'a>(
        &self,
        link: &Arc<Link>,
        (admit, stamp): (&Admit, Option<Stamp>),
        checks: impl IntoIterator<Item = (&'a Key, &'a Check)>,
        rule: &Rule,
    ) -> Result<(bool, Vec<Found>), Failure> {
        let now = self.time();
        let pack = |(key, check): (&Key, _)| (key.clone(), pack::check(check, now));
        let taking = Taking {
            link: link.clone(),
            virtual_now: self.clock.virtual_now(),
            taker: pack::taker(stamp, admit.id, admit.hold_ttl),
            checks: checks.into_iter().map(pack).collect(),
            rule: pack::rule(rule),
        };
        let lane = match (link.kind(), taking.checks.first()) {
            (Kind::Cluster | Kind::Proxy, Some((key, _))) => Some(key.clone()),
            _ => None,
        };
        self.takings.run(lane, taking).await
    }
}

impl Errand for Taking {
    /// The counter, where a script cannot span several.
    type Lane = Option<Key>;
    /// Whether it is admitted, and what each check found.
    type Outcome = (bool, Vec<Found>);

    fn counters(&self) -> usize {
        self.checks.len()
    }

    async fn run(group: &[Self]) -> Result<Vec<Self::Outcome>, Failure> {
        let latest = group.last().ok_or_else(garbled)?;
        let reply = call(group).run(&latest.link, latest.virtual_now).await?;
        let mut rest = reply.as_slice();
        let verdict = |taking: &Self| pack::verdict(&mut rest, taking.checks.len());
        let verdicts = group.iter().map(verdict).collect::<Result<_, _>>()?;
        match rest.is_empty() {
            true => Ok(verdicts),
            false => Err(garbled()),
        }
    }
}

/// Names each counter once, so that the script sees that admits share it. Checks that are alike
/// are sent once too.
fn call(group: &[Taking]) -> Call {
    let mut call = Call::new("admit", Vec::with_capacity(64 * group.len()));
    let (mut keys, mut arguments) = (HashMap::new(), HashMap::new());
    for taking in group {
        call.head.extend(&taking.taker);
        pack::put_count(&mut call.head, taking.checks.len());
        for (key, check) in &taking.checks {
            let key = *keys.entry(key).or_insert_with(|| call.push_limited(key));
            let argument = arguments.entry(check);
            let argument = *argument.or_insert_with(|| call.push_argument(check.clone()));
            pack::put_count(&mut call.head, key);
            pack::put_count(&mut call.head, argument);
        }
        call.head.extend(&taking.rule);
    }
    call
}
