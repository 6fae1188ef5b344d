//! The flags that shape the plan.

use std::path::{Path, PathBuf};

use clap::builder::NonEmptyStringValueParser;
use clap::{Args, ValueEnum, ValueHint, value_parser};
use tokenweir_plan::{Identity, OnFailure, Remote, Settings, Store};

use crate::diagnostic::{Diagnostic, Severity};
use crate::policy::parse_milliseconds;
use crate::{AiGateway, Bind, Options};

const POLICIES: &str = "Policies";
const STORE: &str = "Store";
const PRICES: &str = "Prices";
const HOLDS: &str = "Holds";
const FILTER: &str = "Filter";

/// The flags that shape the plan.
#[derive(Args, Clone)]
#[command(about = None, long_about = None)]
pub struct Flags {
    /// The Gateway to compile for, where policies target several
    #[arg(long, value_name = "[NAMESPACE/]NAME", value_parser = gateway, help_heading = POLICIES)]
    gateway: Option<String>,
    /// Envoy's name for a route, or the cluster of a backend. TARGET is [KIND/][NAMESPACE/]NAME[:SECTION]
    #[arg(long, value_name = "TARGET=ENVOY_NAME", help_heading = POLICIES)]
    bind: Vec<Bind>,
    /// Where `auth` comes from, in order: ext_authz, kuadrant, jwt[:PROVIDER], metadata:NAMESPACE or
    /// filter-state:KEY [default: the first three]
    #[arg(long, value_name = "SOURCE", value_parser = identity, help_heading = POLICIES)]
    auth: Vec<Identity>,
    /// Refuse CEL that the upstream projects would refuse
    #[arg(long, help_heading = POLICIES)]
    strict: bool,
    /// The BackendTrafficPolicies' rate limits are not applied to the cluster too, so do not warn of that
    #[arg(long, help_heading = POLICIES)]
    not_in_cluster: bool,

    /// A price table in the format of genai-prices, in place of the built-in one
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath, help_heading = PRICES)]
    prices: Option<PathBuf>,
    /// Charge a provider's prices for what a backend or Envoy cluster serves, such as `east=azure`
    #[arg(long, value_name = "BACKEND=PROVIDER", value_parser = priced_by, help_heading = PRICES)]
    priced_by: Vec<(String, String)>,

    /// Where the counters live
    #[arg(long, value_enum, value_name = "KIND", default_value = "local", help_heading = STORE)]
    store: StoreKind,
    /// The Envoy cluster that leads to a remote store [default: tokenweir-store]
    #[arg(long, value_name = "NAME", value_parser = NonEmptyStringValueParser::new(), help_heading = STORE)]
    cluster: Option<String>,
    /// How long a call to a remote store may take [default: 250ms]
    #[arg(long, value_name = "DURATION", value_parser = |text: &str| milliseconds(text, 1), help_heading = STORE)]
    timeout: Option<u32>,
    /// What happens to a request when the store or a predicate fails
    #[arg(long, value_enum, default_value = "allow", help_heading = STORE)]
    on_failure: Failure,
    /// Keeps apart the counters of fleets that share a remote store [default: tokenweir]
    #[arg(long, value_name = "NAME", value_parser = domain, help_heading = STORE)]
    domain: Option<String>,
    /// The live counters at which the local store is full [default: 250000]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..), help_heading = STORE)]
    local_capacity: Option<u32>,
    /// The counters that a worker keeps charges for while a remote store is away [default: 100000]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..), help_heading = STORE)]
    queue_capacity: Option<u32>,

    /// Hold each request's likely cost from admission until it settles
    #[arg(long, help_heading = HOLDS)]
    reserve: bool,
    /// The output that a hold assumes for a request without a cap
    #[arg(long, value_name = "N", default_value_t = Settings::default().default_output_tokens, help_heading = HOLDS)]
    default_output_tokens: u32,
    /// How long a hold outlives the proxy that placed it [default: 60s]
    #[arg(long, value_name = "DURATION", value_parser = |text: &str| milliseconds(text, 1000), help_heading = HOLDS)]
    hold_ttl: Option<u32>,

    /// Send no x-ratelimit-* headers
    #[arg(long, help_heading = FILTER)]
    no_rate_limit_headers: bool,
    /// Do not make OpenAI-style streams report their usage; those that do not are estimated
    #[arg(long, help_heading = FILTER)]
    no_force_usage: bool,
    /// The same for one route, backend or Envoy cluster, which rejects `stream_options`
    #[arg(long, value_name = "[NAMESPACE/]NAME", value_parser = NonEmptyStringValueParser::new(), help_heading = FILTER)]
    no_force_usage_for: Vec<String>,
    /// Estimate a response that reports a usage of all zeros, which is otherwise free
    #[arg(long, help_heading = FILTER)]
    estimate_zero_usage: bool,
    /// Refuse calls whose usage cannot be metered: unknown upgrades, WebRTC, batches without usage
    #[arg(long, help_heading = FILTER)]
    refuse_unmetered: bool,
    /// Refuse a request if no quota covers its model, or its lack of one
    #[arg(long, help_heading = FILTER)]
    refuse_uncovered_models: bool,
    /// Where Envoy AI Gateway's ext_proc stands [default for `envoy-gateway`: on-its-routes]
    #[arg(long, value_enum, value_name = "WHERE", help_heading = FILTER)]
    ai_gateway: Option<AiGateway>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum StoreKind {
    /// Envoy's shared data: one proxy, nothing to install
    Local,
    /// quota-service, over Redis: a fleet
    QuotaService,
    /// The envoyproxy/ratelimit server
    EnvoyRatelimit,
    /// Limitador
    Limitador,
}

#[derive(Clone, Copy, ValueEnum)]
enum Failure {
    /// It passes and is charged later. It gets 503 if that charge cannot be kept, because
    /// --queue-capacity counters already wait for a remote store, or --local-capacity is used up
    Allow,
    /// It is never refused: a charge that cannot be kept is dropped, and counted
    AlwaysAllow,
    /// It gets 503
    Deny,
}

impl Flags {
    /// What they ask of a compilation.
    pub fn options(&self) -> Options {
        let defaults = Settings::default();
        let settings = Settings {
            store: self.store(),
            on_failure: match self.on_failure {
                Failure::Allow => OnFailure::Allow,
                Failure::AlwaysAllow => OnFailure::AlwaysAllow,
                Failure::Deny => OnFailure::Deny,
            },
            rate_limit_headers: !self.no_rate_limit_headers,
            force_usage: !self.no_force_usage,
            estimate_zero_usage: self.estimate_zero_usage,
            refuse_unmetered: self.refuse_unmetered,
            refuse_uncovered: self.refuse_uncovered_models,
            default_output_tokens: self.default_output_tokens,
            hold_ttl_ms: self.hold_ttl.unwrap_or(defaults.hold_ttl_ms),
            identity: if self.auth.is_empty() {
                defaults.identity.clone()
            } else {
                self.auth.clone()
            },
            ..defaults
        };
        Options {
            settings,
            reserve: self.reserve,
            strict: self.strict,
            gateway: self.gateway.clone(),
            binds: self.bind.clone(),
            not_in_cluster: self.not_in_cluster,
            notes_uncovered_models: false,
            ai_gateway: self.ai_gateway,
            unforced: self.no_force_usage_for.clone(),
            providers: self.priced_by.clone(),
            prices: self.prices.clone(),
            standalone: None,
        }
    }

    /// The files that the flags name, which a compilation reads besides its inputs.
    pub fn files(&self) -> Vec<&Path> {
        self.prices.as_deref().into_iter().collect()
    }

    /// Flags that the chosen store has no use for: most likely `--store` was forgotten, and each
    /// proxy would keep a budget of its own.
    pub(super) fn unused(&self) -> impl Iterator<Item = Diagnostic> {
        let (flags, help) = match self.store {
            StoreKind::Local => (
                vec![
                    ("--cluster", self.cluster.is_some()),
                    ("--timeout", self.timeout.is_some()),
                    ("--domain", self.domain.is_some()),
                    ("--queue-capacity", self.queue_capacity.is_some()),
                ],
                "the store is `local`, so each proxy counts for itself; choose another with `--store`",
            ),
            _ => (
                vec![("--local-capacity", self.local_capacity.is_some())],
                "it is for `--store local`",
            ),
        };
        flags
            .into_iter()
            .filter(|(_, is_given)| *is_given)
            .map(move |(flag, _)| {
                Diagnostic::new(
                    Severity::Warning,
                    None,
                    format!("`{flag}` has no effect on this store"),
                    help,
                )
            })
    }

    fn store(&self) -> Store {
        let defaults = Remote::default();
        let remote = Remote {
            cluster: self.cluster.clone().unwrap_or(defaults.cluster),
            timeout_ms: self.timeout.unwrap_or(defaults.timeout_ms),
            domain: self.domain.clone().unwrap_or(defaults.domain),
            queue_capacity: self.queue_capacity.unwrap_or(defaults.queue_capacity),
        };
        match self.store {
            StoreKind::Local => Store::Local {
                capacity: self.local_capacity.unwrap_or(Store::DEFAULT_CAPACITY),
            },
            StoreKind::QuotaService => Store::QuotaService(remote),
            StoreKind::EnvoyRatelimit => Store::EnvoyRatelimit(remote),
            StoreKind::Limitador => Store::Limitador(remote),
        }
    }
}

fn milliseconds(text: &str, least: u32) -> Result<u32, String> {
    const MOST: u32 = 86_400_000;
    let milliseconds = parse_milliseconds(text)
        .ok_or("write a whole number and a unit, such as `250ms` or `2s`")?;
    u32::try_from(milliseconds)
        .ok()
        .filter(|milliseconds| (least..=MOST).contains(milliseconds))
        .ok_or_else(|| format!("it must be from {least}ms to 24h"))
}

fn priced_by(text: &str) -> Result<(String, String), &'static str> {
    match text.rsplit_once('=') {
        Some((backend, provider)) if !backend.is_empty() && !provider.is_empty() => {
            Ok((backend.into(), provider.into()))
        }
        _ => Err("write BACKEND=PROVIDER, such as `east=azure`"),
    }
}

fn domain(text: &str) -> Result<String, String> {
    tokenweir_ledger::wire::check_domain(text)
        .map(|_| text.into())
        .map_err(|error| error.to_string())
}

fn gateway(text: &str) -> Result<String, &'static str> {
    let is_name = |part: &str| {
        !part.is_empty()
            && part
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
    };
    text.splitn(2, '/')
        .all(is_name)
        .then(|| text.into())
        .ok_or("write NAME or NAMESPACE/NAME")
}

fn identity(text: &str) -> Result<Identity, &'static str> {
    Ok(
        match text
            .split_once(':')
            .filter(|(_, name)| !name.is_empty())
            .map_or((text, None), |(kind, name)| (kind, Some(name.to_owned())))
        {
            ("ext_authz" | "ext-authz", None) => {
                Identity::Metadata("envoy.filters.http.ext_authz".into())
            }
            ("kuadrant", None) => Identity::FilterState("wasm.kuadrant.auth".into()),
            ("jwt" | "jwt_authn", provider) => Identity::Jwt { provider },
            ("metadata", Some(namespace)) => Identity::Metadata(namespace),
            ("filter-state", Some(key)) => Identity::FilterState(key),
            _ => {
                return Err(
                    "write ext_authz, kuadrant, jwt, jwt:PROVIDER, metadata:NAMESPACE or filter-state:KEY",
                );
            }
        },
    )
}
