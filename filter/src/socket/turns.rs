//! An account for each turn of a WebSocket.

use std::rc::Rc;

use tokenweir_ledger::StoreError;
use tokenweir_meter::{BodyError, Reading};
use tokenweir_plan::{Needs, Sizing};
use tokenweir_socket::{Api, Conversation, Event, MAX_TURNS, Purpose, Question, TurnId};

use super::total::Total;
use crate::account::{Account, Decision, earliest};
use crate::head::{Ask, Head};
use crate::record::Fate;
use crate::reply::{Caller, Refusal};
use crate::store::Token;
use crate::{Host, Worker};

/// How often a long turn is charged what it has used so far, in milliseconds.
const CHARGE_INTERVAL: u64 = 4000;

/// Acts on a conversation's events.
pub struct Turns {
    pub worker: Rc<Worker>,
    api: Api,
    pub head: Head,
    needs: Needs,
    open: Vec<Turn>,
    /// The next event, while it has to wait for the store. Those after it wait too.
    stalled: Option<Event>,
    charge_at: Option<u64>,
    total: Total,
}

struct Turn {
    id: TurnId,
    account: Account,
    stage: Stage,
}

enum Stage {
    /// The conversation has yet to be given the verdict on this.
    Asking(Box<Question>),
    Running,
    /// It is over and has used this much. The store may have yet to confirm the charge.
    Ending(Box<Reading>),
}

impl Turns {
    pub fn new(worker: Rc<Worker>, api: Api, head: Head, needs: Needs) -> Self {
        Self {
            worker,
            api,
            head,
            needs,
            open: Vec::new(),
            stalled: None,
            charge_at: None,
            total: Total::default(),
        }
    }

    /// An edit of the handshake's headers may have made Envoy choose another route.
    pub fn follow_route(&mut self, host: &impl Host) {
        if self.head.depends_on_route() && self.head.follow_route(host) {
            self.needs = self.head.needs(host, &self.worker.matcher);
        }
    }

    /// Does all that can be done without the store's next reply.
    pub fn advance(&mut self, host: &impl Host, conversation: &mut Conversation) {
        loop {
            self.give_verdicts(host, conversation);
            self.close_ended(host);
            let Some(event) = self.stalled.take().or_else(|| conversation.poll()) else {
                return;
            };
            if self.must_wait(&event) {
                self.stalled = Some(event);
                return;
            }
            self.act_on(host, event);
        }
    }

    /// Whether a verdict, or the confirmation of a charge, is on its way.
    pub fn is_waiting(&self) -> bool {
        let waits = |turn: &Turn| matches!(turn.stage, Stage::Asking(_));
        self.is_settling() || self.open.iter().any(waits)
    }

    pub fn on_reply(&mut self, host: &impl Host, token: Token, reply: Result<&[u8], StoreError>) {
        for turn in &mut self.open {
            if turn.account.on_reply(host, token, reply) {
                return;
            }
        }
    }

    pub fn next_alarm(&self) -> Option<u64> {
        let alarms = self
            .open
            .iter()
            .filter_map(|turn| turn.account.next_alarm());
        earliest([alarms.min(), self.charge_at])
    }

    pub fn on_alarm(&mut self, host: &impl Host, conversation: &Conversation, now: u64) {
        for turn in &mut self.open {
            turn.account.on_alarm(host, now);
        }
        if self.charge_at.is_none_or(|time| time > now) {
            return;
        }
        self.charge_at = (!self.open.is_empty()).then(|| now.saturating_add(CHARGE_INTERVAL));
        for (id, reading) in conversation.progress() {
            if let Some(turn) = self.find(id)
                && matches!(turn.stage, Stage::Running)
            {
                turn.account.charge(host, reading.into());
            }
        }
    }

    /// The stream is over, so nothing is waited for. Returns the sum of the turns.
    pub fn close(mut self, host: &impl Host, conversation: &mut Conversation) -> Total {
        while let Some(event) = self.stalled.take().or_else(|| conversation.poll()) {
            match event {
                Event::Judge(question) if question.purpose == Purpose::ServerTurn => {
                    self.open_for_charges(host, question.turn, question.model, Stage::Running);
                }
                Event::Judge(_) | Event::Settle(..) => {}
                Event::End(id, reading) => {
                    if let Some(turn) = self.find(id) {
                        turn.stage = Stage::Ending(Box::new(reading));
                    }
                }
                Event::Extra { .. } => self.act_on(host, event),
            }
        }
        for turn in std::mem::take(&mut self.open) {
            if !matches!(&turn.stage, Stage::Asking(question) if !question.is_turn()) {
                self.close_turn(host, turn);
            }
        }
        self.total
    }

    /// A question must find the earlier turns charged, and a turn is charged after its verdict.
    fn must_wait(&self, event: &Event) -> bool {
        match event {
            Event::Judge(_) => self.is_settling(),
            Event::Settle(id, _) | Event::End(id, _) => (self.open.iter())
                .any(|turn| turn.id == *id && matches!(turn.stage, Stage::Asking(_))),
            Event::Extra { .. } => false,
        }
    }

    fn act_on(&mut self, host: &impl Host, event: Event) {
        match event {
            Event::Judge(question) => self.ask(host, question),
            Event::Settle(id, reading) => {
                if let Some(turn) = self.find(id) {
                    turn.account.settle(host, reading.into());
                }
            }
            Event::End(id, reading) => {
                if let Some(turn) = self.find(id) {
                    turn.account.settle(host, reading.clone().into());
                    turn.stage = Stage::Ending(Box::new(reading));
                }
            }
            Event::Extra { model, reading } => {
                self.open_for_charges(
                    host,
                    TurnId::default(),
                    model,
                    Stage::Ending(Box::new(reading)),
                );
            }
        }
    }

    fn ask(&mut self, host: &impl Host, mut question: Box<Question>) {
        let now = host.now();
        self.head.set_time(now);
        let (worker, head) = (&self.worker, &self.head);
        let ask = self.ask_of(&question);
        let objection = match question.purpose {
            Purpose::TooManyTurns => Some((Fate::Held, Refusal::too_many_turns(MAX_TURNS))),
            Purpose::Unreadable(error) if self.must_be_readable(error) => {
                Some((Fate::Unreadable, Refusal::unreadable(&error)))
            }
            _ => None,
        };
        let mut account = match objection {
            Some((verdict, refusal)) => {
                let mut account = Account::for_charges(host, worker, head, &ask);
                account.refuse(host, verdict, refusal);
                account
            }
            None if question.is_turn() => Account::open(host, worker, head, &ask),
            None => Account::look(host, worker, head, &ask),
        };
        account.set_model(question.model.clone());
        question.message = None;
        if question.is_turn() {
            (self.charge_at).get_or_insert(now.saturating_add(CHARGE_INTERVAL));
        }
        self.open.push(Turn {
            id: question.turn,
            account,
            stage: Stage::Asking(question),
        });
    }

    fn ask_of<'a>(&'a self, question: &'a Question) -> Ask<'a> {
        let matcher = &self.worker.matcher;
        let default_output = matcher.plan().settings.default_output_tokens;
        let sizing = Sizing {
            input_tokens: question.input_tokens,
            output_tokens: question.output_cap.unwrap_or(default_output.into()),
        };
        let of_message = |meter| Ask::of(meter, matcher, self.needs);
        Ask {
            model: question.model.as_deref(),
            consumes_tokens: true,
            // Audio may come before the server has said which model hears it.
            is_inference: question.is_turn() || question.model.is_some(),
            sizing: (self.needs.hold && question.is_turn()).then_some(sizing),
            ..question
                .message
                .as_ref()
                .map(of_message)
                .unwrap_or_default()
        }
    }

    /// A message that cannot be read is no way round a limit that depends on it.
    fn must_be_readable(&self, error: BodyError) -> bool {
        error.is_conflicting_model() || self.needs.body_to_select || self.needs.model_to_price
    }

    fn open_for_charges(
        &mut self,
        host: &impl Host,
        id: TurnId,
        model: Option<Rc<str>>,
        stage: Stage,
    ) {
        self.head.set_time(host.now());
        let ask = Ask {
            model: model.as_deref(),
            consumes_tokens: true,
            ..Ask::default()
        };
        let mut account = Account::for_charges(host, &self.worker, &self.head, &ask);
        account.set_model(model);
        self.open.push(Turn { id, account, stage });
    }

    fn give_verdicts(&mut self, host: &impl Host, conversation: &mut Conversation) {
        let is_answered = |turn: &Turn| {
            matches!(turn.stage, Stage::Asking(_)) && turn.account.decision() != Decision::Pending
        };
        while let Some(position) = self.open.iter().position(is_answered) {
            let mut turn = self.open.remove(position);
            let Stage::Asking(question) = std::mem::replace(&mut turn.stage, Stage::Running) else {
                continue;
            };
            let (refusal, now) = (self.refusal(&turn.account, &question), host.now());
            let caller = || Caller::of(&self.head.headers);
            let notice =
                refusal.map(|refusal| refusal.to_notice(self.api, &question, caller(), now));
            match (&notice, question.purpose) {
                (Some(notice), Purpose::ServerTurn) => conversation.cut_off(notice),
                _ => conversation.decide(turn.id, notice.as_ref().map_or(Ok(()), Err), now),
            }
            match (&notice, question.purpose) {
                (_, Purpose::ServerTurn) | (None, Purpose::ClientTurn) => self.open.push(turn),
                (Some(_), _) => self.close_turn(host, turn),
                // A look that found room leaves no trace.
                (None, _) => {}
            }
        }
    }

    fn refusal(&self, account: &Account, question: &Question) -> Option<Refusal> {
        let is_look = matches!(question.purpose, Purpose::Look | Purpose::Unreadable(_));
        // The holds may be those of this connection's own turn, which will have ended by the time
        // that the server starts the next.
        if is_look && account.verdict() == Fate::Held {
            return None;
        }
        account.refusal_with_headers()
    }

    fn close_ended(&mut self, host: &impl Host) {
        let has_ended =
            |turn: &Turn| matches!(turn.stage, Stage::Ending(_)) && !turn.account.is_settling();
        while let Some(position) = self.open.iter().position(has_ended) {
            let turn = self.open.remove(position);
            self.close_turn(host, turn);
        }
    }

    fn close_turn(&mut self, host: &impl Host, mut turn: Turn) {
        let reading = match turn.stage {
            Stage::Ending(reading) => *reading,
            Stage::Asking(_) | Stage::Running => Reading::default(),
        };
        turn.account.close(host, reading.into());
        self.total.add(&turn.account, turn.id != TurnId::default());
    }

    fn is_settling(&self) -> bool {
        self.open.iter().any(|turn| turn.account.is_settling())
    }

    fn find(&mut self, id: TurnId) -> Option<&mut Turn> {
        self.open.iter_mut().find(|turn| turn.id == id)
    }
}
