//! Where each provider puts usage, generated text and the marks of a stream's end.
//!
//! This is a tree of paths, written as one table per node. Arrays are transparent: an element
//! stands where its array does. No path to a count passes through anything that a model writes
//! or that a server echoes from the request. A new provider is a few more rows.

use super::counts::{Count, Witness};

/// Some servers repeat a text under a second name; the larger of each pair is counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Channel {
    Answer,
    AnswerAgain,
    Reasoning,
    ReasoningAgain,
}

/// What a value is, given its path.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Node {
    /// Of no interest, with all that is in it.
    #[default]
    Ignored,
    /// A document, or an element of a top-level array.
    Event,
    /// An object directly in an event that may hold usage as well as text; or a string of text.
    Envelope,
    /// Bedrock's `metadata` event. In other framings that key echoes the request.
    StreamMetadata,
    /// An OpenAI-style choice, or a Gemini candidate.
    Choice,
    /// Generated text, or something that has some.
    Content(Channel),
    /// The name in a tool call, which stands for the call's markup too.
    ToolName,
    /// A tool call's arguments: generated text, keys included.
    Arguments,
    /// An object of counts.
    Usage(Witness),
    InputDetails,
    OutputDetails,
    /// The way to counts given per input, by Vertex's and Titan's models; AI21's text is here too.
    PerInput,
    /// A count.
    Number(Witness, Count),
    /// A count to be added to others of its event.
    Addend(Witness, Count),
    /// The event's `type`, or a response's `status`.
    Type,
    /// `true` on a stream's last event, and `false` on the others.
    Done,
    /// Present when a Gemini candidate has ended.
    FinishReason,
    Error,
}

const TEXT: Node = Node::Content(Channel::Answer);

impl Node {
    /// The node under `key`.
    #[inline(always)]
    pub fn child(self, key: &[u8]) -> Self {
        match self {
            Self::Event => event(key),
            Self::Envelope | Self::StreamMetadata => envelope(key),
            Self::Choice => choice(key),
            Self::Content(channel) => content(key, channel),
            Self::Arguments => Self::Arguments,
            Self::Usage(_) | Self::InputDetails | Self::OutputDetails | Self::PerInput => {
                self.counted_child(key)
            }
            _ => Self::Ignored,
        }
    }

    #[inline(never)]
    fn counted_child(self, key: &[u8]) -> Self {
        match (self, key) {
            (Self::Usage(witness), _) => usage(key, witness),
            (Self::InputDetails, b"cached_tokens") => Self::Number(Witness::Own, Count::CacheRead),
            (Self::InputDetails, b"cache_write_tokens") => {
                Self::Number(Witness::Own, Count::CacheWrite)
            }
            (Self::OutputDetails, b"reasoning_tokens" | b"thinking_tokens") => {
                Self::Number(Witness::Own, Count::Reasoning)
            }
            (Self::PerInput, b"embeddings" | b"statistics" | b"data") => Self::PerInput,
            (Self::PerInput, b"token_count") => Self::Addend(Witness::Loose, Count::Input),
            (Self::PerInput, b"tokenCount") => Self::Addend(Witness::Loose, Count::Output),
            (Self::PerInput, b"outputText" | b"content" | b"text") => TEXT,
            _ => Self::Ignored,
        }
    }
}

fn event(key: &[u8]) -> Node {
    match key {
        b"choices" | b"candidates" => Node::Choice,
        b"usage" | b"usageMetadata" => Node::Usage(Witness::Own),
        // Cohere v1, and SGLang.
        b"meta" | b"meta_info" => Node::Usage(Witness::Own),
        b"amazon-bedrock-invocationMetrics" => Node::Usage(Witness::Metrics),
        b"delta" | b"message" | b"response" | b"x_groq" | b"interaction" | b"result" => {
            Node::Envelope
        }
        b"metadata" => Node::StreamMetadata,
        b"type" | b"event_type" | b"status" => Node::Type,
        b"done" | b"is_finished" => Node::Done,
        b"error" => Node::Error,
        b"predictions" | b"results" | b"completions" => Node::PerInput,
        // Ollama, Llama on Bedrock, Titan, and llama.cpp.
        b"prompt_eval_count"
        | b"prompt_token_count"
        | b"inputTextTokenCount"
        | b"tokens_evaluated" => Node::Number(Witness::Loose, Count::Input),
        b"eval_count"
        | b"generation_token_count"
        | b"totalOutputTextTokenCount"
        | b"tokens_predicted" => Node::Number(Witness::Loose, Count::Output),
        b"content" | b"text" | b"output" | b"outputs" | b"outputText" | b"completion"
        | b"generation" | b"generations" | b"generated_text" | b"thinking"
        | b"contentBlockDelta" => TEXT,
        _ => Node::Ignored,
    }
}

fn envelope(key: &[u8]) -> Node {
    match key {
        b"usage" | b"usageMetadata" | b"meta" => Node::Usage(Witness::Own),
        // In a response object this is the format that the request asked for.
        b"reasoning" => Node::Ignored,
        _ => content(key, Channel::Answer),
    }
}

fn choice(key: &[u8]) -> Node {
    match key {
        b"delta" | b"message" | b"content" => TEXT,
        b"text" => Node::Content(Channel::AnswerAgain),
        b"finishReason" => Node::FinishReason,
        // Moonshot.
        b"usage" => Node::Usage(Witness::Own),
        _ => Node::Ignored,
    }
}

fn content(key: &[u8], channel: Channel) -> Node {
    match key {
        b"content" | b"text" | b"parts" | b"message" | b"delta" | b"output" | b"summary"
        | b"refusal" | b"thinking" | b"reasoningContent" | b"reasoningText" | b"audio"
        | b"transcript" | b"tool_calls" | b"tool_plan" | b"function" | b"function_call"
        | b"functionCall" | b"toolUse" | b"partial_json" | b"executableCode" | b"code" => {
            Node::Content(channel)
        }
        b"name" => Node::ToolName,
        b"reasoning" => Node::Content(Channel::Reasoning),
        b"reasoning_content" => Node::Content(Channel::ReasoningAgain),
        b"arguments" | b"args" | b"input" => Node::Arguments,
        _ => Node::Ignored,
    }
}

fn usage(key: &[u8], witness: Witness) -> Node {
    let is_own = witness == Witness::Own;
    let count = match key {
        b"prompt_tokens" | b"promptTokenCount" | b"total_input_tokens" => Count::Prompt,
        b"input_tokens" | b"inputTokens" | b"inputTokenCount" => Count::Input,
        b"toolUsePromptTokenCount" | b"total_tool_use_tokens" => Count::ToolInput,
        b"completion_tokens"
        | b"output_tokens"
        | b"outputTokens"
        | b"outputTokenCount"
        | b"candidatesTokenCount"
        | b"total_output_tokens" => Count::Output,
        b"thoughtsTokenCount" | b"total_thought_tokens" => Count::Thoughts,
        b"total_tokens" | b"totalTokens" | b"totalTokenCount" => Count::Total,
        b"cached_tokens"
        | b"num_cached_tokens"
        | b"prompt_cache_hit_tokens"
        | b"cachedContentTokenCount"
        | b"total_cached_tokens" => Count::CacheRead,
        b"cache_read_input_tokens" | b"cacheReadInputTokens" | b"cacheReadInputTokenCount" => {
            Count::CacheReadApart
        }
        b"cache_creation_input_tokens"
        | b"cacheWriteInputTokens"
        | b"cacheWriteInputTokenCount" => Count::CacheWriteApart,
        b"reasoning_tokens" => Count::Reasoning,
        b"prompt_tokens_details"
        | b"prompt_token_details"
        | b"input_tokens_details"
        | b"input_token_details"
            if is_own =>
        {
            return Node::InputDetails;
        }
        b"completion_tokens_details" | b"output_tokens_details" | b"output_token_details"
            if is_own =>
        {
            return Node::OutputDetails;
        }
        b"iterations" if is_own => return Node::Usage(Witness::Iterations),
        b"tokens" if is_own => return Node::Usage(Witness::Own),
        b"billed_units" if is_own => return Node::Usage(Witness::Billed),
        _ => return Node::Ignored,
    };
    if witness == Witness::Iterations {
        Node::Addend(witness, count)
    } else {
        Node::Number(witness, count)
    }
}

/// What an event's type says of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Phase {
    /// It brings new text, if any.
    #[default]
    Middle,
    /// Its usage is only a first figure.
    Opening,
    /// It repeats text that was streamed before.
    Recap,
    /// The stream's last event, which may also repeat text.
    Last,
}

impl Phase {
    pub fn of(name: &[u8]) -> Self {
        match name {
            b"message_start"
            | b"response.created"
            | b"response.queued"
            | b"response.in_progress"
            | b"queued"
            | b"in_progress" => Self::Opening,
            b"message_stop"
            | b"message-end"
            | b"stream-end"
            | b"response.completed"
            | b"response.incomplete"
            | b"response.failed"
            | b"response.cancelled"
            | b"response.done"
            | b"transcript.text.done"
            | b"speech.audio.done"
            | b"image_generation.completed"
            | b"image_edit.completed"
            | b"interaction.complete" => Self::Last,
            _ if name.ends_with(b".done") => Self::Recap,
            _ => Self::Middle,
        }
    }
}
