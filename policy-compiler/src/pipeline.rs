//! One compilation, from text to plan: read, choose the Gateway, bind, check against the store.

use std::collections::{BTreeMap, BTreeSet};

use tokenweir_expr::Input;
use tokenweir_plan::{Cost, KeyPart, Layer, Limit, Matcher, Plan, Source, VERSION};

use crate::builder::{Account, Builder, Provenance};
use crate::diagnostic::{Diagnostic, Report, Severity};
use crate::input::{self, Kind, Resource, Sources, Span};
use crate::policy::Cel;
use crate::quota::{self, QuotaPolicy};
use crate::token::{self, TokenPolicy};
use crate::topology::{LabelIndex, Topology};
use crate::traffic::{self, TrafficPolicy};
use crate::{Compiled, ObjectName, Options, store};

/// The result of a compilation.
pub struct Outcome {
    /// `None` if any diagnostic is an error.
    pub compiled: Option<Compiled>,
    /// Everything found, in the order of the input.
    pub diagnostics: Vec<Diagnostic>,
    /// One for each limit of the plan.
    pub(crate) provenance: Vec<Provenance>,
    /// By the policy's label.
    pub(crate) accounts: BTreeMap<String, Account>,
    /// Where each resource that was read is.
    pub(crate) resources: Vec<Span>,
}

/// The policies of each kind, oldest first.
struct Policies {
    quota: Vec<QuotaPolicy>,
    traffic: Vec<TrafficPolicy>,
    token: Vec<TokenPolicy>,
}

/// Compiles the policies in `sources`.
pub fn compile(sources: &Sources, options: &Options) -> Outcome {
    let report = Report::new(sources);
    let documents = input::documents(&report);
    let resources = input::resources(&documents, &report);
    let cel = Cel::new(options.strict);
    let mut topology = Topology::read(&resources, &options.binds, &cel);
    let policies = Policies::read(&resources, options, &cel, &report);

    // Binding goes ahead for the sake of its own errors, but what it would warn of in a policy
    // that was only partly read may not be so.
    let mark = report.mark();
    let targets = policies
        .traffic
        .iter()
        .filter(|policy| policy.has_rate_limit())
        .flat_map(|policy| &policy.targets);
    topology.choose(
        options.gateway.as_deref(),
        targets.chain(policies.token.iter().flat_map(|policy| &policy.target)),
        &report,
    );
    let mut builder = Builder::default();
    let compiled = bind(&policies, &topology, options, &mut builder, &report);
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
    }

    let compiled = (!report.has_errors()).then_some(compiled);
    let resources = resources.iter().map(|resource| resource.span).collect();
    Outcome {
        compiled,
        resources,
        diagnostics: report.finish(),
        provenance: builder.provenance,
        accounts: builder.accounts,
    }
}

impl Policies {
    fn read(resources: &[Resource<'_>], options: &Options, cel: &Cel, report: &Report<'_>) -> Self {
        let labels = LabelIndex::new(resources);
        let of_kind = |kind| {
            let mut policies: Vec<_> = resources
                .iter()
                .filter(|resource| resource.kind == kind)
                .collect();
            policies.sort_by_cached_key(|resource| resource.seniority());
            policies.into_iter()
        };
        Self {
            quota: of_kind(Kind::QuotaPolicy)
                .filter_map(|resource| QuotaPolicy::read(resource, options, cel, report))
                .collect(),
            traffic: of_kind(Kind::BackendTrafficPolicy)
                .filter_map(|resource| TrafficPolicy::read(resource, options, &labels, report))
                .collect(),
            token: of_kind(Kind::TokenRateLimitPolicy)
                .filter_map(|resource| TokenPolicy::read(resource, options, cel, report))
                .collect(),
        }
    }
}

fn bind(
    policies: &Policies,
    topology: &Topology,
    options: &Options,
    builder: &mut Builder,
    report: &Report<'_>,
) -> Compiled {
    let traffic = traffic::layer(&policies.traffic, topology, builder, report);
    let needs_backends = cost_reads(&builder.limits, &[Input::Model, Input::Backend]);
    let (quota, unrouted_backends) =
        quota::layer(&policies.quota, topology, needs_backends, builder, report);
    let token = token::layer(&policies.token, topology, builder, report);
    let layers: Vec<Layer> = [quota, traffic, token]
        .into_iter()
        .filter(|layer| !layer.bindings.is_empty())
        .collect();

    let (mut routes, mut ruled) = (builder.targeted_routes.clone(), BTreeSet::new());
    for target in layers
        .iter()
        .flat_map(|layer| &layer.bindings)
        .map(|binding| &binding.target)
    {
        let route = target
            .route
            .as_ref()
            .map(|route| ObjectName::new(&route.namespace, &route.name));
        ruled.extend(route.clone().filter(|_| target.rule.is_some()));
        routes.extend(route);
    }
    let counts_per_route = builder
        .limits
        .iter()
        .any(|limit| limit.key.contains(&KeyPart::Text(Source::Route)));
    let routers = topology.routers(
        &routes,
        &ruled,
        counts_per_route || cost_reads(&builder.limits, &[Input::RouteName]),
    );
    Compiled {
        plan: Plan {
            version: VERSION,
            settings: options.settings.clone(),
            limits: builder.limits.clone(),
            layers,
            routers,
        },
        gateway: topology.chosen.clone(),
        routes: topology
            .routes
            .iter()
            .map(|route| route.info.clone())
            .collect(),
        absent_routes: routes
            .into_iter()
            .filter(|route| topology.route(route).is_none())
            .collect(),
        unrouted_backends,
    }
}

fn cost_reads(limits: &[Limit], inputs: &[Input]) -> bool {
    limits.iter().any(|limit| matches!(&limit.response_cost, Some(Cost::Expression(program)) if program.inputs().iter().any(|input| inputs.contains(input))))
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
    if builder.accounts.is_empty() {
        fail(
            "the input has no rate limit policy",
            "give a QuotaPolicy, a TokenRateLimitPolicy, or a BackendTrafficPolicy with a `rateLimit`",
        );
    } else if builder
        .accounts
        .values()
        .all(|account| account.is_elsewhere)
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

    let mut doubled = builder.accounts.iter().filter(|(label, account)| {
        label.starts_with(Kind::BackendTrafficPolicy.name()) && !account.is_elsewhere
    });
    if let Some((_, account)) = doubled.next().filter(|_| !options.not_in_cluster) {
        let help =
            "remove `rateLimit` from the copies in the cluster, then pass `--not-in-cluster`";
        report.warn(account.span, "a BackendTrafficPolicy that is left in the cluster is also enforced there, by Envoy Gateway", help);
    }
}
