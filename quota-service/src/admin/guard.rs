//! Who may call the admin API.

use std::{net::IpAddr, sync::Arc};

use axum::{
    extract::{Request, State},
    http::{
        HeaderName, StatusCode,
        header::{AUTHORIZATION, HOST, WWW_AUTHENTICATE},
        uri::Authority,
    },
    middleware::Next,
    response::{IntoResponse, Response},
};

use super::{Admin, api::Error};

/// Demands the token if there is one. Without one the port is on loopback, and the Host header
/// must say so too: a web page can reach loopback under a name of its own, through DNS.
pub async fn authorize(State(admin): State<Arc<Admin>>, request: Request, next: Next) -> Response {
    match &admin.token {
        Some(token) if !bearer(&request).is_some_and(|guess| token.matches(guess)) => {
            let error = Error::new(
                StatusCode::UNAUTHORIZED,
                "the bearer token is missing or wrong",
            );
            ([(WWW_AUTHENTICATE, "Bearer")], error).into_response()
        }
        None if !header(&request, HOST).is_some_and(is_loopback) => {
            let message =
                "without a token, the Host header must be localhost or a loopback address";
            Error::new(StatusCode::FORBIDDEN, message).into_response()
        }
        _ => next.run(request).await,
    }
}

fn header(request: &Request, name: HeaderName) -> Option<&str> {
    str::from_utf8(request.headers().get(name)?.as_bytes()).ok()
}

fn bearer(request: &Request) -> Option<&str> {
    let (scheme, token) = header(request, AUTHORIZATION)?.split_once(' ')?;
    scheme
        .eq_ignore_ascii_case("bearer")
        .then(|| token.trim_start_matches(' '))
}

fn is_loopback(host: &str) -> bool {
    host.parse::<Authority>().is_ok_and(|authority| {
        let host = authority.host().trim_matches(['[', ']']);
        host.eq_ignore_ascii_case("localhost")
            || host
                .parse::<IpAddr>()
                .is_ok_and(|address| address.to_canonical().is_loopback())
    })
}
