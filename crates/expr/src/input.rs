//! What a program reads from the request and its usage.

use crate::Value;

/// One thing that a program reads. The caller fetches only those in [`crate::Program::inputs`].
///
/// Token counts are `Uint`, sizes and ports `Int` or `Uint`, and the rest `String` unless noted.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Input {
    /// `input_tokens`.
    InputTokens,
    /// `output_tokens`.
    OutputTokens,
    /// `total_tokens`.
    TotalTokens,
    /// `cached_input_tokens`.
    CachedInputTokens,
    /// `cache_creation_input_tokens`.
    CacheCreationInputTokens,
    /// `reasoning_tokens`.
    ReasoningTokens,
    /// `model`, `requestBodyJSON("model")` and the header `x-ai-eg-model`.
    Model,
    /// `backend`.
    Backend,
    /// `route_name`.
    RouteName,
    /// `request.method`.
    RequestMethod,
    /// `request.path`, with the query.
    RequestPath,
    /// `request.url_path`, without the query.
    RequestUrlPath,
    /// `request.query`, without the `?`.
    RequestQuery,
    /// `request.host`.
    RequestHost,
    /// `request.scheme`.
    RequestScheme,
    /// `request.protocol`.
    RequestProtocol,
    /// `request.id`.
    RequestId,
    /// `request.referer`.
    RequestReferer,
    /// `request.useragent`.
    RequestUserAgent,
    /// `request.size`.
    RequestSize,
    /// `request.time`, given as `Uint` milliseconds since the epoch.
    RequestTime,
    /// `source.address`, with the port.
    SourceAddress,
    /// `source.remote_address`, without the port.
    SourceRemoteAddress,
    /// `source.port`.
    SourcePort,
    /// `destination.address`, with the port.
    DestinationAddress,
    /// `destination.port`.
    DestinationPort,
    /// One request header, by its lower-case name.
    Header(String),
    /// All of `request.headers`, as a `Map`. It must not hold a client's own `x-ai-eg-model`.
    Headers,
    /// The `auth` map; `request.auth.claims` is its `identity`.
    Auth,
    /// The `metadata` map, with the key `filter_metadata`.
    Metadata,
    /// The value at an RFC 6901 pointer into the request's JSON body.
    Body(String),
}

/// The source of a program's inputs.
pub trait Inputs {
    /// The input's value, or `None` if this request has none.
    fn get(&self, input: &Input) -> Option<Value>;
}

impl<F: Fn(&Input) -> Option<Value>> Inputs for F {
    fn get(&self, input: &Input) -> Option<Value> {
        self(input)
    }
}

/// The inputs that take no argument, by their names in CEL and in the stored form.
pub(crate) static NAMED: [(&str, Input); 29] = [
    ("input_tokens", Input::InputTokens),
    ("output_tokens", Input::OutputTokens),
    ("total_tokens", Input::TotalTokens),
    ("cached_input_tokens", Input::CachedInputTokens),
    (
        "cache_creation_input_tokens",
        Input::CacheCreationInputTokens,
    ),
    ("reasoning_tokens", Input::ReasoningTokens),
    ("model", Input::Model),
    ("backend", Input::Backend),
    ("route_name", Input::RouteName),
    ("request.method", Input::RequestMethod),
    ("request.path", Input::RequestPath),
    ("request.url_path", Input::RequestUrlPath),
    ("request.query", Input::RequestQuery),
    ("request.host", Input::RequestHost),
    ("request.scheme", Input::RequestScheme),
    ("request.protocol", Input::RequestProtocol),
    ("request.id", Input::RequestId),
    ("request.referer", Input::RequestReferer),
    ("request.useragent", Input::RequestUserAgent),
    ("request.size", Input::RequestSize),
    ("request.time", Input::RequestTime),
    ("request.headers", Input::Headers),
    ("source.address", Input::SourceAddress),
    ("source.remote_address", Input::SourceRemoteAddress),
    ("source.port", Input::SourcePort),
    ("destination.address", Input::DestinationAddress),
    ("destination.port", Input::DestinationPort),
    ("auth", Input::Auth),
    ("metadata", Input::Metadata),
];

impl Input {
    pub(crate) fn named(name: &str) -> Option<Self> {
        let entry = NAMED.iter().find(|(known, _)| *known == name);
        entry.map(|(_, input)| input.clone())
    }

    pub(crate) fn is_token_count(&self) -> bool {
        matches!(
            self,
            Self::InputTokens
                | Self::OutputTokens
                | Self::TotalTokens
                | Self::CachedInputTokens
                | Self::CacheCreationInputTokens
                | Self::ReasoningTokens
        )
    }
}
