//! Notes on a plan that is correct, but may leave a gap where it is deployed. They are never
//! warnings, so that input which passed `--deny-warnings` before a note was added still does.

mod ai_gateway;
mod extension;

use tokenweir_ledger::Window;
use tokenweir_plan::{Limit, Plan, Store};

use crate::builder::Provenance;
use crate::diagnostic::Report;
use crate::input::{Field, Span};
use crate::topology::Topology;

const DAY_SECONDS: u32 = 86_400;

/// A bound plan, with where its limits came from.
pub(crate) struct Advisor<'a> {
    pub plan: &'a Plan,
    pub provenance: &'a [Provenance],
    pub topology: &'a Topology,
    pub report: &'a Report<'a>,
}

impl Advisor<'_> {
    /// `documents` are all those of the input, whatever their kinds.
    pub fn advise(&self, documents: &[Field<'_>]) {
        self.note_long_local_window();
        self.note_ai_gateway();
        self.note_rival_extensions(documents);
    }

    /// Where the first limit that passes `test` is written.
    fn first(&self, test: impl Fn(&Limit) -> bool) -> Option<Span> {
        let limits = self.plan.limits.iter().zip(self.provenance);
        let passing = limits.filter(|(limit, _)| test(limit));
        passing.map(|(_, provenance)| provenance.span).min()
    }

    fn note_long_local_window(&self) {
        let is_long = |limit: &Limit| match limit.window {
            Window::Sliding { seconds } | Window::Fixed { seconds } => seconds > DAY_SECONDS,
            Window::Calendar { .. } => true,
        };
        if let (Store::Local { .. }, Some(span)) = (&self.plan.settings.store, self.first(is_long))
        {
            self.report.note(
                span,
                "this window is longer than a day, and the `local` store forgets all spend when \
                 Envoy restarts",
                "to keep it, use `tokenweir run`, or `--store quota-service`",
            );
        }
    }

    pub fn note_uncovered_models(&self) {
        if self.plan.settings.refuse_uncovered {
            return;
        }
        let limits = &self.plan.limits;
        let covers_all = |position: &usize| {
            limits[*position].counts_tokens() && !limits[*position].names_models()
        };
        let bindings = || self.plan.layers.iter().flat_map(|layer| &layer.bindings);
        let mut everywhere = bindings().filter(|binding| binding.target == Default::default());
        if everywhere.any(|binding| binding.limits.iter().any(covers_all)) {
            return;
        }
        let lists = bindings().flat_map(|binding| {
            let of_backends = binding
                .backends
                .iter()
                .map(|backend| (&backend.limits, backend.model.is_some()));
            of_backends.chain([(&binding.limits, false)])
        });
        // A backend that is always sent one model has no other.
        let open =
            lists.filter(|(list, has_one_model)| !has_one_model && !list.iter().any(covers_all));
        let named = open
            .flat_map(|(list, _)| list)
            .filter(|position| limits[**position].names_models());
        if let Some(span) = named.map(|position| self.provenance[*position].span).min() {
            self.report.note(
                span,
                "no token or dollar limit covers a request for a model that is not named, or for \
                 none, and many servers answer those",
                "pass `--refuse-uncovered-models`, or add a limit for all models, such as a \
                 `serviceQuota` or a Budget without `models`",
            );
        }
    }
}
