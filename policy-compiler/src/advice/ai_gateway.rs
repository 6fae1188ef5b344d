//! What the filter cannot do behind Envoy AI Gateway's ext_proc.
//!
//! On a rule that it rewrites, translates or retries, the gateway sends the upstream its own copy
//! of the body as soon as the headers have passed. An edit that the filter made is then lost, and
//! pausing the body delays nothing.

use tokenweir_expr::Input;
use tokenweir_plan::Limit;

use super::Advisor;
use crate::diagnostic::{Diagnostic, Severity};

const RUN_FIRST: &str = "run the module first, with `--ai-gateway behind`";

impl Advisor<'_> {
    pub(super) fn note_ai_gateway(&self) {
        let settings = &self.plan.settings;
        if settings.ai_gateway.is_empty() {
            return;
        }
        if self.first(Limit::counts_tokens).is_some() {
            self.note_estimates();
        }
        let reads_body = |limit: &Limit| {
            let mut inputs = limit.programs().flat_map(|program| program.inputs());
            inputs.any(|input| matches!(input, Input::Body(_)))
        };
        if let (Some(_), Some(span)) = (settings.store.remote(), self.first(reads_body)) {
            self.report.note(
                span,
                "this limit reads the request's body, so on a rule that Envoy AI Gateway \
                 rewrites, the provider may have the request before the store's verdict comes",
                format!("select by a header or by the model, use `--store local`, or {RUN_FIRST}"),
            );
        }
    }

    fn note_estimates(&self) {
        self.report.add(Diagnostic::new(
            Severity::Note,
            None,
            "on a rule that Envoy AI Gateway rewrites, a stream from `/v1/completions` is charged \
             an estimate",
            format!("have clients send `stream_options.include_usage`, or {RUN_FIRST}"),
        ));
        for route in self.topology.ai_routes() {
            let defaults = self.topology.default_costs(Some(route));
            if route.costs.is_empty() && defaults.is_none_or(|costs| costs.is_empty()) {
                self.report.note(
                    route.span,
                    "this route has no `llmRequestCosts`, so a chat stream on a rule that the \
                     gateway rewrites is charged an estimate",
                    "add `llmRequestCosts: [{metadataKey: llm_total_token, type: TotalToken}]`, \
                     which makes the gateway ask for usage",
                );
            }
        }
    }
}
