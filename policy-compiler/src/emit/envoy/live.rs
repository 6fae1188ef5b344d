//! The config of `tokenweir run`, as files that Envoy watches.
//!
//! Replacing a listener would leave open connections under the old policies and keys until they
//! drain, and then cut their streams. So the listeners never change. Routes, keys and the plan each
//! have a file of their own, and the next request on any connection gets the new ones.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use tokenweir_plan::{Plan, Settings};

use super::args::GatewayArgs;
use super::keys::TeamKeys;
use super::layout::Layout;
use super::listener::{self, MODULE_TYPE, Parts};
use super::{bootstrap, http, key_filters, route_yaml, telemetry};
use crate::emit::EmitError;
use crate::emit::store_cluster::StoreArgs;
use crate::emit::yaml::{Yaml, map, type_url, typed};

/// A filter that does nothing when it is given no config. It stands in while there are no keys.
const IDLE_TYPE: &str = "extensions.filters.http.header_mutation.v3.HeaderMutation";

/// A file's name within the folder, and its text.
pub type File = (&'static str, String);

/// Writes the files of one running gateway.
pub struct Live {
    args: GatewayArgs,
    folder: String,
    store: StoreArgs,
    /// Every cluster so far. The old routes still lead to theirs while the new ones are loading.
    clusters: BTreeMap<String, Yaml>,
}

impl Live {
    /// The file of the module.
    pub const MODULE: &str = "tokenweir.wasm";
    /// The Unix socket of Envoy's admin interface.
    pub const ADMIN: &str = "admin";
    /// The name of the listener that clients connect to.
    pub const LISTENER: &str = listener::NAME;

    /// For a gateway whose files are in `folder`, and whose quota service is at `store`.
    pub fn new(args: GatewayArgs, folder: &str, store: SocketAddr) -> Self {
        Self {
            args,
            folder: folder.into(),
            store: StoreArgs::at(store.into()),
            clusters: BTreeMap::new(),
        }
    }

    /// The file that Envoy is started with.
    pub fn bootstrap(&self) -> File {
        let config = bootstrap(self.pipe(Self::ADMIN)).and(map! {
            "node": map! { "id": "tokenweir", "cluster": "tokenweir" },
            "dynamic_resources": map! {
                "cds_config": self.source("clusters.yaml"),
                "lds_config": self.source("listeners.yaml"),
            },
        });
        ("envoy.yaml", config.document())
    }

    /// The listeners that serve.
    pub fn listeners(&self, settings: &Settings) -> File {
        let routes =
            map! { "route_config_name": "tokenweir", "config_source": self.source("routes.yaml") };
        let parts = Parts {
            routes: map! { "rds": routes },
            keys: Some(self.filter("keys", &[key_filters::CHECK_TYPE, IDLE_TYPE])),
            module: self.filter("module", &[MODULE_TYPE]),
            websockets: true,
        };
        let mut listeners = vec![
            listener::gateway(&self.args, settings, parts),
            self.keeper(),
        ];
        listeners.extend(self.args.metrics.map(telemetry::metrics_listener));
        Self::listener_file(listeners)
    }

    /// The listeners' file without the gateway: Envoy then cuts the streams that are left.
    pub fn no_listeners(&self) -> File {
        Self::listener_file(vec![self.keeper()])
    }

    /// The files that follow the policies and keys, in the order in which to deliver them.
    pub fn files(
        &mut self,
        plan: &Plan,
        layout: &Layout,
        keys: &TeamKeys,
    ) -> Result<Vec<File>, EmitError> {
        let store = self.store.cluster(&plan.settings.store, |_| {
            unreachable!("the store's address is given")
        })?;
        let jwks = self
            .args
            .jwt
            .cluster(self.args.routing.upstream_ca.as_deref())?;
        let admin = self
            .args
            .metrics
            .map(|_| telemetry::admin_cluster(self.pipe(Self::ADMIN)));
        let clusters = layout.clusters([store, jwks, admin].into_iter().flatten())?;
        self.clusters.extend(clusters);

        let check = if keys.are_required() {
            key_filters::check(keys)
        } else {
            typed(IDLE_TYPE, map! {})
        };
        let module = listener::module(&self.path(Self::MODULE), plan)?;
        let guard = layout.paths_matter.then(route_yaml::refuse_escaped_slashes);
        let routes = layout.route_config(&self.args.cors_origin, guard)?;
        let filter = |name: &str, config: Yaml| {
            let filter = map! { "name": name, "typed_config": config };
            resources("config.core.v3.TypedExtensionConfig", [filter])
        };
        let clusters = self.clusters.values().cloned();
        Ok(vec![
            ("keys.yaml", filter("keys", check)),
            (
                "clusters.yaml",
                resources("config.cluster.v3.Cluster", clusters),
            ),
            ("module.yaml", filter("module", module)),
            (
                "routes.yaml",
                resources("config.route.v3.RouteConfiguration", [routes]),
            ),
        ])
    }

    /// A listener that nobody calls. Envoy destroys the module with the last listener that uses
    /// it, and the module still has to send the charges of the streams that were cut.
    fn keeper(&self) -> Yaml {
        let filters = [self.filter("module", &[MODULE_TYPE]), http::router()];
        let manager = map! { "route_config": map! {}, "http_filters": filters };
        http::listener("keeper", self.pipe("keeper"), manager)
    }

    fn listener_file(listeners: Vec<Yaml>) -> File {
        (
            "listeners.yaml",
            resources("config.listener.v3.Listener", listeners),
        )
    }

    /// A filter whose config, of one of these types, is in a file of its name.
    fn filter(&self, name: &str, types: &[&str]) -> Yaml {
        let discovery = map! {
            "config_source": self.source(&format!("{name}.yaml")),
            "type_urls": Yaml::unless_empty(types.iter().map(|name| type_url(name).into())),
        };
        map! { "name": name, "config_discovery": discovery }
    }

    fn source(&self, name: &str) -> Yaml {
        map! { "path_config_source": map! { "path": self.path(name) } }
    }

    fn pipe(&self, name: &str) -> Yaml {
        map! { "pipe": map! { "path": self.path(name), "mode": 0o600 } }
    }

    fn path(&self, name: &str) -> String {
        format!("{}/{name}", self.folder)
    }
}

fn resources(kind: &str, all: impl IntoIterator<Item = Yaml>) -> String {
    let all = all.into_iter().map(|resource| typed(kind, resource));
    map! { "resources": Yaml::List(all.collect()) }.document()
}
