//! What the flags ask of a compilation.

use std::path::PathBuf;
use std::str::FromStr;

use tokenweir_plan::Settings;

use crate::diagnostic::or_did_you_mean;
use crate::emit::envoy::Routing;
use crate::input::Kind;
use crate::{AiGateway, ObjectName};

/// How to compile.
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// Copied into the plan.
    pub settings: Settings,
    /// Whether token limits place holds, unless a policy says otherwise.
    pub reserve: bool,
    /// Whether CEL that upstream would refuse is an error.
    pub strict: bool,
    /// The Gateway to compile for, as `name` or `namespace/name`.
    pub gateway: Option<String>,
    /// Envoy's names for routes and backends, where they are not the usual ones.
    pub binds: Vec<Bind>,
    /// Whether the policies are known not to be applied to a cluster as well.
    pub not_in_cluster: bool,
    /// Whether to note the requests that no limit covers. That is often meant, so only `check` does.
    pub notes_uncovered_models: bool,
    /// Where Envoy AI Gateway's ext_proc stands, if anywhere.
    pub ai_gateway: Option<AiGateway>,
    /// The routes, backends and Envoy clusters whose streams are not made to report their usage.
    pub unforced: Vec<String>,
    /// Backends or Envoy clusters, each with the provider whose prices it charges.
    pub providers: Vec<(String, String)>,
    /// The file that replaces the built-in price table.
    pub prices: Option<PathBuf>,
    /// The routing of the standalone gateway that the plan is for, if it is for one. The plan is
    /// then bound to that gateway's routes, and each `--provider` charges its own prices.
    pub standalone: Option<Routing>,
}

/// `[KIND/][NAMESPACE/]NAME[:SECTION]=ENVOY_NAME`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bind {
    pub(crate) envoy_name: String,
    pub(crate) name: String,
    pub(crate) section: Option<String>,
    kind: Option<Kind>,
    namespace: Option<String>,
}

const BINDABLE: [Kind; 4] = [
    Kind::HttpRoute,
    Kind::GrpcRoute,
    Kind::AiGatewayRoute,
    Kind::AiServiceBackend,
];

impl Bind {
    pub(crate) fn names_route(&self, route: &ObjectName) -> bool {
        self.kind != Some(Kind::AiServiceBackend) && self.names(route)
    }

    pub(crate) fn names_backend(&self, backend: &ObjectName) -> bool {
        self.kind.is_none_or(|kind| kind == Kind::AiServiceBackend)
            && self.section.is_none()
            && self.names(backend)
    }

    fn names(&self, object: &ObjectName) -> bool {
        self.name == object.name
            && self
                .namespace
                .as_ref()
                .is_none_or(|namespace| *namespace == object.namespace)
    }
}

impl FromStr for Bind {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const FORM: &str =
            "write [KIND/][NAMESPACE/]NAME[:SECTION]=ENVOY_NAME, such as `chat-api=llm_route`";
        let (target, envoy_name) = text
            .split_once('=')
            .filter(|(_, envoy_name)| !envoy_name.is_empty())
            .ok_or(FORM)?;
        let (target, section) = target
            .split_once(':')
            .map_or((target, None), |(target, section)| (target, Some(section)));
        let mut parts: Vec<_> = target.split('/').collect();
        let mut kind = None;
        // A namespace has no capitals.
        if parts.len() > 1 && parts[0].starts_with(char::is_uppercase) {
            let written = parts.remove(0);
            let unknown = || {
                const ONLY: &str = "only routes and backends are bound by name";
                match written {
                    "Gateway" => ONLY.into(),
                    _ => or_did_you_mean(written, BINDABLE.map(Kind::name), ONLY),
                }
            };
            kind = Some(
                BINDABLE
                    .into_iter()
                    .find(|kind| kind.name() == written)
                    .ok_or_else(unknown)?,
            );
        }
        let (namespace, name) = match parts[..] {
            [name] if !name.is_empty() => (None, name),
            [namespace, name] if !name.is_empty() => (Some(namespace.into()), name),
            _ => return Err(FORM.into()),
        };
        Ok(Self {
            kind,
            namespace,
            name: name.into(),
            section: section.map(Into::into),
            envoy_name: envoy_name.into(),
        })
    }
}
