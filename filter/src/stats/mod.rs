//! The filter's stats, and the log lines that go with failures. Every label comes from the plan or
//! from a fixed list, never from a client.

mod metric;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use tokenweir_ledger::StoreError;
use tokenweir_meter::{Count, Source, Usage};
use tokenweir_plan::{Limit, Role};

use self::metric::{Batch, Counter, Family, Gauge};
use crate::Host;
use crate::record::Fate;

/// A worker writes each kind of log line at most this often, in milliseconds.
const LOG_INTERVAL: u64 = 5000;

thread_local! {
    /// This VM's part of `vm_memory_bytes`. Several plans can share one VM.
    static MEMORY_SHARE: Cell<i64> = const { Cell::new(0) };
}

const SOURCES: [Source; 3] = [Source::Reported, Source::Estimated, Source::None];
const UNMETERED: [&str; 3] = ["upgrade", "webrtc", "batch"];
const ROLES: [(Role, &str); 4] = [
    (Role::Predicate, "predicate"),
    (Role::Counter, "counter"),
    (Role::Cost, "cost"),
    (Role::Hold, "hold"),
];

/// Stats with fixed names exist from the start, so that a rate over them sees the first event.
/// Those of a limit appear on first use, since a plan may have thousands.
pub struct Stats {
    verdicts: Family<Fate, { Fate::ALL.len() }>,
    sources: Family<Source, 3>,
    store_failures: Family<StoreError, { StoreError::ALL.len() }>,
    expression_failures: Family<Role, 4>,
    unmetered: Family<&'static str, { UNMETERED.len() }>,
    unpriced: Counter,
    forced_usage_rejected: Counter,
    pub charges_dropped: Counter,
    pub settle_retries: Counter,
    pub backend_unknown: Counter,
    pub holds_placed: Counter,
    pub holds_released: Counter,
    pub hold_updates_dropped: Counter,
    pub charges_queued: Gauge,
    vm_memory_bytes: Gauge,
    batch: Batch,
    /// By the limit's position in the plan.
    limits: RefCell<Vec<LimitStats>>,
    /// When each kind of log line may next be written.
    quiet_until: RefCell<BTreeMap<String, u64>>,
}

#[derive(Default)]
struct LimitStats {
    refusals: Option<Counter>,
    by_model: BTreeMap<String, Spend>,
}

struct Spend {
    tokens: [(Count, Counter); Count::BASIC.len()],
    cost: Counter,
}

impl Stats {
    pub fn new(host: &impl Host, limits: usize, tick_period_ms: u32) -> Self {
        let counter = |name: &str| Counter::new(host, name);
        Self {
            verdicts: Family::new(
                host,
                "requests;verdict",
                Fate::ALL.map(|verdict| (verdict, verdict.name())),
            ),
            sources: Family::new(
                host,
                "usage;source",
                SOURCES.map(|source| (source, source.label())),
            ),
            store_failures: Family::new(
                host,
                "store_failures;cause",
                StoreError::ALL.map(|error| (error, error.label())),
            ),
            expression_failures: Family::new(host, "expression_failures;role", ROLES),
            unmetered: Family::new(host, "unmetered;kind", UNMETERED.map(|kind| (kind, kind))),
            unpriced: counter("unpriced"),
            forced_usage_rejected: counter("forced_usage_rejected"),
            charges_dropped: counter("charges_dropped"),
            settle_retries: counter("settle_retries"),
            backend_unknown: counter("backend_unknown"),
            holds_placed: counter("holds_placed"),
            holds_released: counter("holds_released"),
            hold_updates_dropped: counter("hold_updates_dropped"),
            charges_queued: Gauge::new(host, "charges_queued"),
            vm_memory_bytes: Gauge::new(host, "vm_memory_bytes"),
            limits: RefCell::new((0..limits).map(|_| LimitStats::default()).collect()),
            quiet_until: RefCell::default(),
            batch: Batch::new(tick_period_ms),
        }
    }

    /// Gives Envoy what has been saved up since the last tick.
    pub fn flush(&self, host: &impl Host) {
        self.batch.flush(host);
    }

    pub fn memory(&self, host: &impl Host, bytes: u64) {
        self.vm_memory_bytes.share.set(MEMORY_SHARE.get());
        self.vm_memory_bytes.set_share(host, bytes);
        MEMORY_SHARE.set(self.vm_memory_bytes.share.get());
    }

    pub fn verdict(&self, host: &impl Host, verdict: Fate) {
        self.verdicts.count(host, &self.batch, verdict);
    }

    pub fn source(&self, host: &impl Host, source: Source) {
        self.sources.count(host, &self.batch, source);
    }

    pub fn store_failure(&self, host: &impl Host, error: StoreError, consequence: &str) {
        self.store_failures.count(host, &self.batch, error);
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
        self.expression_failures.count(host, &self.batch, role);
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

    /// Counts a call whose usage can never be read, whether or not it is refused for that.
    pub fn unmetered(&self, host: &impl Host, kind: &'static str) {
        debug_assert!(UNMETERED.contains(&kind));
        self.unmetered.count(host, &self.batch, kind);
    }

    /// Counts a call that was charged the fallback price, or refused for having none.
    pub fn unpriced(&self, host: &impl Host, model: Option<&str>) {
        self.batch.add(host, &self.unpriced, 1);
        if self.may_log(host, "unpriced".into()) {
            // A client chose the name, so it is cut short and escaped.
            let name: String = model.unwrap_or_default().chars().take(100).collect();
            log::warn!("the model {name:?} has no price: add it to `models` in a Prices resource");
        }
    }

    /// Counts a 400 for a request to which the filter added `stream_options.include_usage`.
    pub fn forced_usage_rejected(&self, host: &impl Host) {
        self.batch.add(host, &self.forced_usage_rejected, 1);
        if self.may_log(host, "forced usage".into()) {
            log::warn!(
                "the upstream answered 400 to a request to which stream_options.include_usage was added; if it rejects that option, compile with --no-force-usage-for and the name of its backend or route"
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
        if !stats.by_model.contains_key(model) {
            let labels = format!("{};model={}", labels(limit), label(model));
            let spend = Spend {
                tokens: Count::BASIC.map(|count| {
                    let name = format!("tokens{labels};kind={}", count.kind());
                    (count, Counter::new(host, &name))
                }),
                cost: Counter::new(host, &format!("cost{labels}")),
            };
            stats.by_model.insert(model.to_owned(), spend);
        }
        if let Some(spend) = stats.by_model.get(model) {
            for (count, counter) in &spend.tokens {
                self.batch.add(host, counter, count.of(usage));
            }
            self.batch.add(host, &spend.cost, cost);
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
