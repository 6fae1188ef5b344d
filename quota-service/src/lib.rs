//! The gRPC service that shares budgets between Envoys, and keeps their books.
//!
//! A call enters through [`grpc`], which checks it and hands it to the [`store`]. [`admin`] serves
//! operators the [`books`] of the same store, and [`server`] starts and stops both.

pub mod admin;
pub mod books;
pub mod cli;
pub mod grpc;
pub mod metrics;
pub mod server;
pub mod store;

mod reloading;
mod secret;
mod tls;

use std::process::ExitCode;

/// Logs to stderr what `QUOTA_SERVICE_LOG` asks for, else what `default_filter` does.
pub fn init_logging(default_filter: &str) {
    let filter = env_logger::Env::new().filter_or("QUOTA_SERVICE_LOG", default_filter);
    // A program that embeds this one may have set up its own log.
    let _ = env_logger::try_init_from_env(filter);
}

/// A call's memory is often freed on another thread than took it, which the system's allocator does
/// slowly. This is here so that `tokenweir`, which contains the service, has it too.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The whole program: sets up the log and a runtime, and does what `cli` says.
pub fn main(cli: cli::Cli) -> ExitCode {
    init_logging("info");
    let work = async {
        match cli.command {
            Some(command) => admin::command::run(command).await,
            None => server::run(cli.serve).await,
        }
    };
    let runtime = tokio::runtime::Runtime::new().map_err(anyhow::Error::from);
    let Err(error) = runtime.and_then(|runtime| runtime.block_on(work)) else {
        return ExitCode::SUCCESS;
    };
    eprintln!("error: {error:#}");
    let was_turned_down = error.is::<admin::client::Refusal>();
    ExitCode::from(if was_turned_down { 1 } else { 2 })
}
