//! Envoy's routes, as YAML.

use tokenweir_plan::{MODEL_HEADER, Source, Test};

use super::credential::{Credential, set_header};
use super::models::EnvoyRoute;
use super::requirements::Requirements;
use super::route::{BALANCE_ROUTE, Destination, Entry};
use crate::emit::EmitError;
use crate::emit::address::Url;
use crate::emit::yaml::{Yaml, map};

const NOT_FOUND_ROUTE: &str = "tokenweir-not-found";
const NOT_FOUND: &str = r#"{"error":{"message":"No route of this gateway matches the request's host, path, headers and model.","type":"invalid_request_error","code":"route_not_found"}}"#;

const ESCAPED_SLASH: &str = r#"{"error":{"message":"This gateway has limits that depend on the path, so a path cannot have %2F or %5C in it.","type":"invalid_request_error","code":"escaped_slash"}}"#;

/// The routes of a virtual host. `paths_matter` says that limits or routes depend on the path:
/// no two paths may then lead to one path of a server, or the second would be a way round them.
pub fn write(
    routes: &[EnvoyRoute],
    paths_matter: bool,
    has_cors: bool,
) -> Result<Vec<Yaml>, EmitError> {
    let mut written = Vec::new();
    for route in routes {
        let entry = &route.entry;
        let url = base(entry)?;
        let matching = |path: Option<&str>| {
            let no_model = map! { "name": MODEL_HEADER, "present_match": false };
            let no_model = route.without_model.then_some(no_model);
            matcher(
                &entry.requirements,
                no_model.into_iter().chain(path.map(path_matches)),
            )
        };
        if paths_matter && url.has_version() && !url.path.starts_with("/v1/") && url.path != "/v1" {
            let alias = format!("{}{}(?:[/?].*)?", literal(&entry.mount), literal(&url.path));
            written.push(not_found(NOT_FOUND_ROUTE, matching(Some(&alias)), has_cors));
        }
        // Envoy's default of 15 seconds is for the whole response.
        let common =
            map! { "timeout": "0s", "regex_rewrite": rewrite(&entry.mount, url, paths_matter) };
        let mut forward = |path: Option<&str>, destinations: &[Destination]| {
            let (action, headers) = action(destinations);
            let route = map! {
                "name": &entry.name,
                "match": matching(path),
                "route": action.and(common.clone()),
            };
            written.push(route.and(headers));
        };
        let mut keys = entry.destinations.iter().filter_map(|to| to.key.as_ref());
        if let Some(paths) = keys.find_map(|key| key.bearer_paths) {
            forward(
                Some(paths),
                &Vec::from_iter(entry.destinations.iter().map(on_bearer_paths)),
            );
        }
        forward(None, &entry.destinations);
    }
    let takes_all = |route: &EnvoyRoute| {
        route.entry.requirements == Requirements::default() && !route.without_model
    };
    // Filters run before a direct response too, so the module still answers for the balance.
    if !routes.iter().any(takes_all) {
        written.push(not_found(NOT_FOUND_ROUTE, map! { "prefix": "/" }, has_cors));
    }
    Ok(written)
}

/// The route of a request for the balance, which the module answers before the route would.
pub fn balance(has_cors: bool) -> Yaml {
    let matcher = map! { "path_separated_prefix": "/tokenweir/balance" };
    not_found(BALANCE_ROUTE, matcher, has_cors)
}

/// The route that refuses `%2F` and `%5C`, which some servers take for a slash.
pub fn refuse_escaped_slashes() -> Yaml {
    let escaped = path_matches("[^?]*%(?:2[fF]|5[cC]).*");
    let matcher = map! { "prefix": "/", "headers": [escaped] };
    answer("tokenweir-escaped-slash", matcher, 400, ESCAPED_SLASH)
}

/// The fields of a route's action, and those of the route itself.
fn action(destinations: &[Destination]) -> (Yaml, Yaml) {
    let key = |to: &Destination| to.key.as_ref().map_or(map! {}, Credential::headers);
    if let [only] = destinations {
        let action =
            map! { "cluster": &only.cluster, "host_rewrite_literal": only.url.authority() };
        return (action, key(only));
    }
    let share = |to: &Destination| {
        let host = to.url.authority();
        map! { "name": &to.cluster, "weight": to.weight, "host_rewrite_literal": host }.and(key(to))
    };
    let clusters = Yaml::List(destinations.iter().map(share).collect());
    (
        map! { "weighted_clusters": map! { "clusters": clusters } },
        map! {},
    )
}

fn on_bearer_paths(to: &Destination) -> Destination {
    let key = match &to.key {
        Some(key) if key.bearer_paths.is_some() => Some(Credential::bearer(&key.variable)),
        other => other.clone(),
    };
    Destination { key, ..to.clone() }
}

fn path_matches(pattern: &str) -> Yaml {
    map! { "name": ":path", "string_match": map! { "safe_regex": map! { "regex": pattern } } }
}

/// The mapper of local replies that gives a 404 its body under CORS.
pub fn nowhere_reply() -> Yaml {
    let body = map! { "inline_string": NOT_FOUND };
    map! {
        "filter": map! { "response_flag_filter": map! { "flags": ["NC"] } },
        "body_format_override": map! {
            "text_format_source": body,
            "content_type": "application/json",
        },
    }
}

/// A route that gives 404. Envoy's CORS filter passes over direct responses, so under CORS it
/// leads to a cluster that does not exist.
fn not_found(name: &str, matcher: Yaml, has_cors: bool) -> Yaml {
    if !has_cors {
        return answer(name, matcher, 404, NOT_FOUND);
    }
    let action =
        map! { "cluster": NOT_FOUND_ROUTE, "cluster_not_found_response_code": "NOT_FOUND" };
    map! { "name": name, "match": matcher, "route": action }
}

fn answer(name: &str, matcher: Yaml, status: u16, json: &str) -> Yaml {
    map! {
        "name": name,
        "match": matcher,
        "direct_response": map! { "status": status, "body": map! { "inline_string": json } },
        "response_headers_to_add": [set_header("content-type", "application/json")],
    }
}

/// The URL whose path the route's requests get. Envoy rewrites paths by route, not by cluster.
fn base(entry: &Entry) -> Result<&Url, EmitError> {
    let first = &entry.destinations[0];
    match entry
        .destinations
        .iter()
        .find(|other| other.url.path != first.url.path)
    {
        None => Ok(&first.url),
        Some(other) => Err(EmitError::usage(
            format!(
                "the backends {:?} and {:?} share a rule, but their URLs have different paths",
                first.cluster, other.cluster
            ),
            "give them the same path, or a rule each",
        )),
    }
}

fn rewrite(mount: &str, url: &Url, paths_matter: bool) -> Option<Yaml> {
    let (mount, base) = (literal(mount), &url.path);
    let (pattern, substitution) = match (url.has_version(), paths_matter) {
        _ if mount.is_empty() && (base.is_empty() || (base == "/v1" && paths_matter)) => {
            return None;
        }
        _ if base.is_empty() => (format!("^{mount}/?(.*)$"), r"/\1".to_owned()),
        (false, true) => (format!("^{mount}(/.*)?$"), format!(r"{base}\1")),
        (false, false) => (
            format!("^{mount}(?:{})?(/.*)?$", literal(base)),
            format!(r"{base}\1"),
        ),
        (true, true) => (format!("^{mount}/v1(/.*)?$"), format!(r"{base}\1")),
        (true, false) if base == "/v1" => {
            (format!("^{mount}(?:/v1)?(/.*)?$"), format!(r"{base}\1"))
        }
        (true, false) => (
            format!("^{mount}(?:{}|/v1)?(/.*)?$", literal(base)),
            format!(r"{base}\1"),
        ),
    };
    Some(map! { "pattern": map! { "regex": pattern }, "substitution": substitution })
}

fn matcher(requirements: &Requirements, also: impl IntoIterator<Item = Yaml>) -> Yaml {
    let mut path = map! { "prefix": "/" };
    let (mut headers, mut query) = (Vec::new(), Vec::new());
    for (source, test) in &requirements.0 {
        let named = |name: &str| map! { "name": name, "string_match": string_match(test) };
        match (source, test) {
            (Source::Path, Test::PathPrefix(prefix)) => {
                path = map! { "path_separated_prefix": prefix }
            }
            (Source::Path, Test::Exact(exact)) => path = map! { "path": exact },
            (Source::Path, _) => path = string_match(test),
            (Source::Query(name), _) => query.push(named(name)),
            (Source::Header(name), _) => {
                headers.push(named(if name == "host" { ":authority" } else { name }))
            }
            (Source::Host, _) => headers.push(named(":authority")),
            (Source::Method, _) => headers.push(named(":method")),
            (Source::Model, _) => headers.push(named(MODEL_HEADER)),
            (Source::ClientAddress | Source::Route, _) => {
                unreachable!("no route's match has these")
            }
        }
    }
    path.and(map! {
        "headers": Yaml::unless_empty(headers.into_iter().chain(also)),
        "query_parameters": Yaml::unless_empty(query),
    })
}

fn string_match(test: &Test) -> Yaml {
    let regex = |pattern: &str| map! { "safe_regex": map! { "regex": pattern } };
    match test {
        Test::Exact(text) => map! { "exact": text },
        Test::PathPrefix(prefix) => map! { "prefix": prefix },
        Test::Regex(pattern) => regex(pattern.as_str()),
        Test::Present => regex(".+"),
        Test::Hostname(name) => match name.strip_prefix('*') {
            Some(suffix) => map! { "suffix": suffix, "ignore_case": true },
            None => map! { "exact": name, "ignore_case": true },
        },
    }
}

/// A regular expression that matches exactly this path.
fn literal(path: &str) -> String {
    path.chars()
        .flat_map(|character| {
            ".$()*+"
                .contains(character)
                .then_some('\\')
                .into_iter()
                .chain([character])
        })
        .collect()
}
