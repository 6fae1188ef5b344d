//! The filter's stats, and the log lines that go with failures. Every label comes from the plan or
//! from a fixed list, never from a client.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;

use tokenweir_ledger::StoreError;
use tokenweir_meter::{Source, Usage};
use tokenweir_plan::{Limit, Role, TokenKind};

use crate::record::Verdict;
use crate::{Host, Metric};

/// A worker writes each kind of log line at most this often, in milliseconds.
const LOG_INTERVAL: u64 = 5000;

thread_local! {
/// This VM's part of `vm_memory_bytes`. Several plans can share one VM.
static MEMORY_SHARE: Cell<i64> = const { Cell::new(0) };
}

const SOURCES: [Source; 3] = [Source::Reported, Source::Estimated, Source::None];
const ROLES: [(Role, &str); 4] = [
    (Role::Predicate, "predicate"),
    (Role::Counter, "counter"),
    (Role::Cost, "cost"),
    (Role::Hold, "hold"),
];
const STORE_ERRORS: [StoreError; 6] = [
    StoreError::Timeout,
    StoreError::Unavailable,
    StoreError::NoCluster,
    StoreError::BadReply,
    StoreError::TableFull,
    StoreError::UnknownLimit,
];

/// Stats with fixed names exist from the start, so that a rate over them sees the first event.
/// Those of a limit appear on first use, since a plan may have thousands.
pub struct Stats {
    verdicts: Family<Verdict, 9>,
    sources: Family<Source, 3>,
    store_failures: Family<StoreError, 6>,
    expression_failures: Family<Role, 4>,
    pub charges_dropped: Counter,
    pub settle_retries: Counter,
    pub backend_unknown: Counter,
    pub holds_placed: Counter,
    pub holds_released: Counter,
    pub charges_queued: Gauge,
    vm_memory_bytes: Gauge,
    /// By the limit's position in the plan.
    limits: RefCell<Vec<LimitStats>>,
    /// When each kind of log line may next be written.
    quiet_until: RefCell<HashMap<String, u64>>,
}

/// A stat that only grows.
#[derive(Clone, Copy)]
pub struct Counter(u32);

/// Counters that differ in one label.
struct Family<T, const N: usize>([(T, Counter); N]);

/// This worker's share of a sum over all workers.
pub struct Gauge {
    metric: u32,
    share: Cell<i64>,
}

#[derive(Default)]
struct LimitStats {
    refusals: Option<Counter>,
    by_model: HashMap<String, Spend>,
}

#[derive(Clone, Copy)]
struct Spend {
    tokens: [(TokenKind, Counter); 6],
    cost: Counter,
}

impl Stats {
    pub fn new(host: &impl Host, limits: usize) -> Self {
        let counter = |name: &str| Counter::new(host, name);
        let gauge = |name: &str| Gauge {
            metric: host.define_metric(Metric::Gauge, &format!("tokenweir.{name}")),
            share: Cell::new(0),
        };
        Self {
            verdicts: Family::new(
                host,
                "requests;verdict",
                Verdict::ALL.map(|verdict| (verdict, verdict.name())),
            ),
            sources: Family::new(
                host,
                "usage;source",
                SOURCES.map(|source| (source, source.label())),
            ),
            store_failures: Family::new(
                host,
                "store_failures;cause",
                STORE_ERRORS.map(|error| (error, error.label())),
            ),
            expression_failures: Family::new(host, "expression_failures;role", ROLES),
            charges_dropped: counter("charges_dropped"),
            settle_retries: counter("settle_retries"),
            backend_unknown: counter("backend_unknown"),
            holds_placed: counter("holds_placed"),
            holds_released: counter("holds_released"),
            charges_queued: gauge("charges_queued"),
            vm_memory_bytes: gauge("vm_memory_bytes"),
            limits: RefCell::new((0..limits).map(|_| LimitStats::default()).collect()),
            quiet_until: RefCell::default(),
        }
    }

    pub fn memory(&self, host: &impl Host, bytes: u64) {
        self.vm_memory_bytes.share.set(MEMORY_SHARE.get());
        self.vm_memory_bytes.set_share(host, bytes);
        MEMORY_SHARE.set(self.vm_memory_bytes.share.get());
    }

    pub fn verdict(&self, host: &impl Host, verdict: Verdict) {
        self.verdicts.count(host, verdict);
    }

    pub fn source(&self, host: &impl Host, source: Source) {
        self.sources.count(host, source);
    }

    pub fn store_failure(&self, host: &impl Host, error: StoreError, consequence: &str) {
        self.store_failures.count(host, error);
        if self.may_log(host, format!("{}{consequence}", error.label())) {
            log::warn!("the store failed ({error}): {consequence}");
        }
    }

    pub fn unknown_limit(&self, host: &impl Host, limit: &tokenweir_ledger::Limit) {
        if self.may_log(host, limit.id.clone()) {
            log::error!(
                "the store does not know limit {:?} of {:?}, so it is not enforced: give the server the output of `policy-compiler store-config`",
                limit.name,
                limit.policy
            );
        }
    }

    pub fn expression_failure(&self, host: &impl Host, role: Role, limit: &Limit) {
        self.expression_failures.count(host, role);
        let role = ROLES
            .iter()
            .find(|(known, _)| *known == role)
            .map_or("", |(_, name)| name);
        if self.may_log(host, format!("{role}{}", limit.id)) {
            log::warn!(
                "a {role} expression of limit {:?} of {:?} failed; `policy-compiler explain` shows why",
                limit.name,
                limit.policy
            );
        }
    }

    fn may_log(&self, host: &impl Host, kind: String) -> bool {
        let now = host.now();
        let mut quiet_until = self.quiet_until.borrow_mut();
        let until = quiet_until.entry(kind).or_default();
        let due = now >= *until;
        if due {
            *until = now.saturating_add(LOG_INTERVAL);
        }
        due
    }

    /// Counts a request that a limit refused, or would have but for being a shadow.
    pub fn refusal(&self, host: &impl Host, position: usize, limit: &Limit) {
        if let Some(stats) = self.limits.borrow_mut().get_mut(position) {
            let name = if limit.shadow {
                "shadow_refusals"
            } else {
                "refusals"
            };
            stats
                .refusals
                .get_or_insert_with(|| Counter::new(host, &format!("{name}{}", labels(limit))))
                .add(host, 1);
        }
    }

    /// Counts what a request spent under a limit. `model` must be one that the plan names.
    pub fn spend(
        &self,
        host: &impl Host,
        (position, limit): (usize, &Limit),
        model: Option<&str>,
        usage: &Usage,
        cost: u64,
    ) {
        let mut limits = self.limits.borrow_mut();
        let Some(stats) = limits.get_mut(position) else {
            return;
        };
        let model = model.unwrap_or("other");
        let spend = stats.by_model.get(model).copied().unwrap_or_else(|| {
            let labels = format!("{};model={}", labels(limit), label(model));
            let spend = Spend {
                tokens: TokenKind::ALL.map(|(kind, name)| {
                    (
                        kind,
                        Counter::new(host, &format!("tokens{labels};kind={name}")),
                    )
                }),
                cost: Counter::new(host, &format!("cost{labels}")),
            };
            stats.by_model.insert(model.to_owned(), spend);
            spend
        });
        for (kind, counter) in spend.tokens {
            counter.add(host, kind.of(usage));
        }
        spend.cost.add(host, cost);
    }
}

impl Counter {
    fn new(host: &impl Host, name: &str) -> Self {
        Self(host.define_metric(Metric::Counter, &format!("tokenweir.{name}")))
    }

    pub fn add(self, host: &impl Host, amount: u64) {
        if amount > 0 {
            host.add_metric(self.0, i64::try_from(amount).unwrap_or(i64::MAX));
        }
    }
}

impl<T: Copy + PartialEq, const N: usize> Family<T, N> {
    fn new(host: &impl Host, name: &str, members: [(T, &str); N]) -> Self {
        Self(
            members.map(|(member, value)| (member, Counter::new(host, &format!("{name}={value}")))),
        )
    }

    fn count(&self, host: &impl Host, member: T) {
        if let Some((_, counter)) = self.0.iter().find(|(known, _)| *known == member) {
            counter.add(host, 1);
        }
    }
}

impl Gauge {
    pub fn set_share(&self, host: &impl Host, share: u64) {
        let share = i64::try_from(share).unwrap_or(i64::MAX);
        let change = share - self.share.replace(share);
        if change != 0 {
            host.add_metric(self.metric, change);
        }
    }
}

fn labels(limit: &Limit) -> String {
    format!(
        ";policy={};limit={}",
        label(&limit.policy),
        label(&limit.name)
    )
}

/// `;` and `=` delimit labels here, and `:` and `|` delimit fields in statsd.
fn label(text: &str) -> String {
    text.replace(
        |letter: char| letter.is_control() || matches!(letter, ';' | '=' | ':' | '|'),
        "_",
    )
}
