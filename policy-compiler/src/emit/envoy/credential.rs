//! The key that a backend is sent. Envoy reads it from its own environment, so no config has it.

use std::str::FromStr;

use crate::emit::yaml::{Yaml, map};

/// The headers in which the official SDKs send their keys.
pub const KEY_HEADERS: [&str; 4] = ["authorization", "x-api-key", "x-goog-api-key", "api-key"];

/// Where a backend's key comes from, and the header that it goes in.
#[derive(Clone, Debug, PartialEq)]
pub struct Credential {
    /// The environment variable.
    pub variable: String,
    /// Without one, the key is a bearer token.
    pub header: Option<String>,
    /// A regular expression for the paths on which it is a bearer token all the same.
    pub bearer_paths: Option<&'static str>,
    /// Whether the client's other key headers are sent on beside it.
    pub keeps_others: bool,
}

impl Credential {
    /// The key in this variable, as a bearer token.
    pub fn bearer(variable: &str) -> Self {
        Self {
            variable: variable.into(),
            header: None,
            bearer_paths: None,
            keeps_others: false,
        }
    }

    /// The fields of a route or weighted cluster that send it.
    pub fn headers(&self) -> Yaml {
        let key = format!("%ENVIRONMENT({})%", self.variable);
        let (name, value) = match &self.header {
            Some(name) => (name.as_str(), key),
            None => ("authorization", format!("Bearer {key}")),
        };
        // SDKs insist on sending some key, and Google refuses a request that has two.
        let others = KEY_HEADERS
            .into_iter()
            .filter(|other| *other != name && !self.keeps_others);
        map! {
            "request_headers_to_add": [set_header(name, &value)],
            "request_headers_to_remove": Yaml::unless_empty(others.map(Yaml::from)),
        }
    }
}

impl FromStr for Credential {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (variable, header) = match text.split_once(':') {
            Some((variable, header)) => (variable, Some(header.to_ascii_lowercase())),
            None => (text, None),
        };
        let is_allowed = |byte: u8| matches!(byte, b'A'..=b'Z' | b'0'..=b'9' | b'_');
        if variable.is_empty() || !variable.bytes().all(is_allowed) {
            return Err("give the variable's name, such as OPENAI_API_KEY, and not the key".into());
        }
        if let Some(name) = header.as_ref().filter(|name| !can_be_set(name)) {
            return Err(format!("a key cannot be put in a header called {name:?}"));
        }
        Ok(Self {
            header,
            ..Self::bearer(variable)
        })
    }
}

/// Whether this is the name of a header that Envoy lets a config set.
pub fn can_be_set(name: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
    !name.is_empty() && name != "host" && name.bytes().all(is_allowed)
}

/// A header to add, in place of any of that name.
pub fn set_header(name: &str, value: &str) -> Yaml {
    map! {
        "header": map! { "key": name, "value": value },
        "append_action": "OVERWRITE_IF_EXISTS_OR_ADD",
    }
}

/// A variable of this process, without the white space around it. An empty one is not set.
pub fn environment(variable: &str) -> Option<String> {
    let value = std::env::var(variable).ok()?.trim().to_owned();
    (!value.is_empty()).then_some(value)
}
