//! Set-ups that Envoy would run, and that are almost never meant.

use std::collections::BTreeSet;

use tokenweir_expr::Input;
use tokenweir_plan::{Condition, KeyPart, Limit, Plan, Source};

use super::args::GatewayArgs;
use super::credential::{KEY_HEADERS, environment};
use super::keys::{TeamKey, TeamKeys};
use super::layout::Layout;
use super::unenforced::{inputs, leaves};

/// Headers that Envoy sets, or that every client sends without being told to.
const ALWAYS_SET: [&str; 7] = [
    "accept",
    "content-length",
    "content-type",
    "host",
    "user-agent",
    "x-forwarded-for",
    "x-forwarded-proto",
];

/// A likely mistake. `policy-compiler envoy` only notes it, as Envoy may run elsewhere.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mistake {
    /// What would happen, and the fix.
    pub message: String,
    /// Whether `tokenweir run` refuses to start.
    pub is_grave: bool,
}

/// Every likely mistake, judged by this process's environment.
pub fn find(plan: &Plan, layout: &Layout, args: &GatewayArgs, keys: &TeamKeys) -> Vec<Mistake> {
    let variables = layout.key_variables();
    let mut grave = Vec::from_iter(variables.iter().filter_map(|name| unusable(name)));
    let is_public = !args.listen.ip().to_canonical().is_loopback();
    if is_public && !variables.is_empty() && !keys.are_required() && !args.jwt.is_on() {
        grave.push(format!(
            "whoever reaches --listen {} can spend the key in {} without authentication; make \
             keys with `tokenweir key add`, pass --jwks, or listen on loopback",
            args.listen,
            Vec::from_iter(variables).join(" and ")
        ));
    }
    let mistake = |is_grave| move |message| Mistake { message, is_grave };
    let headers = unset_headers(plan, args, keys).into_iter();
    let grave = grave.into_iter().map(mistake(true));
    grave.chain(headers.map(mistake(false))).collect()
}

fn unusable(variable: &str) -> Option<String> {
    match environment(variable) {
        None => Some(format!(
            "{variable} is not set, so the provider would get no key; export it where Envoy runs"
        )),
        Some(key) if key.contains(char::is_control) => Some(format!(
            "{variable} has a line break or another control character in it, which no header can carry; set it to the key alone"
        )),
        Some(key) if TeamKey::id_in(&key).is_some() => Some(format!(
            "{variable} is a team key, which is for clients and must not reach a provider; set it to the provider's own key"
        )),
        Some(_) => None,
    }
}

fn unset_headers(plan: &Plan, args: &GatewayArgs, keys: &TeamKeys) -> BTreeSet<String> {
    let labels = keys.headers();
    let is_set = |name: &str| {
        ALWAYS_SET.contains(&name)
            || name.starts_with(':')
            || labels.contains(name)
            || args.jwt.headers().any(|own| own == name)
    };
    let mut messages = BTreeSet::new();
    for limit in &plan.limits {
        let policy = &limit.policy;
        for name in headers_read(limit).filter(|name| !is_set(name)) {
            if !KEY_HEADERS.contains(&name) {
                let by_key = match name.strip_prefix("x-") {
                    Some(label) => format!("keys (`tokenweir key add {label}=NAME`) or "),
                    None => String::new(),
                };
                messages.insert(format!(
                    "{policy} reads the header {name}, which nothing in this gateway sets, so \
                     each client chooses its own value; set it with {by_key}--jwt-claim \
                     CLAIM={name}"
                ));
            } else if keys.are_required() || (args.jwt.is_on() && name == "authorization") {
                messages.insert(format!(
                    "{policy} reads the header {name}, which authentication removes, so every \
                     request is anonymous; read a key's label or a claim instead"
                ));
            }
        }
    }
    messages
}

fn headers_read(limit: &Limit) -> impl Iterator<Item = &str> {
    let tested = leaves(&limit.when)
        .into_iter()
        .filter_map(|condition| match condition {
            Condition::Text(Source::Header(name), _) => Some(name),
            _ => None,
        });
    let keyed = limit.key.iter().filter_map(|part| match part {
        KeyPart::Text(Source::Header(name)) => Some(name),
        _ => None,
    });
    let computed = inputs(limit).filter_map(|input| match input {
        Input::Header(name) => Some(name),
        _ => None,
    });
    tested.chain(keyed).chain(computed).map(String::as_str)
}
