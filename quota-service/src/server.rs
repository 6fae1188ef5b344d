//! Starting and stopping the server.

use std::{io::Write, sync::Arc, time::Duration};

use anyhow::{Context, Result, ensure};
use tokio::{
    net::TcpListener,
    signal::unix::{Signal, SignalKind, signal},
    sync::{oneshot, watch},
    time::{sleep, timeout},
};
use tonic::transport::{Server, server::TcpIncoming};

use crate::{
    admin::{self, Admin},
    cli,
    grpc::{Health, Service},
    metrics::Metrics,
    secret::Secret,
    store::{Clock, Store},
    tls,
};

/// Serves until SIGTERM or SIGINT, then finishes the calls in flight.
pub async fn run(options: cli::Serve) -> Result<()> {
    let token = Secret::load(
        options.admin_token_file.as_deref(),
        cli::ADMIN_TOKEN_VARIABLE,
    )?;
    ensure!(
        token.is_some() || options.admin.ip().to_canonical().is_loopback(),
        "--admin {} is not loopback, so it needs a bearer token: set {} or --admin-token-file",
        options.admin,
        cli::ADMIN_TOKEN_VARIABLE
    );
    let mut builder = grpc_builder(&options.tls)?;
    let metrics = Arc::new(Metrics::default());
    let store = Arc::new(if options.redis.urls.is_empty() {
        log::info!("counting in memory: spend is lost on exit and not shared with other replicas");
        Store::memory(options.memory_capacity as usize, Clock::System)
    } else {
        Store::redis(&options.redis, Clock::System, metrics.clone())?
    });
    let mut stop = Stop::listen()?;
    let grpc_listener = bind(options.listen, "--listen").await?;
    let admin_listener = bind(options.admin, "--admin").await?;
    let addresses = (grpc_listener.local_addr()?, admin_listener.local_addr()?);

    let (drain, draining) = watch::channel(false);
    let health = Health::follow(store.up(), draining.clone()).await;
    let service = Service::new(store.clone(), metrics.clone(), options.max_in_flight);
    let admin = Admin {
        store: store.clone(),
        metrics,
        token,
        draining,
    };
    tokio::spawn(admin::serve(admin_listener, admin));
    let (close, closed) = oneshot::channel::<()>();
    let routes = service.routes().add_service(health.service());
    let incoming = TcpIncoming::from(grpc_listener).with_nodelay(Some(true));
    let serving = builder
        .add_routes(routes)
        .serve_with_incoming_shutdown(incoming, async {
            let _ = closed.await;
        });
    let mut serving = tokio::spawn(serving);
    // A closed stdout is no reason to stop serving.
    let (grpc, admin) = addresses;
    let _ = writeln!(
        std::io::stdout(),
        "grpc listening on {grpc}\nadmin listening on {admin}"
    );

    tokio::select! {
        ended = &mut serving => return ended?.context("the gRPC server failed"),
        () = stop.next() => log::info!("shutting down"),
    }
    drain.send_replace(true);
    let finish = async {
        sleep(options.drain).await;
        health.close().await;
        drop(close);
        let calls = async {
            let _ = serving.await;
            service.idle().await;
            store.flush().await;
        };
        if timeout(options.shutdown_timeout, calls).await.is_err() {
            log::warn!("connections were still open after --shutdown-timeout");
        }
    };
    tokio::select! {
        () = finish => {}
        () = stop.next() => log::warn!("stopping at once on a second signal"),
    }
    Ok(())
}

fn grpc_builder(tls: &cli::Tls) -> Result<Server> {
    // Pings find proxies that vanished without closing their connections. Envoy resets every call
    // that times out, so a slow moment must not look like a reset flood.
    let builder = Server::builder()
        .http2_keepalive_interval(Some(Duration::from_secs(60)))
        .http2_max_pending_accept_reset_streams(Some(4096))
        .max_concurrent_streams(4096);
    match tls::server(tls)? {
        Some(tls) => builder
            .tls_config(tls)
            .context("cannot use --tls-cert with --tls-key"),
        None => Ok(builder),
    }
}

async fn bind(address: std::net::SocketAddr, flag: &str) -> Result<TcpListener> {
    let listener = TcpListener::bind(address).await;
    listener.with_context(|| format!("cannot listen on {address} ({flag})"))
}

/// The signals that ask the server to stop.
struct Stop {
    terminate: Signal,
    interrupt: Signal,
}

impl Stop {
    fn listen() -> Result<Self> {
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
        })
    }

    async fn next(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }
}
