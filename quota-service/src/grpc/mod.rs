//! The gRPC port: routing, the bound on calls in flight, and what each failure is called.

pub mod envoy;

mod health;
mod quota;
mod ratelimit;

use std::{sync::Arc, time::Instant};

use axum::{
    Router,
    extract::Request,
    routing::{MethodRouter, post},
};
use prost::Message;
use tokenweir_ledger::wire::{self, Invalid};
use tokio::sync::Semaphore;
use tonic::{Status, server::Grpc, service::Routes};
use tonic_prost::ProstCodec;

pub(crate) use health::Health;

use crate::{
    metrics::Metrics,
    store::{Failure, Store},
};

/// The largest request, in bytes.
const MAX_MESSAGE: usize = 4 << 20;

/// The gRPC services' shared state.
pub struct Service {
    store: Arc<Store>,
    metrics: Arc<Metrics>,
    permits: Arc<Semaphore>,
    max_in_flight: u32,
}

/// Why a call got no answer.
enum Error {
    Invalid(Invalid),
    Overloaded,
    Store(Failure),
}

impl Service {
    /// A service that works on at most `max_in_flight` calls at once.
    pub fn new(store: Arc<Store>, metrics: Arc<Metrics>, max_in_flight: u32) -> Arc<Self> {
        let permits = Arc::new(Semaphore::new(max_in_flight as usize));
        Arc::new(Self {
            store,
            metrics,
            permits,
            max_in_flight,
        })
    }

    /// Every method.
    pub fn routes(self: &Arc<Self>) -> Routes {
        let own = |method| format!("/{}/{method}", wire::SERVICE);
        let standard = format!("/{}/{}", envoy::SERVICE, envoy::SHOULD_RATE_LIMIT);
        let router: Router = Routes::default()
            .into_axum_router()
            .route(&own(wire::ADMIT), self.unary("admit", quota::admit))
            .route(&own(wire::SETTLE), self.unary("settle", quota::settle))
            .route(
                &standard,
                self.unary("should_rate_limit", ratelimit::should_rate_limit),
            );
        Routes::from(router)
    }

    /// Waits for the calls in flight, those whose callers have left included.
    pub async fn idle(&self) {
        let _ = self.permits.acquire_many(self.max_in_flight).await;
    }

    fn unary<In, Out, Work>(
        self: &Arc<Self>,
        method: &'static str,
        handler: fn(Arc<Self>, In) -> Work,
    ) -> MethodRouter
    where
        In: Message + Default + 'static,
        Out: Message + 'static,
        Work: Future<Output = Result<Out, Error>> + Send + 'static,
    {
        let service = self.clone();
        let call = tower::service_fn(move |request: tonic::Request<In>| {
            let work = handler(service.clone(), request.into_inner());
            service.clone().run(method, work)
        });
        post(move |request: Request| async move {
            let mut grpc = Grpc::new(ProstCodec::default()).max_decoding_message_size(MAX_MESSAGE);
            grpc.unary(call, request).await
        })
    }

    /// Runs a call in a task of its own, so that a caller who leaves cannot stop it halfway.
    async fn run<Out: Send + 'static>(
        self: Arc<Self>,
        method: &'static str,
        work: impl Future<Output = Result<Out, Error>> + Send + 'static,
    ) -> Result<tonic::Response<Out>, Status> {
        let started = Instant::now();
        let permit = self.permits.clone().try_acquire_owned();
        let task = tokio::spawn(async move {
            self.metrics.in_flight.inc();
            let result = if permit.is_ok() {
                work.await
            } else {
                Err(Error::Overloaded)
            };
            self.metrics.in_flight.dec();
            let outcome = result.as_ref().err().map_or("ok", Error::label);
            self.metrics.call(method, outcome, started.elapsed());
            drop(permit);
            result
        });
        let result = task
            .await
            .map_err(|_| Status::internal("the call was aborted"))?;
        Ok(tonic::Response::new(result?))
    }
}

impl Error {
    fn label(&self) -> &'static str {
        match self {
            Self::Invalid(_) => "invalid",
            Self::Overloaded => "overloaded",
            Self::Store(Failure::Unavailable(_)) => "unavailable",
            Self::Store(Failure::Timeout) => "timeout",
            Self::Store(Failure::Full(_)) => "full",
        }
    }
}

impl From<Invalid> for Error {
    fn from(invalid: Invalid) -> Self {
        Self::Invalid(invalid)
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        Self::Store(failure)
    }
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        match error {
            Error::Invalid(invalid) => Self::invalid_argument(invalid.0),
            Error::Overloaded => Self::resource_exhausted("over --max-in-flight"),
            Error::Store(failure) => match failure {
                Failure::Unavailable(_) => Self::unavailable(failure.to_string()),
                Failure::Timeout => Self::deadline_exceeded(failure.to_string()),
                Failure::Full(_) => Self::resource_exhausted(failure.to_string()),
            },
        }
    }
}
