//! Envoy's JWT filter, so that the identity which limits are keyed on can be trusted.

use super::credential::can_be_set;
use crate::emit::address::Url;
use crate::emit::cluster;
use crate::emit::yaml::{Yaml, map, typed};
use crate::emit::{EmitError, pair};
use tokenweir_plan::{Identity, MODEL_HEADER, Settings};

const CLUSTER: &str = "tokenweir-jwks";

/// How bearer tokens are verified.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Authentication")]
pub struct JwtArgs {
    /// Demand a JWT signed by one of these keys: a JWKS file on Envoy's machine, or its URL
    #[arg(long, value_name = "FILE|URL", value_parser = keys, requires = "jwt_issuer")]
    jwks: Option<Keys>,
    /// The issuer that a token must name
    #[arg(long, value_name = "ISSUER", requires = "jwks", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    jwt_issuer: Option<String>,
    /// An audience that a token must name; may be repeated, and one is enough
    #[arg(long, value_name = "AUDIENCE", requires = "jwks")]
    jwt_audience: Vec<String>,
    /// Copy a claim into a header, in place of the client's copy; may be repeated
    #[arg(long, value_name = "CLAIM=HEADER", value_parser = claim, requires = "jwks")]
    jwt_claim: Vec<(String, String)>,
}

#[derive(Clone, Debug)]
enum Keys {
    File(String),
    Remote { uri: String, url: Url },
}

impl JwtArgs {
    /// The headers that only the token may set.
    pub(super) fn headers(&self) -> impl Iterator<Item = &str> {
        self.jwt_claim.iter().map(|(_, header)| header.as_str())
    }

    /// The HTTP filter. It leaves the payload where the plan looks for `auth.identity`.
    pub(super) fn filter(&self, settings: &Settings) -> Option<Yaml> {
        let keys = match self.jwks.as_ref()? {
            Keys::File(path) => map! { "local_jwks": map! { "filename": path } },
            Keys::Remote { uri, .. } => map! {
                "remote_jwks": map! {
                    "http_uri": map! { "uri": uri, "cluster": CLUSTER, "timeout": "5s" },
                    "async_fetch": map! {},
                },
            },
        };
        let payload = settings
            .identity
            .iter()
            .find_map(|identity| match identity {
                Identity::Jwt { provider } => provider.as_deref(),
                _ => None,
            });
        let claims = self
            .jwt_claim
            .iter()
            .map(|(claim, header)| map! { "claim_name": claim, "header_name": header });
        let provider = map! {
            "issuer": self.jwt_issuer.as_ref(),
            "audiences": Yaml::unless_empty(self.jwt_audience.iter().map(Yaml::from)),
            // By default a token is also taken from the query, which would carry it to the upstream.
            "from_headers": [map! { "name": "authorization", "value_prefix": "Bearer " }],
            "payload_in_metadata": payload.unwrap_or("claims"),
            "claim_to_headers": Yaml::unless_empty(claims),
            "clear_route_cache": true,
            "jwt_cache_config": map! {},
        };
        let config = map! {
            "providers": map! { "tokenweir": provider.and(keys) },
            "rules": [map! {
                "match": map! { "prefix": "/" },
                "requires": map! { "provider_name": "tokenweir" },
            }],
        };
        Some(map! {
            "name": "envoy.filters.http.jwt_authn",
            "typed_config": typed("extensions.filters.http.jwt_authn.v3.JwtAuthentication", config),
        })
    }

    /// The cluster that the keys are fetched from, and its name.
    pub(super) fn cluster(
        &self,
        ca: Option<&str>,
    ) -> Result<Option<(&'static str, Yaml)>, EmitError> {
        match &self.jwks {
            Some(Keys::Remote { url, .. }) => {
                Ok(Some((CLUSTER, cluster::for_url(CLUSTER, url, ca)?)))
            }
            _ => Ok(None),
        }
    }

    /// Whether tokens are verified.
    pub(super) fn is_on(&self) -> bool {
        self.jwks.is_some()
    }
}

fn keys(text: &str) -> Result<Keys, String> {
    if !text.contains("://") {
        return Ok(Keys::File(text.to_owned()));
    }
    let without_query = text.split_once('?').map_or(text, |(url, _)| url);
    Ok(Keys::Remote {
        uri: text.to_owned(),
        url: without_query.parse()?,
    })
}

fn claim(text: &str) -> Result<(String, String), String> {
    let (claim, header) = pair(text, "CLAIM=HEADER, as in sub=x-user-id")?;
    let header = header.to_ascii_lowercase();
    if !can_be_set(&header) || ["authorization", MODEL_HEADER].contains(&header.as_str()) {
        return Err(format!(
            "a claim cannot be put in a header called {header:?}"
        ));
    }
    Ok((claim, header))
}
