//! Starting and stopping the server.

use std::{io::Write, net::SocketAddr, sync::Arc, time::Duration};

use anyhow::{Context, Error, Result, anyhow, ensure};
use tokio::{
    net::TcpListener,
    signal::unix::{Signal, SignalKind, signal},
    sync::{oneshot, watch},
    task::JoinSet,
    time::{sleep, timeout},
};
use tonic::transport::{Server, server::TcpIncoming};

use crate::{
    admin::{self, Admin},
    books::{sums, warn},
    cli,
    grpc::{Health, Service},
    metrics::Metrics,
    secret::Secret,
    store::Store,
    tls,
};

/// The most unread bytes on one connection, each of which belongs to one worker of a proxy.
const CONNECTION_WINDOW: u32 = 256 << 10;

/// A server in this process. Dropping it ends it at once; [`Running::stop`] loses nothing.
pub struct Running {
    /// Where it serves gRPC.
    pub grpc: SocketAddr,
    /// Where it serves the admin API.
    pub admin: SocketAddr,
    store: Arc<Store>,
    service: Arc<Service>,
    health: Health,
    /// The gRPC server alone.
    serving: JoinSet<Result<(), tonic::transport::Error>>,
    /// What goes on all through a shutdown, such as probes and metrics.
    _background: JoinSet<()>,
    draining: watch::Sender<bool>,
    close: oneshot::Sender<()>,
    drain: Duration,
    shutdown_timeout: Duration,
}

/// Prints the addresses, serves until SIGTERM or SIGINT, then finishes the calls in flight.
pub async fn run(options: cli::Serve) -> Result<()> {
    let mut signals = Signals::listen()?;
    let mut running = start(options).await?;
    let Running { grpc, admin, .. } = running;
    // A closed stdout is no reason to stop serving.
    let _ = writeln!(
        std::io::stdout(),
        "grpc listening on {grpc}\nadmin listening on {admin}"
    );
    tokio::select! {
        error = running.failed() => return Err(error),
        () = signals.next() => log::info!("shutting down"),
    }
    tokio::select! {
        () = running.stop() => {}
        () = signals.next() => log::warn!("stopping at once on a second signal"),
    }
    Ok(())
}

/// Starts serving. It prints nothing and handles no signal.
pub async fn start(options: cli::Serve) -> Result<Running> {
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
    let tls = tls::server(&options.tls)?;
    let metrics = Arc::new(Metrics::default());
    let store = Arc::new(Store::open(&options.store, &options.redis, &metrics)?);
    let grpc_listener = bind(options.listen, "--listen").await?;
    let admin_listener = bind(options.admin, "--admin").await?;
    let (grpc, admin) = (grpc_listener.local_addr()?, admin_listener.local_addr()?);

    let draining = watch::Sender::new(false);
    let health = Health::follow(store.health(), draining.subscribe()).await;
    let service = Service::new(store.clone(), metrics.clone(), options.max_in_flight);
    let mut background = warn::start(&options.warnings, store.clone(), metrics.clone())?;
    if !options.redis.urls.is_empty() {
        background.spawn(sums::keep_saving(store.clone()));
    }
    let operators = Admin {
        store: store.clone(),
        metrics,
        token,
        draining: draining.subscribe(),
    };
    background.spawn(admin::serve(admin_listener, operators));

    let (close, closed) = oneshot::channel();
    let closed = async { closed.await.unwrap_or_default() };
    let router = grpc_builder().add_routes(service.routes().add_service(health.service()));
    let incoming = TcpIncoming::from(grpc_listener).with_nodelay(Some(true));
    let mut serving = JoinSet::new();
    match tls {
        Some(tls) => {
            serving.spawn(router.serve_with_incoming_shutdown(tls::accept(incoming, tls), closed))
        }
        None => serving.spawn(router.serve_with_incoming_shutdown(incoming, closed)),
    };
    Ok(Running {
        grpc,
        admin,
        store,
        service,
        health,
        serving,
        _background: background,
        draining,
        close,
        drain: options.drain,
        shutdown_timeout: options.shutdown_timeout,
    })
}

impl Running {
    /// Returns only if the gRPC server ends unasked.
    pub async fn failed(&mut self) -> Error {
        match self.serving.join_next().await {
            Some(Ok(Err(error))) => Error::new(error).context("the gRPC server failed"),
            _ => anyhow!("the gRPC server ended"),
        }
    }

    /// Reports not ready, serves on for `--drain`, then finishes the calls in flight.
    pub async fn stop(mut self) {
        self.draining.send_replace(true);
        sleep(self.drain).await;
        self.health.close().await;
        drop(self.close);
        let calls = async {
            self.serving.join_next().await;
            self.service.idle().await;
            let _ = self.store.sums().save(&self.store).await;
            self.store.flush().await;
        };
        if timeout(self.shutdown_timeout, calls).await.is_err() {
            log::warn!("connections were still open after --shutdown-timeout");
        }
    }
}

fn grpc_builder() -> Server {
    // Pings find proxies that vanished without closing their connections. Envoy resets every call
    // that times out, so a slow moment must not look like a reset flood.
    Server::builder()
        .http2_keepalive_interval(Some(Duration::from_secs(60)))
        .http2_max_pending_accept_reset_streams(Some(4096))
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_concurrent_streams(4096)
}

async fn bind(address: SocketAddr, flag: &str) -> Result<TcpListener> {
    let listener = TcpListener::bind(address).await;
    listener.with_context(|| format!("cannot listen on {address} ({flag})"))
}

/// The signals that ask the server to stop.
struct Signals {
    terminate: Signal,
    interrupt: Signal,
}

impl Signals {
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
