//! Small plans and described requests.

use std::net::SocketAddr;

use serde_json::{Value as Json, json};
use tokenweir_expr::Value;
use tokenweir_plan::{Headers, Matcher, Origin, Plan, Request, Selection};

#[derive(Default)]
pub struct Described {
    pub headers: Headers,
    pub model: Option<&'static str>,
    pub route: &'static str,
    pub cluster: &'static str,
    pub virtual_host: &'static str,
    pub source: &'static str,
    pub destination: &'static str,
    pub metadata: Option<Value>,
}

pub fn limit(name: &str, changes: Json) -> Json {
    let mut limit = json!({
        "policy": "Test/default/test", "name": name, "id": format!("{name:0<16}"), "ceiling": 100,
        "window": {"fixed": {"seconds": 60}}, "response_cost": {"tokens": "total"},
    });
    limit
        .as_object_mut()
        .unwrap()
        .extend(changes.as_object().unwrap().clone());
    limit
}

pub fn load(plan: &Json) -> Result<Matcher, String> {
    Plan::from_json(plan.to_string().as_bytes())
        .and_then(Matcher::new)
        .map_err(|error| error.to_string())
}

pub fn bound(limits: &[Json], bindings: Json) -> Matcher {
    load(&json!({"version": 1, "limits": limits, "layers": [{"bindings": bindings}]})).unwrap()
}

pub fn everywhere(limits: &[Json]) -> Matcher {
    bound(
        limits,
        json!([{"limits": (0..limits.len()).collect::<Vec<_>>()}]),
    )
}

impl Described {
    pub fn with(headers: &[(&str, &str)]) -> Self {
        let headers = headers.iter().copied().collect();
        Self {
            headers,
            ..Self::default()
        }
    }

    pub fn request(&self) -> Request<'_> {
        Request {
            headers: &self.headers,
            origin: self,
            model: self.model,
            body: &[],
            time: 0,
        }
    }

    pub fn select(&self, matcher: &Matcher) -> Selection {
        matcher.select(&self.request(), true)
    }

    /// The names of the limits that apply.
    pub fn limits(&self, matcher: &Matcher) -> Vec<String> {
        self.select(matcher)
            .applied
            .iter()
            .map(|applied| applied.counter.limit.name.clone())
            .collect()
    }
}

impl Origin for Described {
    fn route_name(&self) -> Option<&str> {
        Some(self.route)
    }

    fn cluster_name(&self) -> Option<&str> {
        Some(self.cluster)
    }

    fn virtual_host_name(&self) -> Option<&str> {
        Some(self.virtual_host)
    }

    fn source(&self) -> Option<SocketAddr> {
        self.source.parse().ok()
    }

    fn destination(&self) -> Option<SocketAddr> {
        self.destination.parse().ok()
    }

    fn protocol(&self) -> Option<&str> {
        None
    }

    fn metadata(&self) -> Option<&Value> {
        self.metadata.as_ref()
    }

    fn filter_state(&self, _key: &str) -> Option<Value> {
        None
    }
}
