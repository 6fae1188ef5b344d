//! What each command does.

use super::args::{Command, Common, Format};
use super::session::{Done, Product, Session, Streams};
use crate::diagnostic::{Diagnostic, Severity};
use crate::emit::envoy::Routing;
use crate::emit::{self, EmitError, Emitted};
use crate::{AiGateway, Options, explain, schema};

pub(super) fn execute(command: Command, mut streams: Streams<'_>) -> u8 {
    match command {
        Command::Check(common) => {
            let options = Options {
                notes_uncovered_models: true,
                ..common.flags.options()
            };
            Session::start(&common, options, streams).check()
        }
        Command::Compile(common) => Session::start(&common, common.flags.options(), streams)
            .produce(|done| to_json(&done.compiled.plan).map(plain)),
        Command::Explain(with) => {
            let options = outside_a_cluster(&with.common, with.own.envoy.as_ref());
            Session::start(&with.common, options, streams)
                .produce(|done| explained(&with.own, with.common.format, &done))
        }
        Command::Envoy(with) => {
            let options = outside_a_cluster(&with.common, Some(with.own.routing()));
            Session::start(&with.common, options, streams).produce(|done| {
                let layout = done.outcome.layout.as_ref().expect("the routing was given");
                emit::envoy::run(done.compiled, layout, &with.own).map_err(diagnostic)
            })
        }
        Command::EnvoyGateway(with) => {
            let mut options = with.common.flags.options();
            options.ai_gateway.get_or_insert(AiGateway::OnItsRoutes);
            Session::start(&with.common, options, streams).produce(|done| {
                emit::envoy_gateway::run(done.compiled, &with.own).map_err(diagnostic)
            })
        }
        Command::StoreConfig(with) => {
            let options = outside_a_cluster(&with.common, None);
            Session::start(&with.common, options, streams).produce(|done| {
                emit::store_config::run(done.compiled, &with.own).map_err(diagnostic)
            })
        }
        Command::Schema { of } => streams.print(&format!("{:#}\n", schema::of(of))),
    }
}

/// For commands whose output is not applied to a cluster.
pub(super) fn outside_a_cluster(common: &Common, standalone: Option<&Routing>) -> Options {
    Options {
        not_in_cluster: true,
        standalone: standalone.cloned(),
        ..common.flags.options()
    }
}

fn explained(args: &explain::Args, format: Format, done: &Done<'_>) -> Product {
    let explanation = explain::explain(args, done.outcome, done.compiled, done.sources)?;
    Ok(plain(match format {
        Format::Json => to_json(&explanation)?,
        _ => explanation.to_string(),
    }))
}

fn plain(text: String) -> Emitted {
    Emitted {
        text,
        ..Emitted::default()
    }
}

fn diagnostic(error: EmitError) -> Box<Diagnostic> {
    Box::new(error.into())
}

fn to_json(value: &impl serde::Serialize) -> Result<String, Box<Diagnostic>> {
    let failed = |error| {
        let message = format!("the result cannot be written as JSON: {error}");
        Box::new(Diagnostic::new(Severity::Error, None, message, ""))
    };
    serde_json::to_string_pretty(value)
        .map(|text| text + "\n")
        .map_err(failed)
}
