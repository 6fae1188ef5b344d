//! The `policy-compiler` command line, which another program can mount with [`Command`] and
//! [`execute`].

mod args;
mod command;
mod flags;
mod output;
mod session;
mod summary;

use std::ffi::OsString;
use std::io::{self, IsTerminal, Read, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

pub use args::Command;
use args::{Cli, Common, TopCommand};
pub use flags::Flags;
pub use session::Loaded;
use session::{Session, Streams};

use crate::emit::envoy::Routing;

const FINE: u8 = 0;
const WRONG_POLICIES: u8 = 1;
const WRONG_USAGE: u8 = 2;

/// Runs the process's own command line.
pub fn main() -> ExitCode {
    with_own_streams(|streams| dispatch(std::env::args_os().collect(), streams)).into()
}

/// Runs one command on the process's own streams, and returns its exit status.
pub fn execute(command: Command) -> u8 {
    with_own_streams(|streams| command::execute(command, streams))
}

/// Reads and compiles `inputs` for use outside a cluster, and prints nothing. `standalone` is
/// [`crate::Options::standalone`].
pub fn load(inputs: &[PathBuf], flags: &Flags, standalone: Option<&Routing>) -> Loaded {
    let common = Common::new(inputs, flags);
    let options = command::outside_a_cluster(&common, standalone);
    with_own_streams(|streams| Session::start(&common, options, streams).into_loaded())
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

fn with_own_streams<T>(then: impl FnOnce(Streams<'_>) -> T) -> T {
    let wants_color = io::stderr().is_terminal()
        && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    then(Streams {
        stdin: &mut io::stdin(),
        stdout: &mut io::stdout(),
        stderr: &mut io::stderr(),
        wants_color,
    })
}

fn dispatch(args: Vec<OsString>, mut streams: Streams<'_>) -> u8 {
    match Cli::try_parse_from(args).map(|cli| cli.command) {
        Ok(TopCommand::Mountable(command)) => command::execute(command, streams),
        Ok(TopCommand::Completions { shell }) => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "policy-compiler", &mut script);
            streams.print(&String::from_utf8_lossy(&script))
        }
        Err(error) if error.use_stderr() => {
            streams.complain(&error.to_string());
            WRONG_USAGE
        }
        Err(help) => streams.print(&help.to_string()),
    }
}
