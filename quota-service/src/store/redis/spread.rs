//! An admission with several counters on a Cluster or behind a proxy, where no script can span them.
//!
//! All counters are read side by side first, so that a request that is plainly over a limit writes
//! nothing. Then the charges and holds are taken one counter at a time, each only if the rule
//! still holds with what that counter has at that instant: no counter is overshot. Every replica
//! goes in the order of the keys, so racing requests lose at the same counter instead of each
//! taking a part of what the others need. A loser takes back what it took.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, future::join_all, stream};
use tokenweir_ledger::{Admit, Rule, Stamp};

use super::{
    Redis,
    layout::Key,
    link::Link,
    pack::{self, Found},
    script::{self, Call},
};
use crate::store::Failure;

/// The most counters that are read at once.
const FAN_OUT: usize = 128;

struct Spread<'a> {
    redis: &'a Redis,
    link: &'a Arc<Link>,
    admit: &'a Admit,
    stamp: Option<Stamp>,
    keys: &'a [Key],
}

/// Decides and applies `admit`, which has one key for each check. Says whether it is admitted.
pub async fn admit(
    redis: &Redis,
    link: &Arc<Link>,
    admit: &Admit,
    stamp: Option<Stamp>,
    keys: &[Key],
) -> Result<(bool, Vec<Found>), Failure> {
    let spread = Spread {
        redis,
        link,
        admit,
        stamp,
        keys,
    };
    let reads = stream::iter(0..keys.len()).map(|at| spread.visit(at, Rule::Any(Vec::new())));
    let mut found: Vec<_> = reads.buffered(FAN_OUT).try_collect().await?;
    let admitted = spread.take(&mut found).await?;
    Ok((admitted, found))
}

impl Spread<'_> {
    /// Takes from every counter or, in the end, from none. Updates `found` on the way.
    async fn take(&self, found: &mut [Found]) -> Result<bool, Failure> {
        let writers = (0..found.len()).filter(|&at| self.admit.checks[at].writes());
        let (mut taken, mut pending): (Vec<_>, Vec<_>) =
            writers.partition(|&at| found[at].is_repeat);
        if pending.is_empty() && !taken.is_empty() {
            return Ok(true);
        }
        pending.sort_by_key(|&at| &self.keys[at]);
        let inherited = taken.len();
        let mut admitted = self.is_met(found, None);
        for at in pending {
            if !admitted {
                break;
            }
            // The same request may take from a full counter if that one does not decide.
            let decides = !self.is_met(found, Some(at));
            let rule = if decides {
                Rule::Room(0)
            } else {
                Rule::All(Vec::new())
            };
            match self.visit(at, rule).await {
                Ok(now) => found[at] = now,
                Err(failure) => {
                    // The failed step may yet apply. The proxy's own release makes up for any
                    // part of this that fails too.
                    taken.extend(failure.is_in_doubt().then_some(at));
                    let is_undone = self.take_back(&taken[inherited..]).await.is_ok();
                    return Err(match is_undone && inherited == 0 {
                        true => failure,
                        false => failure.in_doubt(),
                    });
                }
            }
            admitted = !decides || has_room(&found[at]);
            taken.extend(admitted.then_some(at));
        }
        if !admitted {
            self.take_back(&taken).await.map_err(Failure::in_doubt)?;
        }
        Ok(admitted)
    }

    /// Whether the rule is met, supposing that the check at `full` has no room.
    fn is_met(&self, found: &[Found], full: Option<usize>) -> bool {
        self.admit
            .rule
            .is_met(&|at| Some(at) != full && found.get(at).is_some_and(has_room))
    }

    /// Reads one counter and, if `rule` is met by it alone, takes from it.
    async fn visit(&self, at: usize, rule: Rule) -> Result<Found, Failure> {
        let (taker, check) = (
            (self.admit, self.stamp),
            (&self.keys[at], &self.admit.checks[at]),
        );
        let (_, found) = self.redis.take(self.link, taker, [check], &rule).await?;
        found.first().copied().ok_or_else(script::garbled)
    }

    async fn take_back(&self, taken: &[usize]) -> Result<(), Failure> {
        let undo = |&at: &usize| async move {
            let head = pack::taker(self.stamp, self.admit.id, 0);
            let check = pack::check(&self.admit.checks[at], self.redis.time());
            let call = Call::new("take_back", head).with(&self.keys[at], check);
            self.redis.run(self.link, &call).await
        };
        join_all(taken.iter().map(undo))
            .await
            .into_iter()
            .try_for_each(|outcome| outcome.map(drop))
    }
}

/// A counter that took an earlier copy of the admission had room for it then.
fn has_room(found: &Found) -> bool {
    found.is_repeat || found.standing.has_room()
}
