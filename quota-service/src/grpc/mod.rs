//! The gRPC port: routing, the bound on calls in flight, and what each failure is called.

mod health;
mod pace;
mod pipeline;
mod quota;
mod ratelimit;

use std::{sync::Arc, time::Instant};

use axum::{
    Router,
    extract::{Request, State},
    middleware::{self, Next},
    response::Response,
    routing::{MethodRouter, post},
};
use prost::Message;
use tokenweir_ledger::wire::{self, Invalid};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tonic::{Code, Status, server::Grpc, service::Routes};
use tonic_prost::ProstCodec;

pub(crate) use health::Health;
pub use wire::envoy;

use self::pace::{Pace, Turn};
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
    pace: Pace,
}

/// Why a call was not carried out in full.
enum Error {
    Invalid(Invalid),
    Overloaded,
    Store(Failure),
}

/// A request of one of the methods.
trait Call: Message + Default + 'static {
    /// Its name in metrics.
    const METHOD: &'static str;
    type Response: Message + 'static;

    /// Carries it out.
    fn serve(self, service: &Service) -> impl Future<Output = Outcome<Self::Response>> + Send;

    /// The answer for a caller that can be told in a message that the service is overloaded.
    fn busy(&self) -> Option<Self::Response> {
        None
    }
}

type Outcome<Response> = Result<Response, Setback<Response>>;

/// An error, and the message that tells of it if the caller understands one. Else it gets a status.
struct Setback<Response> {
    error: Error,
    answer: Option<Response>,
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
            pace: Pace::new(),
        })
    }

    /// Every method.
    pub fn routes(self: &Arc<Self>) -> Routes {
        let own = |method| format!("/{}/{method}", wire::SERVICE);
        let standard = format!("/{}/{}", envoy::SERVICE, envoy::SHOULD_RATE_LIMIT);
        let paced = middleware::from_fn_with_state(self.clone(), take_turn);
        let router: Router = Routes::default()
            .into_axum_router()
            .route(&own(wire::ADMIT), self.unary::<wire::AdmitRequest>())
            .route(
                &own(wire::SETTLE),
                self.unary::<wire::SettleRequest>().layer(paced),
            )
            .route(&own(wire::PIPELINE), pipeline::route(self))
            .route(&standard, self.unary::<envoy::RateLimitRequest>());
        Routes::from(router)
    }

    /// Waits for the calls in flight, those whose callers have left included.
    pub async fn idle(&self) {
        let _ = self.permits.acquire_many(self.max_in_flight).await;
    }

    fn unary<In: Call>(self: &Arc<Self>) -> MethodRouter {
        let service = self.clone();
        let call = tower::service_fn(move |request| service.clone().run::<In>(request));
        post(move |request: Request| async move {
            let mut grpc = Grpc::new(ProstCodec::default()).max_decoding_message_size(MAX_MESSAGE);
            grpc.unary(call, request).await
        })
    }

    /// Runs a call in a task of its own, so that a caller who leaves cannot stop it halfway.
    async fn run<In: Call>(
        self: Arc<Self>,
        mut request: tonic::Request<In>,
    ) -> Result<tonic::Response<In::Response>, Status> {
        let turn = request.extensions_mut().remove::<Turn>();
        let work = self.take_on(request.into_inner());
        let task = tokio::spawn(async move {
            let outcome = work.await;
            drop(turn);
            outcome
        });
        let outcome = task.await;
        let answer = outcome.map_err(|_| Status::internal("the call was aborted"))??;
        Ok(tonic::Response::new(answer))
    }

    /// Counts a call as in flight from now on, and returns the work of carrying it out.
    fn take_on<In: Call>(
        self: Arc<Self>,
        call: In,
    ) -> impl Future<Output = Result<In::Response, Error>> + Send {
        let permit = self.permits.clone().try_acquire_owned().ok();
        self.carry_out(call, permit, Instant::now())
    }

    async fn carry_out<In: Call>(
        self: Arc<Self>,
        call: In,
        permit: Option<OwnedSemaphorePermit>,
        started: Instant,
    ) -> Result<In::Response, Error> {
        self.metrics.in_flight.inc();
        let outcome = match permit {
            Some(_) => call.serve(&self).await,
            None => Err(Setback {
                error: Error::Overloaded,
                answer: call.busy(),
            }),
        };
        self.metrics.in_flight.dec();
        let label = outcome
            .as_ref()
            .map_or_else(|setback| setback.error.label(), |_| "ok");
        self.metrics.call(In::METHOD, label, started.elapsed());
        outcome.or_else(|setback| setback.answer.ok_or(setback.error))
    }
}

async fn take_turn(State(service): State<Arc<Service>>, request: Request, next: Next) -> Response {
    let started = Instant::now();
    match service.pace.admit(request).await {
        Ok(request) => next.run(request).await,
        Err(status) => {
            if status.code() == Code::Aborted {
                service
                    .metrics
                    .call(wire::SettleRequest::METHOD, "paced", started.elapsed());
            }
            status.into_http()
        }
    }
}

impl Error {
    fn label(&self) -> &'static str {
        match self {
            Self::Invalid(_) => "invalid",
            Self::Overloaded => "overloaded",
            Self::Store(Failure::Unavailable(_) | Failure::CannotCount(_)) => "unavailable",
            Self::Store(Failure::Timeout) => "timeout",
            Self::Store(Failure::Full(_)) => "full",
        }
    }
}

impl<Response> From<Invalid> for Setback<Response> {
    fn from(invalid: Invalid) -> Self {
        Self {
            error: Error::Invalid(invalid),
            answer: None,
        }
    }
}

impl<Response> From<Failure> for Setback<Response> {
    fn from(failure: Failure) -> Self {
        Self {
            error: Error::Store(failure),
            answer: None,
        }
    }
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        match error {
            Error::Invalid(invalid) => Self::invalid_argument(invalid.0),
            Error::Overloaded => Self::resource_exhausted("over --max-in-flight"),
            Error::Store(failure) => match failure {
                Failure::Unavailable(cause) | Failure::CannotCount(cause) => {
                    Self::unavailable(cause)
                }
                Failure::Timeout => Self::deadline_exceeded(failure.to_string()),
                Failure::Full(cause) => Self::resource_exhausted(cause),
            },
        }
    }
}
