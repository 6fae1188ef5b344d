//! Matching a request to limits, and reading its body as it flows.

use std::cell::Cell;
use std::ops::Range;

use tokenweir_meter::{RequestHead, RequestMeter, readable_encodings};
use tokenweir_plan::{Headers, MODEL_HEADER, Request};

use super::admit::with_request;
use super::{Exchange, Head, Phase};
use crate::gate::PAUSABLE;
use crate::origin::{Asking, Known};
use crate::record::Verdict;
use crate::{Flow, Host, Side, body, refusal};

/// Headers that sign or digest the body, which must then stay as it is.
const SIGNING_HEADERS: [&str; 6] = [
    "content-digest",
    "content-md5",
    "digest",
    "repr-digest",
    "signature",
    "x-amz-content-sha256",
];

impl Exchange {
    /// The request's headers have come.
    pub fn on_request_headers(&mut self, host: &impl Host, end_of_stream: bool) -> Flow {
        let head = Head {
            headers: host.headers(Side::Request),
            known: Known::default(),
            selection: Cell::new(None),
            time: if self.worker.matcher.reads_time() {
                host.now()
            } else {
                0
            },
        };
        let origin = Asking {
            host,
            known: &head.known,
        };
        let request = Request {
            headers: &head.headers,
            origin: &origin,
            model: None,
            body: &[],
            time: head.time,
        };
        self.needs = self.worker.matcher.needs(&request);
        if !self.needs.any && !self.routes_by_model() {
            self.worker.stats.verdict(host, Verdict::Unmatched);
            return Flow::Continue;
        }

        self.request.start(
            head.headers.text("content-length").as_deref(),
            end_of_stream,
        );
        let may_cut = |length: &u64| {
            *length > PAUSABLE as u64
                && (self.needs.body_to_select || self.needs.hold)
                && self.worker.store.remote().is_some()
        };
        self.was_buffered = self
            .request
            .remaining()
            .filter(may_cut)
            .is_some_and(|length| has_received(host, &head.headers, length));

        let upgrade = is_upgrade(&head.headers);
        let meter = self.start_meter(host, &head.headers, upgrade);
        let model_is_in_body = !meter.model_in_path();
        let needs_body = (self.needs.body_to_select
            && (model_is_in_body || !self.worker.matcher.body_pointers().is_empty()))
            || (self.needs.hold && meter.consumes_tokens())
            || (self.routes_by_model() && model_is_in_body);
        self.request_meter = Some(meter);
        self.phase = Phase::Reading(Box::new(head));

        if end_of_stream {
            self.finish_body(host, None);
            self.check_body(host);
        }
        // What follows an upgrade is not a body, and never ends.
        if end_of_stream || upgrade || !needs_body {
            self.admit(host);
        }
        let wait = self.must_wait(true) || self.waits_to_route();
        self.request.headers(wait)
    }

    /// Some of the request's body has come. `size` includes what is paused.
    pub fn on_request_body(&mut self, host: &impl Host, size: usize, end_of_stream: bool) -> Flow {
        if matches!(self.phase, Phase::Untouched) {
            return Flow::Continue;
        }
        let had_whole_body = self.request.has_whole_body();
        let fresh = self.request.receive(size, end_of_stream);
        let mut size = self.scan(host, fresh);
        if self.request.has_whole_body() && (!had_whole_body || end_of_stream) {
            self.finish_body(host, Some(&mut size));
        }
        self.check_body(host);
        let has_all = |meter: &RequestMeter| meter.is_complete() || meter.error().is_some();
        if self.request.has_whole_body() || self.request_meter.as_deref().is_some_and(has_all) {
            self.admit(host);
        }
        self.send_refusal_if_due(host);

        match self.phase {
            Phase::Refused => Flow::Pause,
            Phase::Refusing(_) => {
                host.replace_body_start(Side::Request, size, &[]);
                self.request.data(host, 0, true)
            }
            _ if self.waits_to_route() => self.request.data(host, size, true),
            _ if !self.must_wait(self.request_is_closing()) => self.request.data(host, size, false),
            _ => self.hold_end(host, size),
        }
    }

    /// The request's trailers have come.
    pub fn on_request_trailers(&mut self, host: &impl Host) -> Flow {
        if matches!(self.phase, Phase::Untouched) {
            return Flow::Continue;
        }
        self.request.receive_trailers();
        self.finish_body(host, None);
        self.check_body(host);
        if self.request.has_lost_tail() && !self.is_refused() {
            let reply = refusal::unchecked(self.api(), "another filter added trailers to it");
            self.refuse(host, Verdict::FailedClosed, reply);
        }
        self.admit(host);
        self.send_refusal_if_due(host);
        let wait = self.must_wait(true);
        self.request.trailers(wait)
    }

    /// Headers are edited now or never: they leave before the body is seen.
    fn start_meter(&self, host: &impl Host, headers: &Headers, upgrade: bool) -> Box<RequestMeter> {
        let (method, path) = (
            headers.text(":method").unwrap_or_default(),
            headers.text(":path").unwrap_or_default(),
        );
        let (content_type, content_encoding) = (
            headers.text("content-type"),
            headers.text("content-encoding"),
        );
        let head = RequestHead {
            method: &method,
            path: &path,
            content_type: content_type.as_deref(),
            content_encoding: content_encoding.as_deref(),
            upgrade,
            signed: is_signed(headers, &path),
        };
        let options = if self.needs.usage {
            &self.worker.forcing
        } else {
            &self.worker.reading
        };
        let meter = Box::new(RequestMeter::new(&head, options));

        if meter.may_edit() && headers.get("content-length").is_some() {
            host.set_header(Side::Request, "content-length", None);
        }
        let accepted = headers
            .text("accept-encoding")
            .filter(|_| self.needs.usage && meter.consumes_tokens());
        if let Some(readable) = accepted.and_then(|accepted| readable_encodings(&accepted)) {
            host.set_header(Side::Request, "accept-encoding", Some(&readable));
        }
        if self.routes_by_model() && headers.get(MODEL_HEADER).is_some() {
            host.set_header(Side::Request, MODEL_HEADER, None);
        }
        meter
    }

    /// Feeds the meter, and returns the data's size after its edits.
    fn scan(&mut self, host: &impl Host, fresh: Range<usize>) -> usize {
        let refused = self.is_refused();
        let Self {
            worker,
            phase,
            forced_usage,
            request_meter,
            ..
        } = self;
        let Some(meter) = request_meter.as_deref_mut().filter(|_| !refused) else {
            return fresh.end;
        };
        body::pump(host, Side::Request, fresh, |bytes, edited| {
            let mut replaced = meter.feed(bytes, edited);
            // The usual edit is a single one at the very end. By then the limits can be told, and
            // a request whose tokens none of them counts stays as it is.
            if let (true, false, Phase::Reading(head)) =
                (replaced && meter.is_complete(), *forced_usage, &*phase)
            {
                let limits = &worker.matcher.plan().limits;
                let selection = with_request(host, worker, head, meter, |request| {
                    worker.matcher.select(request, meter.consumes_tokens())
                });
                replaced = selection.applied.iter().any(|applied| {
                    limits
                        .get(applied.limit)
                        .is_some_and(|limit| limit.counts_tokens())
                });
                head.selection.set(Some(selection));
            }
            *forced_usage |= replaced;
            replaced
        })
    }

    /// Tells the meter that the body has ended. Bytes that it still holds, of a body that was cut
    /// short, can only go back in during a body callback, whose data's `size` then grows.
    fn finish_body(&mut self, host: &impl Host, size: Option<&mut usize>) {
        let mut rest = Vec::new();
        let has_rest = self
            .request_meter
            .as_mut()
            .is_some_and(|meter| meter.finish(&mut rest));
        if let Some(size) = size.filter(|_| has_rest) {
            host.append_body(Side::Request, &rest);
            *size = size.saturating_add(rest.len());
        }
    }

    /// A body that cannot be read is no way round a limit that depends on it.
    fn check_body(&mut self, host: &impl Host) {
        let Some(meter) = self
            .request_meter
            .as_deref()
            .filter(|_| !self.is_refused() && !self.has_response())
        else {
            return;
        };
        let has_pointers = !self.worker.matcher.body_pointers().is_empty();
        let depends = (self.needs.body_to_select && has_pointers)
            || ((self.needs.body_to_select || self.needs.model_to_price) && !meter.model_in_path());
        let fatal = |error: &&tokenweir_meter::BodyError| {
            error.is_conflicting_model()
                || (depends && meter.is_inference() && meter.consumes_tokens())
        };
        if let Some(error) = meter.error().filter(fatal) {
            let reply = refusal::unreadable(meter.api(), error);
            self.refuse(host, Verdict::Unreadable, reply);
        }
    }

    /// Keeps the request from being whole at the upstream while the store is asked.
    fn hold_end(&mut self, host: &impl Host, size: usize) -> Flow {
        if self.request.has_ended() || size <= PAUSABLE || self.routes_by_model() {
            return self.request.data(host, size, true);
        }
        if !self.request.has_whole_body() {
            // More is to come, if only the end of the stream, and that is paused instead.
            return self.request.data(host, size, false);
        }
        // Flow control keeps data of HTTP/2 and HTTP/3 within the stream's buffer limit. The
        // buffer of a filter in front can be paused too, and must not be cut: that filter may have
        // given a request with trailers its Content-Length.
        let is_http1 = host
            .property(&["request", "protocol"])
            .is_some_and(|protocol| protocol.starts_with(b"HTTP/1"));
        if is_http1 && !self.was_buffered {
            self.request.data_but_last_byte(host, size)
        } else {
            self.request.data(host, size, true)
        }
    }

    fn must_wait(&self, is_closing: bool) -> bool {
        self.is_refused()
            || (matches!(self.phase, Phase::Asking(_)) && (is_closing || self.routes_by_model()))
    }

    /// The route is not settled until the model's header is set, so everything is paused.
    fn waits_to_route(&self) -> bool {
        self.routes_by_model() && matches!(self.phase, Phase::Reading(_))
    }

    pub(super) fn routes_by_model(&self) -> bool {
        self.worker.matcher.plan().settings.route_by_model
    }

    pub(super) fn request_is_closing(&self) -> bool {
        self.request.is_closing(self.document_is_closed())
    }

    pub(super) fn document_is_closed(&self) -> bool {
        self.request_meter
            .as_ref()
            .is_some_and(|meter| meter.is_complete())
    }
}

/// A request with a body is read like any other, whatever else it asks for.
fn is_upgrade(headers: &Headers) -> bool {
    let method = headers.get(":method").unwrap_or_default();
    *method == *b"CONNECT" || (*method == *b"GET" && headers.get("upgrade").is_some())
}

/// Whether Envoy has had `length` bytes of the body already. The headers must be unedited.
fn has_received(host: &impl Host, headers: &Headers, length: u64) -> bool {
    let header_size: usize = headers
        .iter()
        .map(|(name, value)| name.len() + value.len())
        .sum();
    let total_size = host
        .property(&["request", "total_size"])
        .and_then(|bytes| bytes.try_into().ok());
    total_size
        .is_some_and(|bytes| u64::from_le_bytes(bytes).saturating_sub(header_size as u64) >= length)
}

fn is_signed(headers: &Headers, path: &str) -> bool {
    let signs = |(name, value): (&[u8], &[u8])| {
        name == b"authorization"
            && (value.starts_with(b"AWS4-") || value.starts_with(b"Signature "))
    };
    SIGNING_HEADERS
        .iter()
        .any(|name| headers.get(name).is_some())
        || headers.iter().any(signs)
        || path
            .split_once('?')
            .is_some_and(|(_, query)| query.contains("X-Amz-Signature="))
}
