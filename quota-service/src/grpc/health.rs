//! `grpc.health.v1`: serving while the store is up and the server is not draining.

use tokenweir_ledger::wire;
use tokio::{sync::watch, task::JoinHandle};
use tonic_health::{
    ServingStatus,
    pb::health_server::HealthServer,
    server::{HealthReporter, HealthService},
};

use super::envoy;

/// The empty name stands for the whole server.
const NAMES: [&str; 3] = ["", wire::SERVICE, envoy::SERVICE];

/// Keeps the health service's answers current.
pub struct Health {
    reporter: HealthReporter,
    follower: JoinHandle<()>,
}

impl Health {
    /// Reports the present state, then follows both flags until draining begins.
    pub async fn follow(
        mut up: watch::Receiver<bool>,
        mut draining: watch::Receiver<bool>,
    ) -> Self {
        let reporter = HealthReporter::new();
        let serving = *up.borrow_and_update();
        report(&reporter, serving).await;
        let copy = reporter.clone();
        let follower = tokio::spawn(async move {
            loop {
                tokio::select! {
                    Ok(()) = up.changed() => {}
                    _ = draining.changed() => return report(&copy, false).await,
                }
                let serving = *up.borrow_and_update();
                report(&copy, serving).await;
            }
        });
        Self { reporter, follower }
    }

    /// The gRPC service.
    pub fn service(&self) -> HealthServer<HealthService> {
        HealthServer::new(HealthService::from_health_reporter(self.reporter.clone()))
    }

    /// Once draining, ends the Watch streams, which would otherwise hold up the shutdown.
    pub async fn close(mut self) {
        let _ = self.follower.await;
        for name in NAMES {
            self.reporter.clear_service_status(name).await;
        }
    }
}

async fn report(reporter: &HealthReporter, serving: bool) {
    let status = if serving {
        ServingStatus::Serving
    } else {
        ServingStatus::NotServing
    };
    for name in NAMES {
        reporter.set_service_status(name, status).await;
    }
}
