//! What a request asks for, told from its method and path.
//!
//! Paths are matched by their end, since gateways and providers put any prefix before it.

use super::RequestHead;
use super::path::{Path, after, before, split_last};

/// The family of the API that was called, which decides the shape of an error.
#[derive(Clone, Copy, Default, Debug, PartialEq, Eq)]
pub enum Api {
    /// OpenAI, its compatibles, and anything unknown.
    #[default]
    OpenAi,
    /// Anthropic's Messages API.
    Anthropic,
    /// Gemini and Vertex AI.
    Gemini,
    /// Amazon Bedrock's runtime.
    Bedrock,
    /// Cohere.
    Cohere,
    /// Ollama's own API.
    Ollama,
}

/// What a request makes the provider do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Work {
    /// Nothing that consumes tokens.
    Nothing,
    /// OpenAI-style chat or completions, whose streams report usage only when asked.
    Chat,
    /// Any other generation of text.
    Generate,
    /// Audio to text. The reply may be the bare text.
    Transcribe,
    /// Making images, speech or video.
    Render,
    /// Embedding or ranking: there is no output.
    Embed,
    /// A call that providers do not price by the token, though it carries text.
    Moderate,
    /// A WebSocket, whose frames are not read.
    Upgrade,
    /// A path that is not listed here.
    Unknown,
}

/// The ends of known paths; the first match counts. Gemini's and Bedrock's follow a model.
#[rustfmt::skip]
const ENDINGS: &[(&str, Api, Work)] = &[
    ("/chat/completions",            Api::OpenAi,    Work::Chat),
    ("/fim/completions",             Api::OpenAi,    Work::Generate),
    ("/completions",                 Api::OpenAi,    Work::Chat),
    ("/responses",                   Api::OpenAi,    Work::Generate),
    ("/responses/compact",           Api::OpenAi,    Work::Generate),
    ("/responses/input_tokens",      Api::OpenAi,    Work::Nothing),
    ("/audio/transcriptions",        Api::OpenAi,    Work::Transcribe),
    ("/audio/translations",          Api::OpenAi,    Work::Transcribe),
    ("/audio/speech",                Api::OpenAi,    Work::Render),
    ("/images/generations",          Api::OpenAi,    Work::Render),
    ("/images/edits",                Api::OpenAi,    Work::Render),
    ("/images/variations",           Api::OpenAi,    Work::Render),
    ("/moderations",                 Api::OpenAi,    Work::Moderate),
    ("/messages",                    Api::Anthropic, Work::Generate),
    ("/messages/count_tokens",       Api::Anthropic, Work::Nothing),
    ("/messages/batches",            Api::Anthropic, Work::Unknown),
    ("/v1/complete",                 Api::Anthropic, Work::Generate),
    (":generateContent",             Api::Gemini,    Work::Generate),
    (":streamGenerateContent",       Api::Gemini,    Work::Generate),
    (":batchGenerateContent",        Api::Gemini,    Work::Generate),
    (":embedContent",                Api::Gemini,    Work::Embed),
    (":batchEmbedContents",          Api::Gemini,    Work::Embed),
    (":asyncBatchEmbedContent",      Api::Gemini,    Work::Embed),
    (":countTokens",                 Api::Gemini,    Work::Nothing),
    (":computeTokens",               Api::Gemini,    Work::Nothing),
    ("/count-tokens:rawPredict",     Api::Anthropic, Work::Nothing),
    (":predict",                     Api::Gemini,    Work::Generate),
    (":rawPredict",                  Api::Gemini,    Work::Generate),
    (":streamRawPredict",            Api::Gemini,    Work::Generate),
    (":serverStreamingPredict",      Api::Gemini,    Work::Generate),
    (":predictLongRunning",          Api::Gemini,    Work::Render),
    ("/v1beta/interactions",         Api::Gemini,    Work::Generate),
    ("/converse",                    Api::Bedrock,   Work::Generate),
    ("/converse-stream",             Api::Bedrock,   Work::Generate),
    ("/invoke",                      Api::Bedrock,   Work::Generate),
    ("/invoke-with-response-stream", Api::Bedrock,   Work::Generate),
    ("/count-tokens",                Api::Bedrock,   Work::Nothing),
    ("/api/chat",                    Api::Ollama,    Work::Generate),
    ("/api/generate",                Api::Ollama,    Work::Generate),
    ("/api/embed",                   Api::Ollama,    Work::Embed),
    ("/api/embeddings",              Api::Ollama,    Work::Embed),
    ("/api/show",                    Api::Ollama,    Work::Nothing),
    ("/v1/chat",                     Api::Cohere,    Work::Generate),
    ("/v2/chat",                     Api::Cohere,    Work::Generate),
    ("/v1/generate",                 Api::Cohere,    Work::Generate),
    ("/v1/embed",                    Api::Cohere,    Work::Embed),
    ("/v2/embed",                    Api::Cohere,    Work::Embed),
    ("/rerank",                      Api::Cohere,    Work::Embed),
    ("/embeddings",                  Api::OpenAi,    Work::Embed),
    ("/tokenize",                    Api::OpenAi,    Work::Nothing),
    ("/detokenize",                  Api::OpenAi,    Work::Nothing),
    ("/tokenize-text",               Api::OpenAi,    Work::Nothing),
    ("/utils/token_counter",         Api::OpenAi,    Work::Nothing),
];

/// A request's destination.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Endpoint {
    pub api: Api,
    pub work: Work,
}

impl Endpoint {
    const UNKNOWN: Self = Self {
        api: Api::OpenAi,
        work: Work::Unknown,
    };

    /// The endpoint, and the model if the path names it.
    pub(super) fn of<'a>(head: &RequestHead<'_>, path: &'a Path<'_>) -> (Self, Option<&'a [u8]>) {
        let (mut endpoint, model) = listed(path.text()).unwrap_or((Self::UNKNOWN, None));
        if endpoint.work == Work::Unknown && is_about_stored_response(path.text()) {
            endpoint.work = Work::Nothing;
        }
        if matches!(endpoint.work, Work::Nothing | Work::Moderate) && !path.is_plain {
            // Some server may find an inference path in it.
            endpoint.work = Work::Generate;
        }
        endpoint.work = match head.method {
            // Other methods carry a body whatever their `Upgrade` header says.
            "GET" | "CONNECT" if head.upgrade => Work::Upgrade,
            "GET" | "HEAD" | "OPTIONS" => Work::Nothing,
            "DELETE" if endpoint.work == Work::Unknown && path.is_plain => Work::Nothing,
            _ => endpoint.work,
        };
        (endpoint, model)
    }

    /// Whether a model is known to run.
    pub fn is_inference(self) -> bool {
        matches!(
            self.work,
            Work::Chat | Work::Generate | Work::Transcribe | Work::Render | Work::Embed
        )
    }
}

fn listed(path: &[u8]) -> Option<(Endpoint, Option<&[u8]>)> {
    let (start, &(ending, mut api, mut work)) = ENDINGS
        .iter()
        .find_map(|row| Some((before(path, row.0)?, row)))?;
    let (parent, last) = split_last(start);
    let model = match api {
        Api::Gemini if ending.starts_with(':') => after(start, "/models/").or(Some(last)),
        Api::Bedrock => Some(after(start, "/model/")?),
        // The Assistants API also has `messages`.
        Api::Anthropic if before(parent, "/threads").is_some() => return None,
        // Docker Model Runner serves `/engines/v1/...` and reads the body.
        Api::OpenAi if last.eq_ignore_ascii_case(b"v1") => None,
        Api::OpenAi => before(parent, "/deployments")
            .or(before(parent, "/engines"))
            .map(|_| last),
        _ => None,
    };
    if api == Api::Gemini && after(start, "/publishers/anthropic/").is_some() {
        api = Api::Anthropic;
    }
    if work == Work::Nothing && after(path, "/completions/").is_some() {
        // A server that matches prefixes would take this for a completion.
        work = Work::Generate;
    }
    // These two serve every kind of model.
    let is_generic = matches!(ending, "/invoke" | ":predict");
    if is_generic
        && model.is_some_and(|model| after(model, "embed").or(after(model, "rerank")).is_some())
    {
        work = Work::Embed;
    }
    Some((Endpoint { api, work }, model))
}

/// Cancelling a response or updating a stored completion returns usage that was already charged.
fn is_about_stored_response(path: &[u8]) -> bool {
    let (parent, id) = split_last(before(path, "/cancel").unwrap_or(path));
    let cancels = before(path, "/cancel").is_some() && before(parent, "/responses").is_some();
    cancels || (id.starts_with(b"chatcmpl-") && before(parent, "/chat/completions").is_some())
}
