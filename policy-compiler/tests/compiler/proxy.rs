//! A stand-in for the filter and its store: the real `Matcher`, and counters that never expire.

use std::collections::HashMap;
use std::net::SocketAddr;

use serde_json::json;
use tokenweir_expr::Value;
use tokenweir_ledger::{Admit, Check, Counter, RequestId};
use tokenweir_meter::{Reading, Source, Usage};
use tokenweir_plan::{Headers, Matcher, Needs, Origin, Request, Selection, Sizing};

use crate::run::plan;

/// What `until_refused` gives for calls that nothing refuses.
pub const UNLIMITED: usize = 200;

pub struct Proxy {
    matcher: Matcher,
    spent: HashMap<(String, String), u64>,
}

/// A request, and what Envoy and the upstream make of it.
#[derive(Clone)]
pub struct Call {
    model: Option<String>,
    headers: Headers,
    route: String,
    cluster: String,
    virtual_host: String,
    client: SocketAddr,
    port: u16,
    metadata: Value,
    usage: Usage,
}

/// A call to the cluster `my-backend` that uses 100 tokens.
pub fn call(model: &str) -> Call {
    let call = Call {
        model: Some(model.into()),
        headers: Headers::default(),
        route: "unrelated".into(),
        cluster: "my-backend".into(),
        virtual_host: "all".into(),
        client: "192.0.2.1:50000".parse().unwrap(),
        port: 80,
        metadata: Value::from_json(&json!({})),
        usage: Usage::default(),
    };
    call.header(":method", "POST")
        .header(":path", "/v1/chat/completions")
        .header(":authority", "llm.example.com")
        .using(60, 40)
}

impl Call {
    pub fn header(mut self, name: &str, value: &str) -> Self {
        let others = self
            .headers
            .iter()
            .filter(|(known, _)| *known != name.as_bytes());
        self.headers = others
            .chain([(name.as_bytes(), value.as_bytes())])
            .collect();
        self
    }

    pub fn without_model(self) -> Self {
        Self {
            model: None,
            ..self
        }
    }

    pub fn tenant(self, tenant: &str) -> Self {
        self.header("x-tenant-id", tenant)
    }

    pub fn route(self, route: &str) -> Self {
        Self {
            route: route.into(),
            ..self
        }
    }

    /// The cluster, or Envoy AI Gateway's name for the backend that serves.
    pub fn cluster(self, cluster: &str) -> Self {
        Self {
            cluster: cluster.into(),
            ..self
        }
    }

    pub fn listener(self, virtual_host: &str, port: u16) -> Self {
        Self {
            virtual_host: virtual_host.into(),
            port,
            ..self
        }
    }

    pub fn client(self, address: &str) -> Self {
        Self {
            client: SocketAddr::new(address.parse().unwrap(), 50000),
            ..self
        }
    }

    pub fn metadata(self, metadata: serde_json::Value) -> Self {
        Self {
            metadata: Value::from_json(&metadata),
            ..self
        }
    }

    pub fn identity(self, identity: serde_json::Value) -> Self {
        self.metadata(json!({"envoy.filters.http.ext_authz": {"identity": identity}}))
    }

    pub fn using(self, input_tokens: u64, output_tokens: u64) -> Self {
        Self {
            usage: Usage {
                input_tokens,
                output_tokens,
                total_tokens: input_tokens + output_tokens,
                ..Usage::default()
            },
            ..self
        }
    }

    pub fn cached(mut self, tokens: u64) -> Self {
        self.usage.cached_input_tokens = tokens;
        self
    }

    pub fn usage(self, usage: Usage) -> Self {
        Self { usage, ..self }
    }

    fn request(&self) -> Request<'_> {
        Request {
            headers: &self.headers,
            origin: self,
            model: self.model.as_deref(),
            body: &[],
            time: 0,
        }
    }
}

impl Proxy {
    #[track_caller]
    pub fn new(yaml: &str) -> Self {
        Self::with_flags(yaml, &[])
    }

    #[track_caller]
    pub fn with_flags(yaml: &str, flags: &[&str]) -> Self {
        Self {
            matcher: Matcher::new(plan(yaml, flags)).unwrap(),
            spent: HashMap::new(),
        }
    }

    /// Takes a new plan, and keeps the counters.
    pub fn reload(&mut self, yaml: &str) {
        self.matcher = Self::new(yaml).matcher;
    }

    /// Whether the call is admitted. If so, it is charged.
    pub fn send(&mut self, call: &Call) -> bool {
        let admit = self.admit(call);
        let has_room = |check: usize| {
            self.spent
                .get(&key(&admit.checks[check].counter))
                .copied()
                .unwrap_or(0)
                < admit.checks[check].ceiling
        };
        let is_admitted = admit.rule.is_met(&has_room);
        if is_admitted {
            for (check, cost) in admit.checks.iter().zip(self.costs(call)) {
                *self.spent.entry(key(&check.counter)).or_default() += cost;
            }
        }
        is_admitted
    }

    /// How many such calls are admitted before one is refused.
    pub fn until_refused(&mut self, call: &Call) -> usize {
        (0..UNLIMITED).take_while(|_| self.send(call)).count()
    }

    /// The names of the limits that apply.
    pub fn names(&self, call: &Call) -> Vec<String> {
        self.admit(call)
            .checks
            .iter()
            .map(|check| check.counter.limit.name.clone())
            .collect()
    }

    /// The ceilings of the limits that apply.
    pub fn ceilings(&self, call: &Call) -> Vec<u64> {
        self.admit(call)
            .checks
            .iter()
            .map(|check| check.ceiling)
            .collect()
    }

    /// What the call costs under each limit that applies.
    pub fn costs(&self, call: &Call) -> Vec<u64> {
        let selection = self.select(call);
        let serving = self.matcher.serving(
            &selection,
            call.model.as_deref(),
            [call.cluster.clone()].into_iter(),
        );
        let reading = Reading::new(call.usage, Source::Reported);
        let price = |applied| {
            self.matcher
                .price(&selection, applied, &serving, &reading, call)
                .cost
        };
        selection
            .applied
            .iter()
            .zip(self.admit(call).checks)
            .map(|(applied, check)| price(applied) + check.charge)
            .collect()
    }

    /// What the store is asked, for a call whose usage is what was expected.
    pub fn admit(&self, call: &Call) -> Admit {
        let sizing = Sizing {
            input_tokens: call.usage.input_tokens,
            output_tokens: call.usage.output_tokens,
        };
        self.matcher
            .admission(
                &self.select(call),
                &call.request(),
                Some(sizing),
                RequestId(0),
            )
            .admit
    }

    /// What is known at the headers.
    pub fn needs(&self, call: &Call) -> Needs {
        self.matcher.needs(&call.clone().without_model().request())
    }

    /// The limit, tenant and ceiling of each counter in the caller's balance.
    pub fn balance(&self, call: &Call) -> Vec<String> {
        let checks = self.matcher.balance(&call.request()).admit.checks;
        let line = |check: &Check| {
            format!(
                "{} {} {}",
                check.counter.limit.name, check.counter.tenant, check.ceiling
            )
        };
        checks.iter().map(line).collect()
    }

    pub fn select(&self, call: &Call) -> Selection {
        self.matcher.select(
            &call.request(),
            call.headers
                .text(":method")
                .is_some_and(|method| method != "GET"),
        )
    }
}

fn key(counter: &Counter) -> (String, String) {
    (counter.limit.id.clone(), counter.tenant.as_str().into())
}

impl Origin for Call {
    fn route_name(&self) -> Option<&str> {
        Some(&self.route)
    }

    fn cluster_name(&self) -> Option<&str> {
        Some(&self.cluster)
    }

    fn virtual_host_name(&self) -> Option<&str> {
        Some(&self.virtual_host)
    }

    fn source(&self) -> Option<SocketAddr> {
        Some(self.client)
    }

    fn destination(&self) -> Option<SocketAddr> {
        Some(SocketAddr::from(([127, 0, 0, 1], self.port)))
    }

    fn protocol(&self) -> Option<&str> {
        None
    }

    fn metadata(&self) -> Option<&Value> {
        Some(&self.metadata)
    }

    fn filter_state(&self, _: &str) -> Option<Value> {
        None
    }
}
