//! Metering the response as it flows, and telling the client where its limits stand.

use tokenweir_plan::{Headers, Limit};

use super::{Exchange, Phase};
use crate::gate::PAUSABLE;
use crate::meters::Meters;
use crate::{Flow, Host, Side, body, origin, standing};

const SWITCHING_PROTOCOLS: u16 = 101;

impl Exchange {
    /// The response's headers have come, from the upstream or from Envoy itself.
    pub fn on_response_headers(&mut self, host: &impl Host, end_of_stream: bool) -> Flow {
        if matches!(self.phase, Phase::Untouched | Phase::Refused) {
            return Flow::Continue;
        }
        let headers = host.headers(Side::Response);
        let status = headers
            .text(":status")
            .and_then(|status| status.parse().ok())
            .unwrap_or(0);
        let succeeded = (200..300).contains(&status);
        if succeeded {
            // An upstream that answers before it has the whole request is no way round a verdict.
            self.admit(host);
        }
        if self.is_refused() {
            self.send_refusal(host);
            return Flow::Pause;
        }

        self.upgraded = status == SWITCHING_PROTOCOLS;
        self.is_event_stream = headers
            .get("content-type")
            .is_some_and(|kind| kind.starts_with(b"text/event-stream"));
        self.find_server(host, succeeded);
        self.start_response_meter(status, &headers);
        self.response
            .start(headers.text("content-length").as_deref(), end_of_stream);
        self.describe_limits(&mut |name, value| match (headers.get(name), value) {
            (Some(_), value) => host.set_header(Side::Response, name, value),
            (None, Some(value)) => host.add_header(Side::Response, name, value),
            (None, None) => {}
        });
        let may_edit = self.forced_usage
            && self
                .response_meter
                .as_ref()
                .is_some_and(|meter| meter.main().may_edit());
        if self
            .response
            .remaining()
            .is_some_and(|length| may_edit || self.may_hold_end(host, length))
        {
            host.set_header(Side::Response, "content-length", None);
        }

        if end_of_stream || self.upgraded {
            self.finish_response(host, None);
            self.settle_before_end(host);
        }
        let wait = end_of_stream && self.is_settling();
        self.response.headers(wait)
    }

    /// Some of the response's body has come. `size` includes what is paused.
    pub fn on_response_body(&mut self, host: &impl Host, size: usize, end_of_stream: bool) -> Flow {
        if self.upgraded || (!self.has_response() && self.response_meter.is_none()) {
            return Flow::Continue;
        }
        let had_whole_body = self.response.has_whole_body();
        let fresh = self.response.receive(size, end_of_stream);
        let forced_usage = self.forced_usage;
        let mut size = match self.response_meter.as_deref_mut() {
            Some(meter) => body::pump(host, Side::Response, fresh, |bytes, edited| {
                meter.feed(bytes, edited) && forced_usage
            }),
            None => size,
        };
        if self.response.has_whole_body() && !had_whole_body {
            self.finish_response(host, Some(&mut size));
        }
        if self.response.is_closing(
            self.response_meter
                .as_ref()
                .is_some_and(|meter| meter.main().is_complete()),
        ) {
            self.settle_before_end(host);
        }

        // Pausing more could overflow Envoy's buffer and break the response. The charge is on its
        // way already, and the end of the stream, if it is still to come, waits for it.
        let could_end_it = self.is_event_stream || self.response.has_whole_body();
        let wait = self.is_settling() && could_end_it && size <= PAUSABLE;
        let flow = self.response.data(host, size, wait);
        if flow == Flow::Pause && !wait {
            self.open_response_soon(host);
        }
        flow
    }

    /// The response's trailers have come.
    pub fn on_response_trailers(&mut self, host: &impl Host) -> Flow {
        let had_whole_body = self.response.has_whole_body();
        self.response.receive_trailers();
        if self.has_response() {
            if !had_whole_body {
                self.finish_response(host, None);
            }
            self.settle_before_end(host);
        }
        let wait = self.is_settling();
        self.response.trailers(wait)
    }

    /// Whether a response has started for a request under a limit.
    pub(super) fn has_response(&self) -> bool {
        self.account
            .as_ref()
            .is_some_and(|account| account.serving.is_some())
    }

    pub(super) fn find_server(&mut self, host: &impl Host, expected: bool) {
        if let Some(meter) = &self.request_meter {
            self.model = meter.shared_model().cloned();
        }
        let Some(account) = self.account.as_deref_mut() else {
            return;
        };
        let matcher = &self.worker.matcher;
        let serving = matcher.serving(
            &account.selection,
            self.model.as_deref(),
            origin::backend_names(host),
        );
        if expected
            && serving.position.is_none()
            && !matcher.backends(&account.selection).is_empty()
        {
            self.worker.stats.backend_unknown.add(host, 1);
        }
        account.serving = Some(serving);
    }

    fn start_response_meter(&mut self, status: u16, headers: &Headers) {
        let Some(request) = self.request_meter.as_deref() else {
            return;
        };
        // Without an account, there may still be a forced usage event to hide.
        if request.consumes_tokens() && (self.account.is_some() || self.forced_usage) {
            self.response_meter = Some(Box::new(Meters::new(
                request,
                status,
                headers,
                self.limits(),
            )));
        }
        if self.request.has_whole_body() || self.upgraded {
            self.request_meter = None;
        }
    }

    /// Tells the meter that the response has ended. Bytes that it still holds can only go back in
    /// during a body callback, whose data's `size` then grows.
    fn finish_response(&mut self, host: &impl Host, size: Option<&mut usize>) {
        let mut rest = Vec::new();
        let has_rest = self
            .response_meter
            .as_mut()
            .is_some_and(|meter| meter.finish(&mut rest));
        if let Some(size) = size.filter(|_| has_rest && self.forced_usage) {
            host.append_body(Side::Response, &rest);
            *size = size.saturating_add(rest.len());
        }
    }

    /// Gives `set` the rate limit headers, as of admission.
    pub(super) fn describe_limits(&self, set: standing::SetHeader<'_>) {
        let plan = self.worker.matcher.plan();
        let Some(account) = self
            .account
            .as_deref()
            .filter(|_| plan.settings.rate_limit_headers)
        else {
            return;
        };
        let Some(standings) = account.answer.as_ref().map(|answer| &answer.standings) else {
            return;
        };
        for (headers, only_tokens) in [(standing::GENERIC, false), (standing::TOKENS, true)] {
            let counts = |check: usize| {
                account.selection.applied.get(check).is_some_and(|applied| {
                    let shown =
                        |limit: &Limit| limit.headers && (limit.counts_tokens() || !only_tokens);
                    plan.limits.get(applied.limit).is_some_and(shown)
                        && account
                            .serving
                            .as_ref()
                            .is_none_or(|serving| applied.is_charged(serving))
                })
            };
            if let Some(standing) = standing::binding(&account.admit.rule, standings, &counts)
                .and_then(|check| standings.get(check))
            {
                headers.write(standing, set);
            }
        }
    }

    /// The limits that apply to the request.
    pub(super) fn limits(&self) -> impl Iterator<Item = &Limit> {
        let applied = self
            .account
            .iter()
            .flat_map(|account| &account.selection.applied);
        applied.filter_map(|applied| self.worker.matcher.plan().limits.get(applied.limit))
    }
}
