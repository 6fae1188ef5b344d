//! The `quota-service` program.

use std::process::ExitCode;

use clap::Parser;
use quota_service::{admin, cli::Cli, server};

#[tokio::main]
async fn main() -> ExitCode {
    let cli = Cli::parse();
    // The Redis client warns of every retry; the store reports an outage once.
    let filter = env_logger::Env::new().filter_or("QUOTA_SERVICE_LOG", "info,redis=off");
    env_logger::init_from_env(filter);
    // Chosen by name, since a build that also enables another provider has no default.
    #[allow(
        deprecated,
        reason = "ring lacks post-quantum key exchange, but is far quicker to build"
    )]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let outcome = match cli.command {
        Some(command) => admin::command::run(command).await,
        None => server::run(cli.serve).await,
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::from(if error.is::<admin::client::Refusal>() {
                1
            } else {
                2
            })
        }
    }
}
