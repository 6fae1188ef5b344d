//! Whatever the order of request data, response data, store replies, ticks and resets: what is
//! charged is what was served, a refused request is never whole upstream, and no stream hangs.

use std::collections::VecDeque;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use prost::Message;
use serde_json::{Value, json};
use tokenweir::Side::{self, Request, Response};
use tokenweir_ledger::remote::Call;
use tokenweir_ledger::{StoreError, wire};

use crate::rig::{Rig, answer, limit, remote};

const CEILING: u64 = 100_000;
const USAGE: u64 = 30;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Budget {
    Ample,
    /// So little is left that a response's end waits for its charge.
    NearlySpent,
    Spent,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Ending {
    ContentLength,
    LastData,
    EmptyData,
    Trailers,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Answer {
    Document,
    Stream,
    /// A long text, `[DONE]`, and only then the usage, which is below the estimate.
    UsageAfterDone,
    /// It may come whole before the request has.
    Error,
}

#[derive(Clone, Debug)]
struct Scenario {
    is_remote: bool,
    /// With a remote store: the worker is busy, and so sends the admit on a stream.
    is_piped: bool,
    by_model: bool,
    holds: bool,
    behind_gateway: bool,
    budget: Budget,
    answer: Answer,
    /// The request's and the response's.
    endings: [Ending; 2],
    are_large: [bool; 2],
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Event {
    RequestPiece,
    /// The upstream sends the next piece of its response to Envoy.
    UpstreamWrites,
    /// Envoy shows the filter the next piece that it has of the response.
    ResponsePiece,
    StoreAnswers,
    StoreReplyIsLost,
    StoreCallIsLost,
    Tick,
    LongWait,
    Reset,
}

enum Piece {
    Headers,
    Data(Vec<u8>, bool),
    Trailers,
}

struct Run {
    scenario: Scenario,
    rig: Rig,
    request: VecDeque<Piece>,
    /// The response: at the upstream, and in Envoy.
    unwritten: VecDeque<Piece>,
    written: VecDeque<Piece>,
    response_headers: Vec<(&'static str, String)>,
    expected_body: Vec<u8>,
    has_written: bool,
    store_failed: bool,
}

fn pieces(parts: &[String], ending: Ending) -> VecDeque<Piece> {
    let is_last = |index: usize| index + 1 == parts.len() && ending == Ending::LastData;
    let data = parts.iter().enumerate();
    let data = data.map(|(index, part)| Piece::Data(part.clone().into(), is_last(index)));
    data.chain(match ending {
        Ending::LastData => None,
        Ending::Trailers => Some(Piece::Trailers),
        Ending::ContentLength | Ending::EmptyData => Some(Piece::Data(Vec::new(), true)),
    })
    .collect()
}

fn length(parts: &[String], ending: Ending) -> Option<String> {
    (ending == Ending::ContentLength).then(|| parts.concat().len().to_string())
}

/// Whether a request waits for this call. The worker's probes of a failing store are admits too.
fn asks_for_verdict(call: &Call) -> bool {
    call.method == wire::ADMIT && {
        let request = wire::AdmitRequest::decode(&*call.message).unwrap();
        !request.to_admit().unwrap().0.is_question()
    }
}

impl Scenario {
    fn filler(&self, side: usize) -> String {
        "a".repeat(if self.are_large[side] { 40_000 } else { 10 })
    }

    fn request(&self) -> Vec<String> {
        let is_stream = matches!(self.answer, Answer::Stream | Answer::UsageAfterDone);
        let asks = if self.answer == Answer::UsageAfterDone {
            r#""stream_options":{"include_usage":true},"#
        } else {
            ""
        };
        let middle = format!(r#"{}","model":"m"}}"#, self.filler(0));
        let start = format!(r#"{{"stream":{is_stream},{asks}"max_tokens":50,"user":""#);
        vec![start, middle, "\n".into()]
    }

    /// The status, the content type, what the upstream writes, and what the client is to read.
    fn response(&self) -> (&'static str, &'static str, Vec<String>, String) {
        let event = |data: &str| format!("data: {data}\n\n");
        let text = json!({"choices": [{"delta": {"content": "word ".repeat(100)}}]});
        let (text, usage, done) = (
            event(&text.to_string()),
            event(&answer(USAGE)),
            event("[DONE]"),
        );
        let comment = format!(": {}\n\n", self.filler(1));
        let (status, kind, parts) = match self.answer {
            Answer::Error => (
                "401",
                "application/json",
                vec![r#"{"error":"#.into(), "1}".into()],
            ),
            Answer::Document => {
                let rest = answer(USAGE).replacen('{', &format!(r#"{}","#, self.filler(1)), 1);
                ("200", "application/json", vec![r#"{"id":""#.into(), rest])
            }
            Answer::Stream => (
                "200",
                "text/event-stream",
                vec![text, usage.clone() + &done, comment],
            ),
            Answer::UsageAfterDone => ("200", "text/event-stream", vec![text, done, usage.clone()]),
        };
        let is_hidden = self.answer == Answer::Stream && !self.behind_gateway;
        let read = parts
            .concat()
            .replace(if is_hidden { &usage } else { "\0" }, "");
        (status, kind, parts, read)
    }

    fn spent_before(&self) -> u64 {
        match self.budget {
            Budget::Ample => 1,
            Budget::NearlySpent => CEILING - 20_000,
            Budget::Spent => CEILING,
        }
    }
}

impl Run {
    fn start(scenario: &Scenario) -> Self {
        let mut changes = json!({"hold": scenario.holds.then(|| json!({}))});
        if !scenario.by_model {
            changes["when"] = json!([]);
        }
        let settings = if scenario.is_remote {
            remote()
        } else {
            json!({})
        };
        let mut rig = Rig::new(settings, &[limit(CEILING, changes)]);
        rig.spend(scenario.spent_before());
        rig.wait(200);
        if scenario.is_remote && scenario.is_piped {
            rig.start_piping();
        }

        let parts = scenario.request();
        let request_length = length(&parts, scenario.endings[0]);
        let mut headers: Vec<_> = (request_length.iter())
            .map(|length| ("content-length", &**length))
            .collect();
        if scenario.behind_gateway {
            headers.extend([("x-ai-eg-model", "m"), ("x-ai-eg-original-path", "/")]);
            rig.envoy
                .set_property("request.total_size", 1_000_000_u64.to_le_bytes());
        }
        rig.open(&headers, false);

        let (status, kind, written, read) = scenario.response();
        let mut response_headers = vec![(":status", status.into()), ("content-type", kind.into())];
        response_headers
            .extend(length(&written, scenario.endings[1]).map(|length| ("content-length", length)));
        let mut unwritten = pieces(&written, scenario.endings[1]);
        unwritten.push_front(Piece::Headers);
        Self {
            scenario: scenario.clone(),
            rig,
            request: pieces(&parts, scenario.endings[0]),
            unwritten,
            written: VecDeque::new(),
            response_headers,
            expected_body: read.into(),
            has_written: false,
            store_failed: false,
        }
    }

    /// The gateway sends its own copy of the body as soon as it has the headers.
    fn upstream_has_request(&self) -> bool {
        let upstream = self.rig.envoy.request.borrow();
        let is_replaced = self.scenario.behind_gateway && self.scenario.is_remote;
        upstream.is_whole() || (upstream.got_headers && is_replaced)
    }

    fn is_over(&self) -> bool {
        self.rig.status().is_some() || self.rig.envoy.response.borrow().got_end
    }

    fn is_possible(&self, event: Event) -> bool {
        let envoy = &self.rig.envoy;
        let (upstream, client) = (envoy.request.borrow(), envoy.response.borrow());
        match event {
            // Envoy drops the rest of a request once it has the whole response.
            Event::RequestPiece => {
                !self.request.is_empty() && upstream.takes_data() && !self.unwritten.is_empty()
            }
            Event::UpstreamWrites => {
                let may_be_early = !self.has_written || self.scenario.answer == Answer::Error;
                !self.unwritten.is_empty()
                    && upstream.got_headers
                    && (may_be_early || upstream.is_whole())
            }
            Event::ResponsePiece => match self.written.front() {
                Some(Piece::Headers) => true,
                Some(_) => client.takes_data(),
                None => false,
            },
            Event::StoreAnswers | Event::StoreReplyIsLost | Event::StoreCallIsLost => {
                !envoy.calls.borrow().is_empty()
            }
            Event::Tick | Event::LongWait | Event::Reset => true,
        }
    }

    fn play(&mut self, event: Event) {
        match event {
            Event::RequestPiece => {
                let piece = self.request.pop_front().unwrap();
                self.show(Request, piece);
            }
            Event::UpstreamWrites => {
                self.written.extend(self.unwritten.pop_front());
                self.has_written = true;
                if self.unwritten.is_empty() {
                    self.rig.envoy.set_property("response.backend_latency", "1");
                }
            }
            Event::ResponsePiece => {
                let piece = self.written.pop_front().unwrap();
                self.show(Response, piece);
            }
            Event::StoreAnswers | Event::StoreReplyIsLost | Event::StoreCallIsLost => {
                self.store(event)
            }
            Event::Tick => self.wait(25),
            Event::LongWait => self.wait(4500),
            Event::Reset => {}
        }
        self.check_while_running();
    }

    /// Envoy times a call out, which is an event here. The worker times a piped admit out by itself,
    /// and the service then answers too late.
    fn wait(&mut self, milliseconds: u64) {
        let timeouts = |rig: &Rig| rig.envoy.stat("store_failures;cause=timeout");
        let (before, unanswered) = (timeouts(&self.rig), self.rig.envoy.calls.borrow().len());
        self.rig.tick(milliseconds);
        if self.scenario.is_piped && timeouts(&self.rig) > before {
            self.store_failed = true;
            (0..unanswered).for_each(|_| self.store(Event::StoreAnswers));
        }
    }

    fn show(&self, side: Side, piece: Piece) {
        match piece {
            Piece::Headers => {
                let headers = self.response_headers.iter();
                let headers: Vec<_> = headers.map(|(name, value)| (*name, &**value)).collect();
                self.rig.headers(side, &headers, false);
            }
            Piece::Data(bytes, ends) => self.rig.data(side, bytes, ends),
            Piece::Trailers => self.rig.trailers(side),
        }
    }

    fn store(&mut self, event: Event) {
        let (token, call) = self.rig.envoy.calls.borrow_mut().remove(0);
        let now = self.rig.envoy.now.get();
        let reply = (event != Event::StoreCallIsLost).then(|| self.rig.service.answer(&call, now));
        let reply = if event == Event::StoreAnswers {
            reply
        } else {
            None
        };
        self.store_failed |= reply.is_none();
        self.rig
            .deliver(token, reply.as_deref().ok_or(StoreError::Timeout));
    }

    fn check_while_running(&self) {
        let envoy = &self.rig.envoy;
        let client = envoy.response.borrow();
        let is_asking = envoy
            .calls
            .borrow()
            .iter()
            .any(|(_, call)| asks_for_verdict(call));
        let must_not_pass =
            is_asking || (self.scenario.budget == Budget::Spent && !self.store_failed);
        assert!(!(must_not_pass && self.upstream_has_request()));
        assert!(!(is_asking && client.got_headers));
        let is_success = self.scenario.answer != Answer::Error;
        assert!(!(must_not_pass && is_success && client.got_headers));
        assert!(!client.overflowed && !envoy.request.borrow().overflowed);

        let must_be_charged =
            self.scenario.is_remote && self.scenario.budget == Budget::NearlySpent;
        let is_stream = matches!(
            self.scenario.answer,
            Answer::Stream | Answer::UsageAfterDone
        );
        let can_wait = !(self.scenario.behind_gateway && is_stream);
        if must_be_charged && can_wait && is_success && !self.store_failed && client.is_whole() {
            assert_eq!(
                self.rig.service.charged,
                self.scenario.spent_before() + USAGE
            );
        }
    }

    /// Lets all that can still happen do so, without faults.
    fn run_out(&mut self) {
        use Event::*;
        for _ in 0..100 {
            if self.is_over() {
                return;
            }
            let order = [
                StoreAnswers,
                RequestPiece,
                ResponsePiece,
                UpstreamWrites,
                Tick,
            ];
            self.play(
                order
                    .into_iter()
                    .find(|event| self.is_possible(*event))
                    .unwrap(),
            );
        }
        panic!("the stream hangs");
    }

    fn check_in_the_end(mut self) {
        let (status, was_served) = (self.rig.status(), self.upstream_has_request());
        let was_whole = self.rig.envoy.request.borrow().is_whole();
        let client = self.rig.envoy.response.take();
        let record = self.rig.end();
        let cost = record["costs"][0]["cost"].as_u64().unwrap_or(0);
        if status.is_some() {
            assert_eq!((status, self.scenario.budget), (Some(429), Budget::Spent));
            assert!(!was_served && !client.got_headers && cost == 0);
        } else if client.got_end {
            assert!(client.got_body == self.expected_body);
            let is_error = self.scenario.answer == Answer::Error;
            assert_eq!(cost, if is_error { 0 } else { USAGE });
        } else if !client.got_headers {
            // The client left first. Only a request that the upstream had is charged, an estimate.
            let is_error = self.scenario.answer == Answer::Error && self.has_written;
            assert!(cost > 0 || !was_whole || is_error);
            assert!(cost == 0 || record["source"] == "estimated");
        }
        assert!(record == Value::Null || record["total_tokens"] == cost);

        self.rig.wait(3000);
        let expected = self.scenario.spent_before() + cost;
        assert_eq!(self.rig.used(), expected.min(CEILING), "spend and holds");
        assert!(!self.scenario.is_remote || self.rig.service.charged == expected);
    }
}

fn scenario() -> impl Strategy<Value = Scenario> {
    use prop::sample::select;
    let ending = || {
        select(vec![
            Ending::ContentLength,
            Ending::LastData,
            Ending::EmptyData,
            Ending::Trailers,
        ])
    };
    let budget = select(vec![Budget::Ample, Budget::NearlySpent, Budget::Spent]);
    let answer = select(vec![
        Answer::Document,
        Answer::Stream,
        Answer::UsageAfterDone,
        Answer::Error,
    ]);
    let flags = (
        prop::bool::weighted(0.75),
        any::<(bool, bool, bool)>(),
        prop::bool::weighted(0.2),
    );
    (
        flags,
        budget,
        answer,
        [ending(), ending()],
        any::<[bool; 2]>(),
    )
        .prop_map(
            |(
                (is_remote, (by_model, holds, is_piped), behind_gateway),
                budget,
                answer,
                endings,
                are_large,
            )| Scenario {
                is_remote,
                is_piped,
                by_model,
                holds,
                behind_gateway,
                budget,
                answer,
                endings,
                are_large,
            },
        )
}

fn event() -> impl Strategy<Value = Event> {
    prop_oneof![
        12 => Just(Event::RequestPiece),
        12 => Just(Event::UpstreamWrites),
        12 => Just(Event::ResponsePiece),
        8 => Just(Event::StoreAnswers),
        1 => Just(Event::StoreReplyIsLost),
        1 => Just(Event::StoreCallIsLost),
        4 => Just(Event::Tick),
        2 => Just(Event::LongWait),
        1 => Just(Event::Reset),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1500, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn every_order_of_events_ends_well(scenario in scenario(), events in prop::collection::vec(event(), 0..60)) {
        let mut run = Run::start(&scenario);
        let until_reset = events.iter().take_while(|event| **event != Event::Reset);
        for event in until_reset {
            if !run.is_over() && run.is_possible(*event) {
                run.play(*event);
            }
        }
        if !events.contains(&Event::Reset) {
            run.run_out();
        }
        run.check_in_the_end();
    }
}
