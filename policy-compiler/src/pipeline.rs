//! One compilation, from text to plan: read, choose the Gateway, bind, check against the store,
//! and lay out the routes if the plan is for a standalone gateway.

use std::collections::BTreeMap;

use tokenweir_plan::Matcher;

use crate::advice::Advisor;
use crate::builder::{Builder, Placement, Provenance};
use crate::diagnostic::{Diagnostic, Report, Severity};
use crate::emit::envoy::Layout;
use crate::input::{self, Kind, Sources, Span};
use crate::layers::{Policies, bind};
use crate::policy::Cel;
use crate::prices::{OwnPrices, PriceTable};
use crate::topology::{Topology, Upstreams};
use crate::{Compiled, Options, store};

/// The result of a compilation.
pub struct Outcome {
    /// `None` if any diagnostic is an error.
    pub compiled: Option<Compiled>,
    /// The routes that the plan is bound to, if it was compiled with [`Options::standalone`].
    pub layout: Option<Layout>,
    /// Everything found, in the order of the input.
    pub diagnostics: Vec<Diagnostic>,
    /// One for each limit of the plan.
    pub(crate) provenance: Vec<Provenance>,
    /// By the policy's label.
    pub(crate) placements: BTreeMap<String, Placement>,
    /// Where each resource that was read is.
    pub(crate) resources: Vec<Span>,
    /// Which table the plan's prices are from, if it has any.
    pub(crate) price_table: Option<String>,
}

/// Compiles the policies in `sources`.
pub fn compile(sources: &Sources, options: &Options) -> Outcome {
    let report = Report::new(sources);
    let documents = input::documents(&report);
    let manifests = input::manifests(&documents, &report);
    let resources = input::resources(&manifests, &report);
    let cel = Cel::new(options.strict);
    let table = PriceTable::new(options, &report);
    let mut topology = Topology::read(&resources, &options.binds, &cel);
    let policies = Policies::read(&resources, options, &cel, &table, &report);
    let own_prices = OwnPrices::read(&resources, &table);
    let mut upstreams = Upstreams::read(&resources, options, table.flagged_providers(), |field| {
        table.provider(field)
    });
    upstreams.add_known_hosts(&manifests, &resources);

    // Binding goes ahead for the sake of its own errors, but what it would warn of in a policy
    // that was only partly read may not be so.
    let mark = report.mark();
    topology.choose(options.gateway.as_deref(), policies.targets(), &report);
    let mut builder = Builder::default();
    let mut compiled = bind(
        &policies,
        &topology,
        &upstreams,
        options,
        &mut builder,
        &report,
    );
    let price_table = table.add_to(&mut compiled.plan, &own_prices, &policies.budgets);
    store::check(
        &compiled.plan,
        &builder.provenance,
        options.reserve,
        &report,
    );
    if report.has_errors() {
        report.keep_only_errors_since(mark);
    } else {
        builder.check_all_are_used(&report);
        check_whole(&compiled, &topology, &builder, options, &report);
        let advisor = Advisor {
            plan: &compiled.plan,
            provenance: &builder.provenance,
            topology: &topology,
            report: &report,
        };
        advisor.advise(&manifests);
        if options.notes_uncovered_models {
            advisor.note_uncovered_models();
        }
    }

    let layout = match &options.standalone {
        Some(routing) if !report.has_errors() => Layout::bind(&mut compiled, routing)
            .map_err(|error| report.add(error.into()))
            .ok(),
        _ => None,
    };
    let compiled = (!report.has_errors()).then_some(compiled);
    let resources = resources.iter().map(|resource| resource.span).collect();
    Outcome {
        compiled,
        layout,
        resources,
        price_table,
        diagnostics: report.finish(),
        provenance: builder.provenance,
        placements: builder.placements,
    }
}

/// What only shows once every policy is bound.
fn check_whole(
    compiled: &Compiled,
    topology: &Topology,
    builder: &Builder,
    options: &Options,
    report: &Report<'_>,
) {
    let fail = |message: &str, help: &str| {
        report.add(Diagnostic::new(Severity::Error, None, message, help))
    };
    if builder.placements.is_empty() {
        fail(
            "the input has no rate limit policy",
            "give a Budget, a QuotaPolicy, a TokenRateLimitPolicy, or a BackendTrafficPolicy with a `rateLimit`",
        );
    } else if builder
        .placements
        .values()
        .all(|placement| placement.is_elsewhere)
    {
        fail(
            "every policy in the input is for another Gateway",
            "check `--gateway`",
        );
    } else if let Err(error) = Matcher::new(compiled.plan.clone()) {
        fail(&error.to_string(), "check the flags");
    }

    topology.check_binds(
        &builder.targeted_routes,
        &compiled.unrouted_backends,
        report,
    );

    let mut doubled = builder.placements.iter().filter(|(label, placement)| {
        label.starts_with(Kind::BackendTrafficPolicy.name()) && !placement.is_elsewhere
    });
    if !options.not_in_cluster
        && let Some((_, placement)) = doubled.next()
    {
        let help =
            "remove `rateLimit` from the copies in the cluster, then pass `--not-in-cluster`";
        report.warn(
            placement.span,
            "a BackendTrafficPolicy that is left in the cluster is also enforced \
             there, by Envoy Gateway",
            help,
        );
    }
}
