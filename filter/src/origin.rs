//! What Envoy knows of a request, fetched only when a plan asks and then kept.

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::net::SocketAddr;

use prost::Message;
use prost_types::Struct;
use prost_types::value::Kind;
use tokenweir_expr::Value;
use tokenweir_plan::Origin;

use crate::Host;

/// Where Envoy may name the backend that served, best first.
const BACKEND_NAMES: [&[&str]; 4] = [
    &[
        "metadata",
        "filter_metadata",
        "io.envoy.ai_gateway",
        "backend_name",
    ],
    &[
        "xds",
        "upstream_host_metadata",
        "filter_metadata",
        "aigateway.envoy.io",
        "per_route_rule_backend_name",
    ],
    &[
        "xds",
        "cluster_metadata",
        "filter_metadata",
        "aigateway.envoy.io",
        "per_route_rule_backend_name",
    ],
    &["xds", "cluster_name"],
];

/// The answers so far.
#[derive(Default)]
pub struct Known {
    route: OnceCell<Option<String>>,
    cluster: OnceCell<Option<String>>,
    virtual_host: OnceCell<Option<String>>,
    protocol: OnceCell<Option<String>>,
    source: OnceCell<Option<SocketAddr>>,
    metadata: OnceCell<Option<Value>>,
}

/// Answers from what is known, else from Envoy.
pub struct Asking<'a, H> {
    pub host: &'a H,
    pub known: &'a Known,
}

/// `envoy.config.core.v3.Metadata`.
#[derive(Message)]
struct Metadata {
    #[prost(btree_map = "string, message", tag = "1")]
    filter_metadata: BTreeMap<String, Struct>,
}

/// What Envoy calls the backend that served, best first.
pub fn backend_names(host: &impl Host) -> impl Iterator<Item = String> {
    BACKEND_NAMES.iter().filter_map(|path| text(host, path))
}

impl<H: Host> Origin for Asking<'_, H> {
    fn route_name(&self) -> Option<&str> {
        self.known
            .route
            .get_or_init(|| text(self.host, &["xds", "route_name"]))
            .as_deref()
    }

    fn cluster_name(&self) -> Option<&str> {
        self.known
            .cluster
            .get_or_init(|| text(self.host, &["xds", "cluster_name"]))
            .as_deref()
    }

    fn virtual_host_name(&self) -> Option<&str> {
        self.known
            .virtual_host
            .get_or_init(|| text(self.host, &["xds", "virtual_host_name"]))
            .as_deref()
    }

    fn source(&self) -> Option<SocketAddr> {
        *self
            .known
            .source
            .get_or_init(|| text(self.host, &["source", "address"])?.parse().ok())
    }

    fn destination(&self) -> Option<SocketAddr> {
        text(self.host, &["destination", "address"])?.parse().ok()
    }

    fn protocol(&self) -> Option<&str> {
        self.known
            .protocol
            .get_or_init(|| text(self.host, &["request", "protocol"]))
            .as_deref()
    }

    fn metadata(&self) -> Option<&Value> {
        // Asked for one value, Envoy drops its type, and an 8-byte string looks like a double.
        // The whole comes as typed protobuf.
        let fetch = || {
            let metadata = Metadata::decode(&*self.host.property(&["metadata"])?).ok()?;
            Some(map(metadata.filter_metadata, from_struct))
        };
        self.known.metadata.get_or_init(fetch).as_ref()
    }

    fn filter_state(&self, key: &str) -> Option<Value> {
        Struct::decode(&*self.host.property(&["filter_state", key])?)
            .ok()
            .map(from_struct)
    }
}

fn text(host: &impl Host, path: &[&str]) -> Option<String> {
    String::from_utf8(host.property(path)?).ok()
}

fn map<T>(fields: BTreeMap<String, T>, convert: fn(T) -> Value) -> Value {
    Value::Map(
        fields
            .into_iter()
            .map(|(key, value)| (Value::String(key.into()), convert(value)))
            .collect(),
    )
}

fn from_struct(fields: Struct) -> Value {
    map(fields.fields, from_value)
}

/// prost's own limit on nesting bounds this recursion.
fn from_value(value: prost_types::Value) -> Value {
    match value.kind {
        None | Some(Kind::NullValue(_)) => Value::Null,
        Some(Kind::NumberValue(number)) => Value::Double(number),
        Some(Kind::StringValue(text)) => Value::String(text.into()),
        Some(Kind::BoolValue(flag)) => Value::Bool(flag),
        Some(Kind::StructValue(fields)) => from_struct(fields),
        Some(Kind::ListValue(list)) => {
            Value::List(list.values.into_iter().map(from_value).collect())
        }
    }
}
