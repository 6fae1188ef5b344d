//! A client of the admin API.

use std::{fmt, time::Duration};

use anyhow::{Context, Result, anyhow, bail};
use axum::{
    body::{Body, to_bytes},
    http::{
        Request, StatusCode,
        header::{AUTHORIZATION, CONTENT_TYPE, HOST},
        request::Builder,
    },
};
use hyper_util::rt::TokioIo;
use serde::{Serialize, de::DeserializeOwned};
use tokio::{net::TcpStream, time::timeout};

use super::api;
use crate::{cli, secret::Secret};

const TIMEOUT: Duration = Duration::from_secs(60);
const MAX_ANSWER: usize = 256 << 20;

/// Calls one server.
pub struct Client {
    address: String,
    token: Option<Secret>,
}

/// The server understood a call and turned it down.
#[derive(Debug)]
pub struct Refusal {
    /// The HTTP status.
    pub status: StatusCode,
    /// The server's reason.
    pub cause: String,
}

impl Client {
    /// A client of the server that the options name.
    pub fn new(server: &cli::Server) -> Result<Self> {
        let address = server
            .admin
            .trim_start_matches("http://")
            .trim_end_matches('/');
        if address.contains('/') {
            bail!("--admin takes HOST:PORT, and speaks plain HTTP");
        }
        let token = Secret::load(
            server.admin_token_file.as_deref(),
            cli::ADMIN_TOKEN_VARIABLE,
        )?;
        Ok(Self {
            address: address.to_owned(),
            token,
        })
    }

    /// Sends `query` to a route.
    pub async fn get<T: DeserializeOwned>(&self, path: &str, query: &impl Serialize) -> Result<T> {
        let uri = format!("{path}?{}", serde_urlencoded::to_string(query)?);
        self.call(Request::get(uri), Body::empty()).await
    }

    /// Sends `body` to a route.
    pub async fn post<T: DeserializeOwned>(&self, path: &str, body: &impl Serialize) -> Result<T> {
        let request = Request::post(path).header(CONTENT_TYPE, "application/json");
        self.call(request, serde_json::to_vec(body)?.into()).await
    }

    async fn call<T: DeserializeOwned>(&self, request: Builder, body: Body) -> Result<T> {
        let mut request = request.header(HOST, &self.address);
        if let Some(token) = &self.token {
            request = request.header(AUTHORIZATION, format!("Bearer {}", token.expose()));
        }
        let request = request
            .body(body)
            .context("the address or the token cannot be sent")?;
        let exchange = timeout(TIMEOUT, self.exchange(request)).await;
        let (status, answer) = exchange
            .unwrap_or_else(|_| Err(anyhow!("timed out")))
            .with_context(|| format!("no answer from the admin API at {}", self.address))?;
        let stranger = || {
            format!(
                "{} is not quota-service's admin port: it said {status}",
                self.address
            )
        };
        if status.is_success() {
            return serde_json::from_slice(&answer).with_context(stranger);
        }
        let error: api::Error = serde_json::from_slice(&answer).with_context(stranger)?;
        Err(Refusal {
            status,
            cause: error.error,
        }
        .into())
    }

    async fn exchange(&self, request: Request<Body>) -> Result<(StatusCode, Vec<u8>)> {
        let stream = TokioIo::new(TcpStream::connect(&self.address).await?);
        let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await?;
        tokio::spawn(connection);
        let (head, body) = sender.send_request(request).await?.into_parts();
        Ok((
            head.status,
            to_bytes(Body::new(body), MAX_ANSWER).await?.into(),
        ))
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({})", self.cause, self.status)
    }
}

impl std::error::Error for Refusal {}
