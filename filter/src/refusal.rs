//! The filter's own responses, each in the error shape of the API that was called, so that its
//! SDK raises the right exception with our message.

use serde_json::json;
use tokenweir_ledger::{Standing, Window};
use tokenweir_meter::Api;

use crate::Reply;

/// SDKs ignore a longer `retry-after` and retry at once, unless told not to.
const LONGEST_RETRY_SECONDS: u64 = 60;

/// A limit has no room.
pub fn spent(api: Api, limit: &tokenweir_ledger::Limit, standing: &Standing) -> Reply {
    let tokenweir_ledger::Limit {
        name,
        policy,
        window,
        ..
    } = limit;
    let (seconds, message) = if standing.ceiling == 0 {
        (
            length_in_seconds(*window),
            format!("Rate limit reached: limit '{name}' of {policy} is 0, and admits nothing."),
        )
    } else {
        let seconds = standing.retry.div_ceil(1000).max(1);
        let ceiling = standing.ceiling;
        let message = format!(
            "Rate limit reached: limit '{name}' of {policy} ({ceiling} per {window} window) is spent. Try again in {seconds}s."
        );
        (seconds, message)
    };
    let mut reply = error(api, 429, &message);
    reply.headers.push(("retry-after", seconds.to_string()));
    if seconds > LONGEST_RETRY_SECONDS || standing.ceiling == 0 {
        reply.headers.push(("x-should-retry", "false".into()));
    }
    reply
}

/// A limit would have room but for the holds of other requests, which end soon.
pub fn held(api: Api, limit: &tokenweir_ledger::Limit) -> Reply {
    let tokenweir_ledger::Limit { name, policy, .. } = limit;
    let message = format!(
        "Rate limit reached: what remains of limit '{name}' of {policy} is held by requests in flight. Try again in 1s."
    );
    let mut reply = error(api, 429, &message);
    reply.headers.push(("retry-after", "1".into()));
    reply
}

/// The limits could not be checked, and the plan says to deny.
pub fn unchecked(api: Api, cause: &str) -> Reply {
    error(
        api,
        503,
        &format!("The request's rate limits could not be checked: {cause}."),
    )
}

/// The limits depend on a body that could not be read.
pub fn unreadable(api: Api, cause: &tokenweir_meter::BodyError) -> Reply {
    error(
        api,
        cause.status(),
        &format!("The request cannot be checked against its rate limits: {cause}."),
    )
}

fn error(api: Api, status: u16, message: &str) -> Reply {
    let by_status = |limited, unavailable, invalid| match status {
        429 => limited,
        503 => unavailable,
        _ => invalid,
    };
    let mut headers = vec![("content-type", "application/json".to_owned())];
    let body = match api {
        Api::OpenAi => json!({"error": {
            "message": message,
            "type": by_status("rate_limit_error", "server_error", "invalid_request_error"),
            "param": null,
            "code": by_status("rate_limit_exceeded", "rate_limit_unavailable", "unreadable_body"),
        }}),
        Api::Anthropic => json!({"type": "error", "error": {
            "type": by_status("rate_limit_error", "api_error", "invalid_request_error"),
            "message": message,
        }}),
        Api::Gemini => json!({"error": {
            "code": status,
            "message": message,
            "status": by_status("RESOURCE_EXHAUSTED", "UNAVAILABLE", "INVALID_ARGUMENT"),
        }}),
        Api::Bedrock => {
            let kind = by_status(
                "ThrottlingException",
                "ServiceUnavailableException",
                "ValidationException",
            );
            headers.push(("x-amzn-errortype", kind.into()));
            json!({"message": message})
        }
        Api::Cohere => json!({"message": message}),
        Api::Ollama => json!({"error": message}),
    };
    Reply {
        status,
        headers,
        body: body.to_string().into_bytes(),
    }
}

fn length_in_seconds(window: Window) -> u64 {
    match window {
        Window::Sliding { seconds } | Window::Fixed { seconds } => seconds.into(),
        Window::Calendar { months } => u64::from(months) * 30 * 86_400,
    }
}
