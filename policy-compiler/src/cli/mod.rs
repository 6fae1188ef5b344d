//! The `policy-compiler` command line.

mod args;
mod flags;
mod output;
mod session;
mod summary;

use std::ffi::OsString;
use std::io::{self, IsTerminal, Read, Write};
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use crate::diagnostic::{Diagnostic, Severity};
use crate::{emit, explain};
use args::{Cli, Command, Format};
use session::{Session, Streams};

const FINE: u8 = 0;
const WRONG_POLICIES: u8 = 1;
const WRONG_USAGE: u8 = 2;

/// Runs the process's own command line.
pub fn main() -> ExitCode {
    let wants_color = io::stderr().is_terminal()
        && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    let streams = Streams {
        stdin: &mut io::stdin(),
        stdout: &mut io::stdout(),
        stderr: &mut io::stderr(),
        wants_color,
    };
    dispatch(std::env::args_os().collect(), streams).into()
}

/// Runs a command line, whose first word is the program's name, and returns its exit status.
pub fn run(
    args: impl IntoIterator<Item = impl Into<OsString>>,
    stdin: &mut dyn Read,
    stdout: &mut dyn Write,
    stderr: &mut dyn Write,
) -> u8 {
    dispatch(
        args.into_iter().map(Into::into).collect(),
        Streams {
            stdin,
            stdout,
            stderr,
            wants_color: false,
        },
    )
}

fn dispatch(args: Vec<OsString>, mut streams: Streams<'_>) -> u8 {
    let command = match Cli::try_parse_from(args) {
        Ok(cli) => cli.command,
        Err(error) if error.use_stderr() => {
            streams.complain(&error.to_string());
            return WRONG_USAGE;
        }
        Err(help) => return streams.print(&help.to_string()),
    };
    match command {
        Command::Check(common) => Session::start(&common, common.flags.options(), streams).check(),
        Command::Compile(common) => Session::start(&common, common.flags.options(), streams)
            .produce(|done| to_json(&done.compiled.plan).map(|text| (text, Vec::new()))),
        Command::Explain(with) => {
            Session::start(&with.common, outside_a_cluster(&with.common), streams).produce(|done| {
                let explanation =
                    explain::explain(&with.own, done.outcome, done.compiled, done.sources)?;
                Ok((
                    if with.common.format == Format::Json {
                        to_json(&explanation)?
                    } else {
                        explanation.to_string()
                    },
                    Vec::new(),
                ))
            })
        }
        Command::Envoy(with) => {
            Session::start(&with.common, outside_a_cluster(&with.common), streams)
                .produce(|done| emitted(emit::envoy::run(done.compiled, &with.own)))
        }
        Command::EnvoyGateway(with) => {
            Session::start(&with.common, with.common.flags.options(), streams)
                .produce(|done| emitted(emit::envoy_gateway::run(done.compiled, &with.own)))
        }
        Command::StoreConfig(with) => {
            Session::start(&with.common, outside_a_cluster(&with.common), streams)
                .produce(|done| emitted(emit::store_config::run(done.compiled, &with.own)))
        }
        Command::Schema => streams.print(&format!(
            "{:#}\n",
            schemars::schema_for!(tokenweir_plan::Plan).as_value()
        )),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "policy-compiler", &mut script);
            streams.print(&String::from_utf8_lossy(&script))
        }
    }
}

/// For commands whose output is not applied to a cluster.
fn outside_a_cluster(common: &args::Common) -> crate::Options {
    crate::Options {
        not_in_cluster: true,
        ..common.flags.options()
    }
}

fn emitted(result: Result<emit::Emitted, emit::EmitError>) -> session::Product {
    result
        .map(|emitted| (emitted.text, emitted.warnings))
        .map_err(|error| {
            let help = error.help.unwrap_or_default();
            Box::new(Diagnostic {
                is_usage: error.is_usage,
                ..Diagnostic::new(Severity::Error, None, error.message, help)
            })
        })
}

fn to_json(value: &impl serde::Serialize) -> Result<String, Box<Diagnostic>> {
    let failed = |error| {
        Diagnostic::new(
            Severity::Error,
            None,
            format!("the result cannot be written as JSON: {error}"),
            "",
        )
        .into()
    };
    serde_json::to_string_pretty(value)
        .map(|text| text + "\n")
        .map_err(failed)
}
