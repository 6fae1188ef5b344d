//! `diff`: what a change of policies does, for a reviewer and for CI.

mod changes;
mod details;

use std::path::PathBuf;

use anyhow::Result;
use policy_compiler::Compiled;
use policy_compiler::cli::{Flags, load};
use serde_json::json;

use changes::Kind;
pub use changes::compare;

use crate::console::{self, Reported};

/// The options of `diff`.
#[derive(clap::Args)]
pub struct Args {
    /// The policies as they are: a file, a folder, or `-` for standard input
    old: PathBuf,
    /// The policies as they would be
    new: PathBuf,
    /// Exit with 1 if any counter would start from 0
    #[arg(long)]
    deny_resets: bool,
    /// How to write the result
    #[arg(long, value_enum, default_value_t)]
    format: Format,
    #[command(flatten)]
    flags: Flags,
}

#[derive(Clone, Copy, Default, clap::ValueEnum)]
enum Format {
    /// A line for each change
    #[default]
    Human,
    /// One JSON object
    Json,
}

/// Compares the two, and prints the changes.
pub fn run(args: &Args) -> Result<()> {
    let (old, new) = (compile(&args.old, args)?, compile(&args.new, args)?);
    let changes = compare(&old.plan, &new.plan);
    let resets = changes
        .iter()
        .filter(|change| change.kind == Kind::Reset)
        .count();
    console::print(&match args.format {
        Format::Json => format!("{:#}\n", json!({ "changes": changes, "resets": resets })),
        Format::Human if changes.is_empty() => "No change.\n".into(),
        Format::Human => {
            let lines: String = changes.iter().map(|change| format!("{change}\n")).collect();
            match resets {
                0 => lines + "Every limit that stays keeps its spend.\n",
                1 => lines + "The counters of 1 limit would start from 0.\n",
                _ => format!("{lines}The counters of {resets} limits would start from 0.\n"),
            }
        }
    })?;
    if args.deny_resets && resets > 0 {
        return Err(console::refuse(
            "spend would be forgotten, and `--deny-resets` is given",
        ));
    }
    Ok(())
}

/// Only a side that does not compile has its diagnostics shown. `check` gives the rest.
fn compile(input: &PathBuf, args: &Args) -> Result<Compiled> {
    let loaded = load(std::slice::from_ref(input), &args.flags, None);
    loaded.compiled.ok_or_else(|| {
        console::tell(loaded.report.trim_end());
        Reported(loaded.status).into()
    })
}
