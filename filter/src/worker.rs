//! One plan on one of Envoy's threads, and all that outlives a request there.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::{Rc, Weak};

use tokenweir_ledger::{RequestId, StoreError};
use tokenweir_meter::Options;
use tokenweir_plan::{Limit, Matcher, Plan, PlanError, Selection};

use crate::exchange::Redirects;
use crate::stats::Stats;
use crate::store::{Answered, Pipeline, Store, Token};
use crate::{Exchange, Host};

/// How long a replaced plan goes on sending its charges before it leaves them to the next.
const RETIREMENT_MS: u64 = 10_000;

/// Exchanges to wake, by time and stream.
type Alarms = BTreeMap<(u64, u32), Weak<RefCell<Exchange>>>;

/// The streams and exchanges that await replies which come to the worker, by token.
type Callers = BTreeMap<Token, (u32, Weak<RefCell<Exchange>>)>;

/// One plan on one thread.
///
/// Call [`tick`](Self::tick) every [`tick_period_ms`](Self::tick_period_ms), and pass the replies
/// to the calls that it makes to [`on_reply`](Self::on_reply), and what its gRPC streams bring to
/// the `on_stream_` methods. When the plan is replaced, call
/// [`retire`](Self::retire), and go on ticking until [`is_retired`](Self::is_retired).
pub struct Worker {
    pub(crate) matcher: Matcher,
    pub(crate) store: Store,
    pub(crate) stats: Stats,
    /// How to read a request whose usage is wanted, and one whose usage is not.
    pub(crate) forcing: Rc<Options>,
    pub(crate) reading: Rc<Options>,
    pub(crate) redirects: Redirects,
    next_request: Cell<u128>,
    alarms: RefCell<Alarms>,
    callers: RefCell<Callers>,
    retire_by: Cell<Option<u64>>,
}

impl Worker {
    /// Loads a plugin config, or says why it cannot be honoured.
    pub fn new(host: &impl Host, config: &[u8]) -> Result<Rc<Self>, PlanError> {
        let matcher = Matcher::new(Plan::from_json(config)?)?;
        let options = |force_usage| {
            let options = Options::new(force_usage, matcher.body_pointers())
                .with_details(matcher.reads_details())
                .with_zeros_estimated(matcher.plan().settings.estimate_zero_usage);
            Rc::new(options)
        };
        let store = Store::open(host, &matcher);
        Ok(Rc::new(Self {
            stats: Stats::new(host, matcher.plan().limits.len(), store.tick_period_ms()),
            store,
            forcing: options(matcher.plan().settings.force_usage),
            reading: options(false),
            redirects: Redirects::default(),
            next_request: Cell::new(host.random()),
            alarms: RefCell::default(),
            callers: RefCell::default(),
            retire_by: Cell::new(None),
            matcher,
        }))
    }

    /// How often to tick.
    pub fn tick_period_ms(&self) -> u32 {
        self.store.tick_period_ms()
    }

    /// Sends the charges that are due and wakes the exchanges that asked for it.
    pub fn tick(&self, host: &impl Host) {
        let now = host.now();
        let later = self
            .alarms
            .borrow_mut()
            .split_off(&(now.saturating_add(1), 0));
        for ((_, stream), exchange) in self.alarms.replace(later) {
            self.visit(host, stream, &exchange, |exchange| {
                exchange.on_alarm(host, now)
            });
        }
        self.drive_pipeline(host, |pipeline| pipeline.tick(host, now));
        self.store.tick(host, &self.stats, now);
        self.stats.flush(host);
        if self.retire_by.get().is_none() {
            self.stats.memory(host, host.memory_size());
        }
    }

    /// Takes the reply to a call made from a tick.
    pub fn on_reply(&self, host: &impl Host, token: u32, reply: Result<&[u8], StoreError>) {
        self.deliver(host, Token::Call(token), reply);
    }

    /// Takes a message from one of the worker's gRPC streams.
    pub fn on_stream_message(&self, host: &impl Host, token: u32, message: &[u8]) {
        self.drive_pipeline(host, |pipeline| pipeline.on_message(token, message));
    }

    /// The other side, or the connection, has ended one of the worker's gRPC streams.
    pub fn on_stream_close(&self, host: &impl Host, token: u32) {
        self.drive_pipeline(host, |pipeline| pipeline.on_close(host, token, host.now()));
    }

    /// Has the answers to the admits that an exchange has just piped go to that exchange.
    pub(crate) fn claim_piped(&self, stream: u32, exchange: &Weak<RefCell<Exchange>>) {
        if let Some(mut pipeline) = self.store.pipeline() {
            let caller = |number| (Token::Piped(number), (stream, Weak::clone(exchange)));
            (self.callers.borrow_mut()).extend(pipeline.take_unclaimed().map(caller));
        }
    }

    fn drive_pipeline<Answers: IntoIterator<Item = Answered>>(
        &self,
        host: &impl Host,
        step: impl FnOnce(&mut Pipeline) -> Answers,
    ) {
        // The pipeline is let go first, since an exchange that gets its answer may ask again.
        let answers = (self.store.pipeline()).map(|mut pipeline| step(&mut pipeline));
        for (number, answer) in answers.into_iter().flatten() {
            let reply = answer.as_deref().map_err(|error| *error);
            self.deliver(host, Token::Piped(number), reply);
        }
    }

    fn deliver(&self, host: &impl Host, token: Token, reply: Result<&[u8], StoreError>) {
        let caller = self.callers.borrow_mut().remove(&token);
        match caller {
            Some((stream, exchange)) => {
                self.visit(host, stream, &exchange, |exchange| {
                    exchange.take_reply(host, token, reply)
                });
            }
            None => self.store.on_reply(host, token, reply),
        }
    }

    /// Turns to an exchange from one of the worker's own callbacks, if its stream still lives. The
    /// replies to any calls that it then makes come to the worker, which notes whom they are for.
    fn visit(
        &self,
        host: &impl Host,
        stream: u32,
        exchange: &Weak<RefCell<Exchange>>,
        work: impl FnOnce(&mut Exchange),
    ) {
        if let Some(alive) = exchange.upgrade()
            && host.enter(stream)
        {
            let tokens = self.store.calls_made_by(|| work(&mut alive.borrow_mut()));
            let callers = tokens
                .into_iter()
                .map(|token| (token, (stream, Weak::clone(exchange))));
            self.callers.borrow_mut().extend(callers);
        }
    }

    /// The plan is being replaced. Returns whether the worker may go at once.
    ///
    /// Envoy may destroy the VM whatever the answer, so unsent charges are parked first. If the VM
    /// lives on, the next tick of any worker, this one included, picks them up.
    pub fn retire(&self, host: &impl Host) -> bool {
        self.retire_by
            .set(Some(host.now().saturating_add(RETIREMENT_MS)));
        self.drive_pipeline(host, |pipeline| pipeline.stop(host));
        self.stats.flush(host);
        self.stats.memory(host, 0);
        let was_idle = self.store.is_idle();
        self.store.park(host, &self.stats);
        was_idle
    }

    /// After a tick: whether a retiring worker has done all that it can.
    pub fn is_retired(&self, host: &impl Host) -> bool {
        let Some(deadline) = self.retire_by.get() else {
            return false;
        };
        let done = self.store.is_idle() || host.now() >= deadline;
        if done {
            self.store.park(host, &self.stats);
        }
        done
    }

    /// Whether a stream under these limits is to be made to report its usage.
    pub(crate) fn wants_forced_usage(&self, selection: &Selection) -> bool {
        let limits = &self.matcher.plan().limits;
        let mut applied = selection.applied.iter();
        !selection.unforced
            && applied.any(|applied| limits.get(applied.limit).is_some_and(Limit::needs_usage))
    }

    pub(crate) fn request_id(&self) -> RequestId {
        RequestId(
            self.next_request
                .replace(self.next_request.get().wrapping_add(1)),
        )
    }

    /// Moves an exchange's one alarm.
    pub(crate) fn set_alarm(
        &self,
        stream: u32,
        exchange: &Weak<RefCell<Exchange>>,
        from: Option<u64>,
        to: Option<u64>,
    ) {
        let mut alarms = self.alarms.borrow_mut();
        if let Some(time) = from {
            alarms.remove(&(time, stream));
        }
        if let Some(time) = to {
            alarms.insert((time, stream), Weak::clone(exchange));
        }
    }
}
