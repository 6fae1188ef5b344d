//! `run`: a whole gateway. The books run in this process, and Envoy as its child.
//!
//! [`setup`] checks the policies and keys, [`gateway`] has Envoy follow them, and [`envoy`] is all
//! that is asked of Envoy.

mod admin;
mod args;
mod books;
mod envoy;
mod gateway;
mod process;
mod setup;
mod signals;
mod watch;

use std::net::{SocketAddr, TcpListener};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use policy_compiler::emit::address::reachable;
use quota_service::server::Running;
use tokio::time::sleep;

pub use args::Args;
use gateway::Gateway;
use setup::Setup;
use signals::Signals;
use watch::Watch;

use crate::console;

/// How often the files and Envoy are looked at. A change is seen at the second look after it.
const LOOK_EVERY: Duration = Duration::from_millis(150);

/// What can change while the gateway runs.
struct Watches {
    policies: Watch,
    keys: Watch,
}

/// Runs until Ctrl-C or SIGTERM, or until Envoy or the books fail.
pub fn run(mut args: Args) -> Result<()> {
    args.gateway.routing.read_environment(args.gateway.listen)?;
    args.gateway.check_ports(args.books.admin)?;
    let watches = Watches::new(&args);
    let policies = setup::compile(&args)?;
    ensure!(
        matches!(
            policies.compiled.plan.settings.store,
            tokenweir_plan::Store::QuotaService(_)
        ),
        "`run` always counts in its own books; for another --store, use `tokenweir envoy`"
    );
    let setup = Setup::new(&args, policies, args.data.keys()?, None)?;
    let program = process::find()?;
    check_free("--listen", Some(args.gateway.listen))?;
    check_free("--metrics", args.gateway.metrics)?;

    quota_service::init_logging("warn,redis=off");
    tokio::runtime::Runtime::new()?.block_on(async {
        let mut signals = Signals::listen()?;
        let mut books = books::start(&args).await?;
        let outcome = match Gateway::start(&args, setup, &program, books.grpc) {
            Ok(gateway) => serve(gateway, watches, &mut books, &mut signals).await,
            Err(error) => Err(error),
        };
        books.stop().await;
        outcome
    })
}

async fn serve(
    mut gateway: Gateway<'_>,
    mut watches: Watches,
    books: &mut Running,
    signals: &mut Signals,
) -> Result<()> {
    let address = tokio::select! {
        ready = gateway.envoy.ready() => ready?,
        () = signals.next() => return Ok(()),
    };
    // A closed standard output is no reason to stop serving.
    let _ = console::print(&greeting(&gateway.setup, address, books.admin));
    loop {
        tokio::select! {
            () = sleep(LOOK_EVERY) => {}
            () = signals.next() => return gateway.stop(signals).await,
            error = books.failed() => return Err(error),
        }
        gateway.envoy.process.check()?;
        if watches.keys.has_changed() {
            gateway.reload_keys().await;
        }
        if watches.policies.has_changed() {
            gateway.reload_policies().await;
        }
    }
}

fn greeting(setup: &Setup, gateway: SocketAddr, page: SocketAddr) -> String {
    let mut text = "Tokenweir is ready.\n".to_owned();
    for (prefix, server) in setup.policies.layout.entrances() {
        text += &format!(
            "  Clients   http://{}{prefix}  ->  {server}\n",
            reachable(gateway)
        );
    }
    text += &format!("  The page  http://{}/\n", reachable(page));
    text += &format!("  Keys      {}\n", setup.access());
    text + "Saved policies and keys apply at once. Ctrl-C stops.\n"
}

/// Envoy would only log that it cannot have the port, among much else.
fn check_free(flag: &str, address: Option<SocketAddr>) -> Result<()> {
    if let Some(address) = address {
        TcpListener::bind(address)
            .with_context(|| format!("cannot listen on {address} ({flag})"))?;
    }
    Ok(())
}

impl Watches {
    fn new(args: &Args) -> Self {
        let mut inputs = args.inputs.clone();
        inputs.extend(args.flags.files().into_iter().map(Path::to_owned));
        // A second reading of a pipe would be empty, and so would drop the policies that it had.
        let is_pipe = |path: &Path| {
            path == Path::new("-") || (path.exists() && !path.is_file() && !path.is_dir())
        };
        if inputs.iter().any(|input| is_pipe(input)) {
            console::tell("note: an input is a pipe, so the policies are read only once");
            inputs.clear();
        }
        Self {
            policies: Watch::new(inputs),
            keys: Watch::new(vec![args.data.keys_file()]),
        }
    }
}
