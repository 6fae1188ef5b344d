//! The filters that demand a team key. They stand before the module, so its failure opens nothing.
//!
//! Envoy's `api_key_auth` filter decides, and names the key's owner in one header. A script before
//! it finds the key and takes it out of the request, and one after it sets the labels' headers.

use super::credential::set_header;
use super::keys::{TeamKey, TeamKeys};
use crate::emit::yaml::{Yaml, map, typed};

/// The headers in which these filters pass things on. A client's own copies must be removed.
pub const PRIVATE_HEADERS: [&str; 2] = ["x-tokenweir-key", "x-tokenweir-labels"];

const REFUSAL: &str =
    "The API key is missing, wrong or revoked. Use the key that you were given for this gateway.";

/// The scripts, around the filter that `check` configures.
pub fn around(check: Yaml) -> [Yaml; 3] {
    let script = |name: &str, source: &str| {
        let code =
            map! { "default_source_code": map! { "inline_string": Yaml::Json(source.into()) } };
        map! { "name": name, "typed_config": typed("extensions.filters.http.lua.v3.Lua", code) }
    };
    [
        script("tokenweir.find_key", include_str!("find_key.lua")),
        check,
        script("tokenweir.set_labels", include_str!("set_labels.lua")),
    ]
}

/// The type of [`check`]'s config.
pub const CHECK_TYPE: &str = "extensions.filters.http.api_key_auth.v3.ApiKeyAuth";

/// The config of the filter that decides. With no key left, it refuses every request.
pub fn check(keys: &TeamKeys) -> Yaml {
    let headers = keys.headers();
    // The id, then every header that any key sets, each after a tab and with this key's value.
    let owner = |key: &TeamKey| {
        let field = |header: &String| {
            let label = header.strip_prefix("x-").unwrap_or(header);
            let value = key.labels.get(label).map_or("", String::as_str);
            format!("\t{header}={value}")
        };
        key.id.clone() + &headers.iter().map(field).collect::<String>()
    };
    let credential = |key: &TeamKey| Some(map! { "key": key.key.as_ref()?, "client": owner(key) });
    let [key_header, labels_header] = PRIVATE_HEADERS;
    let config = map! {
        "credentials": Yaml::unless_empty(keys.keys.iter().filter_map(credential)),
        "key_sources": [map! { "header": key_header }],
        "forwarding": map! { "header": labels_header, "hide_credentials": true },
    };
    typed(CHECK_TYPE, config)
}

/// The mapper of local replies that makes Envoy's own 401s errors which the SDKs can read.
/// A JWT can be at fault in several ways, so with `has_jwt` Envoy's own words are kept.
pub fn json_refusals(has_jwt: bool) -> Yaml {
    let status = map! { "default_value": 401, "runtime_key": "tokenweir.unauthorized_status" };
    let error = map! {
        "message": if has_jwt { "%LOCAL_REPLY_BODY%" } else { REFUSAL },
        "type": "authentication_error",
        "code": "invalid_api_key",
    };
    let comparison = map! { "op": "EQ", "value": status };
    map! {
        "filter": map! { "status_code_filter": map! { "comparison": comparison } },
        "headers_to_add": (!has_jwt).then(|| [set_header("www-authenticate", "Bearer")]),
        "body_format_override": map! { "json_format": map! { "type": "error", "error": error } },
    }
}
