//! Envoy's routes, as YAML.

use tokenweir_plan::{MODEL_HEADER, Source, Test};

use super::Args;
use super::demand::Demand;
use super::models::EnvoyRoute;
use super::table::{Destination, Entry};
use crate::emit::EmitError;
use crate::emit::address::Url;
use crate::emit::yaml::{Yaml, map};

const NOT_FOUND: &str = r#"{"error":{"message":"No route of this gateway matches the request's host, path, headers and model.","type":"invalid_request_error","code":"route_not_found"}}"#;

/// The routes of a virtual host. `paths_matter` says that limits or routes depend on the path:
/// no two paths may then lead to one path of a server, or the second would be a way round them.
pub fn write(routes: &[EnvoyRoute], args: &Args, paths_matter: bool) -> Result<Yaml, EmitError> {
    let mut written = Vec::new();
    for route in routes {
        let entry = &route.entry;
        let url = base(entry)?;
        let no_model = route
            .without_model
            .then(|| map! { "name": MODEL_HEADER, "present_match": false });
        if paths_matter && url.has_version() && !url.path.starts_with("/v1/") && url.path != "/v1" {
            let alias = format!("{}{}(?:[/?].*)?", literal(&entry.mount), literal(&url.path));
            let header = map! { "name": ":path", "string_match": map! { "safe_regex": map! { "regex": alias } } };
            written.push(not_found(matcher(
                &entry.demand,
                no_model.clone().into_iter().chain([header]),
            )));
        }
        let (action, headers) = match entry.destinations.as_slice() {
            [only] => (
                map! { "cluster": &only.cluster, "host_rewrite_literal": only.url.authority() },
                api_key(only, args),
            ),
            several => {
                let share = |to: &Destination| {
                    map! { "name": &to.cluster, "weight": to.weight, "host_rewrite_literal": to.url.authority() }.and(api_key(to, args))
                };
                (
                    map! { "weighted_clusters": map! { "clusters": Yaml::unless_empty(several.iter().map(share)) } },
                    map! {},
                )
            }
        };
        // Envoy's default of 15 seconds is for the whole response.
        let action = action.and(
            map! { "timeout": "0s", "regex_rewrite": rewrite(&entry.mount, url, paths_matter) },
        );
        written.push(map! { "name": &entry.name, "match": matcher(&entry.demand, no_model), "route": action }.and(headers));
    }
    if !routes
        .iter()
        .any(|route| route.entry.demand == Demand::default() && !route.without_model)
    {
        written.push(not_found(map! { "prefix": "/" }));
    }
    Ok(Yaml::List(written))
}

fn not_found(matcher: Yaml) -> Yaml {
    map! {
        "name": "tokenweir-not-found",
        "match": matcher,
        "direct_response": map! { "status": 404, "body": map! { "inline_string": NOT_FOUND } },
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

fn api_key(to: &Destination, args: &Args) -> Yaml {
    let variable = args
        .api_key_env
        .as_ref()
        .filter(|_| to.url == args.upstream);
    map! { "request_headers_to_add": variable.map(|name| [set_header("authorization", &format!("Bearer %ENVIRONMENT({name})%"))]) }
}

fn set_header(name: &str, value: &str) -> Yaml {
    map! { "header": map! { "key": name, "value": value }, "append_action": "OVERWRITE_IF_EXISTS_OR_ADD" }
}

fn matcher(demand: &Demand, also: impl IntoIterator<Item = Yaml>) -> Yaml {
    let mut path = map! { "prefix": "/" };
    let (mut headers, mut query) = (Vec::new(), Vec::new());
    for (source, test) in &demand.0 {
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
    path.and(map! { "headers": Yaml::unless_empty(headers.into_iter().chain(also)), "query_parameters": Yaml::unless_empty(query) })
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
