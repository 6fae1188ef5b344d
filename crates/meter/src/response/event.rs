//! Follows one JSON event through the tree of [`Node`]s.

use super::counts::{Count, Counts, Witness};
use super::progress::Progress;
use super::shape::{Channel, Node, Phase};
use crate::json::text::{TOKEN, Text};
use crate::json::token::count;
use crate::json::{Kind, Take, Value, Visitor};

/// The deepest that a node is followed; only a tool call's arguments go deeper.
const MAX_NODES: usize = 16;

/// A key in a tool call's arguments, with its punctuation.
const ARGUMENT_KEY: u64 = 3 * TOKEN;

/// The markup around a tool call.
const TOOL_CALL: u64 = 8 * TOKEN;

/// What the open event has shown so far.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Event {
    /// The weight of its text, by [`Channel`].
    weights: [u64; 4],
    pub phase: Phase,
    /// It has a choice or an error, which a client must see.
    pub has_payload: bool,
    /// It says that more events follow.
    pub is_partial: bool,
    /// It says that none do.
    pub is_last: bool,
    /// A Gemini candidate has ended. Such a stream has no other mark of its end.
    pub has_finish_reason: bool,
    pub has_counts: bool,
    /// The output count among them.
    pub output: Option<u64>,
}

impl Event {
    /// The weight of the text that it carries.
    pub fn weight(&self) -> u64 {
        let [answer, answer_again, reasoning, reasoning_again] = self.weights;
        answer.max(answer_again) + reasoning.max(reasoning_again)
    }

    fn add(&mut self, channel: Channel, weight: u64) {
        // Without an index that varies, the weights can stay in registers.
        for (position, sum) in self.weights.iter_mut().enumerate() {
            *sum += if position == channel as usize {
                weight
            } else {
                0
            };
        }
    }
}

/// Where the reader is in the open event.
#[derive(Clone, Copy, Debug)]
pub(super) struct Cursor {
    /// The node of the next value.
    next: Node,
    /// The node of each container that is being read.
    open: [Node; MAX_NODES],
    depth: u8,
    /// The depth at which the open event began.
    event_depth: Option<u8>,
    pub event: Event,
}

impl Default for Cursor {
    fn default() -> Self {
        Self {
            next: Node::Event,
            open: [Node::Ignored; MAX_NODES],
            depth: 0,
            event_depth: None,
            event: Event::default(),
        }
    }
}

impl Cursor {
    /// What a string adds if it is the next value.
    #[inline(always)]
    pub fn weigh(&self, text: Text) -> u64 {
        match self.next {
            // Responses streams send audio in the same field as text.
            Node::Envelope if text.is_encoded() => 0,
            Node::ToolName if text.bytes > 0 => text.weight + TOOL_CALL,
            _ => text.weight,
        }
    }

    /// `event` with a string added as the next value.
    #[inline(always)]
    pub fn with_text(&self, mut event: Event, text: Text) -> Event {
        let channel = match self.next {
            Node::Content(channel) => channel,
            _ => Channel::Answer,
        };
        event.add(channel, self.weigh(text));
        event
    }

    #[inline(always)]
    fn container(&self) -> Node {
        self.open
            .get(usize::from(self.depth).wrapping_sub(1))
            .copied()
            .unwrap_or(Node::Event)
    }
}

/// Reads events into counts and progress.
#[derive(Debug, Default)]
pub(super) struct Reader {
    pub cursor: Cursor,
    pub counts: Counts,
    pub progress: Progress,
    /// The events come from an AWS event stream.
    pub is_bedrock_stream: bool,
    /// Where a text began in a top-level object before any count, if none had since this was cleared.
    pub first_text: Option<usize>,
}

impl Reader {
    /// Ends the open event, whole or not, and returns to the top of the tree.
    pub fn abandon(&mut self, open_text: Text) {
        self.add_text(open_text);
        (
            self.cursor.event.is_last,
            self.cursor.event.has_finish_reason,
        ) = (false, false);
        self.cursor.event.phase = Phase::Opening;
        self.end_event();
        self.cursor = Cursor::default();
    }

    fn end_event(&mut self) {
        let event = &self.cursor.event;
        if event.has_counts {
            self.counts.end_event();
        }
        self.progress.record(event);
        (self.cursor.event, self.cursor.event_depth) = (Event::default(), None);
    }

    /// The open event, if it is at the top level and all that has been read.
    pub fn only_open_event(&self) -> Option<Event> {
        let is_alone = self.progress == Progress::default()
            && self.cursor.event_depth == Some(0)
            && self.cursor.depth == 1;
        is_alone.then_some(self.cursor.event)
    }

    fn add_text(&mut self, text: Text) {
        self.cursor.event = self.cursor.with_text(self.cursor.event, text);
    }

    #[inline(never)]
    fn number(&mut self, word: &[u8]) {
        let Some(value) = count(word) else { return };
        let (witness, counted) = match self.cursor.next {
            Node::Number(witness, counted) => {
                self.counts.set(witness, counted, value);
                (witness, counted)
            }
            Node::Addend(witness, counted) => {
                self.counts.add(witness, counted, value);
                (witness, counted)
            }
            _ => return,
        };
        let event = &mut self.cursor.event;
        event.has_counts = true;
        event.is_last |= witness == Witness::Metrics;
        if matches!(counted, Count::Output | Count::Thoughts) {
            event.output = event.output.max(Some(value));
        }
    }
}

impl Visitor for Reader {
    const STRICT: bool = false;
    const MAX_TOKEN: usize = 128;

    #[inline(always)]
    fn key(&mut self, key: &[u8]) {
        let container = self.cursor.container();
        self.cursor.next = container.child(key);
        if container == Node::Arguments {
            self.cursor.event.add(Channel::Answer, ARGUMENT_KEY);
        }
    }

    #[inline(always)]
    fn begin(&mut self, kind: Kind, at: usize) -> Take {
        let cursor = &mut self.cursor;
        match (cursor.next, kind) {
            (Node::Ignored, _) => Take::Skip,
            (Node::Error, _) => {
                cursor.event.has_payload |= kind != Kind::Word;
                Take::Skip
            }
            (Node::StreamMetadata, _) if !self.is_bedrock_stream => Take::Skip,
            (
                Node::Content(_) | Node::ToolName | Node::Arguments | Node::Envelope,
                Kind::String,
            ) => {
                let is_first = self.first_text.is_none() && cursor.event_depth == Some(0);
                if is_first && !cursor.event.has_counts {
                    self.first_text = Some(at);
                }
                Take::Measure
            }
            (Node::Type | Node::FinishReason, Kind::String) => Take::Read,
            (Node::Number(..) | Node::Addend(..) | Node::Done | Node::Event, Kind::Word) => {
                Take::Read
            }
            (Node::Number(..) | Node::Addend(..) | Node::Type | Node::Done, _)
            | (_, Kind::String | Kind::Word) => Take::Skip,
            (node, Kind::Object | Kind::Array) => {
                let Some(open) = cursor.open.get_mut(usize::from(cursor.depth)) else {
                    return Take::Skip;
                };
                *open = node;
                match (node, kind) {
                    (Node::Event, Kind::Object) => cursor.event_depth = Some(cursor.depth),
                    (Node::Choice, Kind::Object) => cursor.event.has_payload = true,
                    _ => {}
                }
                cursor.depth += 1;
                Take::Read
            }
        }
    }

    #[inline(always)]
    fn end(&mut self, value: Value<'_>, _: usize) {
        let cursor = &mut self.cursor;
        match (value, cursor.next) {
            (Value::Skipped, _) => {}
            (Value::Closed, _) => {
                cursor.depth = cursor.depth.saturating_sub(1);
                // The next value may be an element of an array, which has no key of its own.
                cursor.next = cursor.container();
                if cursor.event_depth == Some(cursor.depth) {
                    self.end_event();
                }
            }
            (Value::Text(text), _) => self.add_text(text),
            (Value::String(name), Node::Type) if cursor.event.phase == Phase::Middle => {
                cursor.event.phase = Phase::of(name)
            }
            (Value::String(reason), Node::FinishReason) => {
                cursor.event.has_finish_reason |= !reason.is_empty()
            }
            (Value::String(_), _) => {}
            (Value::Word(word), Node::Done) => {
                cursor.event.is_last |= word == b"true";
                cursor.event.is_partial |= word == b"false";
            }
            // OpenAI's `[DONE]` reads as an array that holds one bare word.
            (Value::Word(word), Node::Event) => self.progress.has_ended |= word == b"DONE",
            (Value::Word(word), _) => self.number(word),
        }
    }
}
