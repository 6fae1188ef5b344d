//! A busy worker's admits, sent as messages on one gRPC stream.
//!
//! Starting a gRPC call costs Envoy more than the whole filter does, and a message on an open stream
//! costs little. Each admit still leaves at once and is answered by itself, so no verdict changes
//! and none waits for another. Whenever no stream is ready, an admit gets a call of its own.

use std::collections::BTreeMap;

use prost::Message;
use tokenweir_ledger::StoreError;
use tokenweir_ledger::wire::{self, PipedReply, PipedRequest};

use crate::Host;

/// A stream is opened once this many admits have been answered within [`LIFETIME_MS`].
const BUSY: u32 = 16;
/// Envoy chooses a replica for each stream, and a replica that is stopping waits for its streams.
const LIFETIME_MS: u64 = 1000;
/// After a stream on which the service never spoke. It may be too old to have the method.
const BACK_OFF_MS: u64 = 10_000;
/// How long the service gets to end its side of a stream, beyond the admits' own timeout.
const GRACE_MS: u64 = 5000;
/// Envoy's circuit breakers do not see the admits on a stream, so they are bounded here.
const MAX_AWAITED: usize = 1024;

/// The streams of one worker, of which at most one takes admits.
pub struct Pipeline {
    cluster: String,
    timeout_ms: u64,
    streams: Vec<Stream>,
    /// The admits that have no outcome yet, by number.
    awaited: BTreeMap<u64, Awaited>,
    last_number: u64,
    /// The last number that [`take_unclaimed`](Self::take_unclaimed) has given.
    last_claimed: u64,
    /// The admits answered since the count began, on a stream or not.
    answered: u32,
    count_until: u64,
    opens_from: u64,
}

struct Stream {
    token: u32,
    state: State,
    /// When the state ends.
    until: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// The service has yet to greet it, which shows that messages pass both ways as they are sent.
    Opening,
    Open,
    /// Closed from this side. Replies still come.
    Closing,
}

struct Awaited {
    stream: u32,
    deadline: u64,
}

/// An admit's number, and its reply or why there is none. Each admit gets exactly one.
pub type Answered = (u64, Result<Vec<u8>, StoreError>);

impl Pipeline {
    pub fn new(cluster: &str, timeout_ms: u32) -> Self {
        Self {
            cluster: cluster.to_owned(),
            timeout_ms: timeout_ms.into(),
            streams: Vec::new(),
            awaited: BTreeMap::new(),
            last_number: 0,
            last_claimed: 0,
            answered: 0,
            count_until: 0,
            opens_from: 0,
        }
    }

    pub fn note_answer(&mut self) {
        self.answered = self.answered.saturating_add(1);
    }

    /// Sends an encoded admit and returns its number, if a stream is ready for it.
    pub fn send(&mut self, host: &impl Host, admit: &[u8], now: u64) -> Option<u64> {
        let mut streams = self.streams.iter();
        let stream = streams.find(|stream| stream.state == State::Open)?.token;
        if self.awaited.len() >= MAX_AWAITED {
            return None;
        }
        self.last_number += 1;
        let (number, request) = (self.last_number, admit.to_vec());
        if !host.send_on_stream(stream, &PipedRequest { number, request }.encode_to_vec()) {
            return None;
        }
        let deadline = now.saturating_add(self.timeout_ms);
        self.awaited.insert(number, Awaited { stream, deadline });
        Some(number)
    }

    /// The numbers of the admits sent since this was last called, unless they are answered.
    pub fn take_unclaimed(&mut self) -> impl Iterator<Item = u64> {
        let claimed = std::mem::replace(&mut self.last_claimed, self.last_number);
        let unclaimed = self.awaited.range(claimed.saturating_add(1)..);
        unclaimed.map(|(number, _)| *number)
    }

    /// Times admits out, and ends and opens streams.
    pub fn tick(&mut self, host: &impl Host, now: u64) -> Vec<Answered> {
        let late = self.take_awaited(|awaited| awaited.deadline <= now);
        self.streams.retain_mut(|stream| {
            // After a timeout, the next stream may reach a better replica.
            let is_slow = late.iter().any(|(_, late)| late.stream == stream.token);
            match stream.state {
                State::Closing if now >= stream.until => {
                    host.drop_stream(stream.token);
                    return false;
                }
                State::Opening | State::Open if now >= stream.until || is_slow => {
                    if stream.state == State::Opening {
                        self.opens_from = now.saturating_add(BACK_OFF_MS);
                    }
                    host.close_stream(stream.token);
                    stream.state = State::Closing;
                    stream.until = now.saturating_add(self.timeout_ms + GRACE_MS);
                }
                _ => {}
            }
            true
        });
        self.open_if_busy(host, now);
        fail(late, StoreError::Timeout)
    }

    pub fn on_message(&mut self, token: u32, message: &[u8]) -> Option<Answered> {
        let stream = self.streams.iter_mut().find(|one| one.token == token)?;
        // Nobody can tell whose this was. That admit times out.
        let reply = PipedReply::decode(message).ok()?;
        if stream.state == State::Opening {
            stream.state = State::Open;
        }
        self.awaited.remove(&reply.number)?;
        let outcome = match reply.status {
            0 => Ok(reply.response),
            status => Err(StoreError::of_grpc_status(status)),
        };
        Some((reply.number, outcome))
    }

    /// The service or the connection has ended a stream. Whatever the stream's status, an admit
    /// without a reply may have been applied.
    pub fn on_close(&mut self, host: &impl Host, token: u32, now: u64) -> Vec<Answered> {
        host.drop_stream(token);
        let closed = self.streams.iter().position(|stream| stream.token == token);
        if closed.is_some_and(|at| self.streams.remove(at).state == State::Opening) {
            self.opens_from = now.saturating_add(BACK_OFF_MS);
        }
        let lost = self.take_awaited(|awaited| awaited.stream == token);
        fail(lost, StoreError::Unavailable)
    }

    /// Ends every stream for good, since the worker may get no more callbacks.
    pub fn stop(&mut self, host: &impl Host) -> Vec<Answered> {
        self.opens_from = u64::MAX;
        for stream in self.streams.drain(..) {
            host.drop_stream(stream.token);
        }
        fail(self.take_awaited(|_| true), StoreError::Unavailable)
    }

    fn open_if_busy(&mut self, host: &impl Host, now: u64) {
        let has_one = (self.streams.iter()).any(|stream| stream.state != State::Closing);
        let opens = self.answered >= BUSY && !has_one && now >= self.opens_from;
        let until = now.saturating_add(LIFETIME_MS);
        if opens && let Some(token) = host.open_stream(&self.cluster, wire::SERVICE, wire::PIPELINE)
        {
            let state = State::Opening;
            self.streams.push(Stream {
                token,
                state,
                until,
            });
        }
        if opens || now >= self.count_until {
            (self.answered, self.count_until) = (0, until);
        }
    }

    fn take_awaited(&mut self, is_over: impl Fn(&Awaited) -> bool) -> Vec<(u64, Awaited)> {
        let over = self.awaited.iter().filter(|(_, awaited)| is_over(awaited));
        let numbers: Vec<_> = over.map(|(number, _)| *number).collect();
        let take = |number| self.awaited.remove_entry(&number);
        numbers.into_iter().filter_map(take).collect()
    }
}

fn fail(admits: Vec<(u64, Awaited)>, error: StoreError) -> Vec<Answered> {
    let fail = |(number, _)| (number, Err(error));
    admits.into_iter().map(fail).collect()
}
