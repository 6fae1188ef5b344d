//! The policies and keys that are in force, and what they are checked for.

use std::rc::Rc;

use anyhow::{Result, ensure};
use policy_compiler::Compiled;
use policy_compiler::cli::load;
use policy_compiler::emit::envoy::{self, File, Layout, Live, TeamKeys};
use tokenweir_plan::Plan;

use super::Args;
use crate::console::{self, Reported};

/// One compilation of the policies, for this gateway.
pub struct Policies {
    /// The plan, bound to the routes.
    pub compiled: Compiled,
    /// The routes, and the servers that they lead to.
    pub layout: Layout,
}

/// Policies and keys that a gateway can run on.
pub struct Setup {
    /// Shared with the next setup when only the keys change.
    pub policies: Rc<Policies>,
    /// The team keys that clients authenticate with.
    pub keys: TeamKeys,
    warnings: Vec<String>,
}

/// Compiles the policies as they are saved now, and prints their diagnostics.
pub fn compile(args: &Args) -> Result<Rc<Policies>> {
    let loaded = load(&args.inputs, &args.flags, Some(&args.gateway.routing));
    if !loaded.report.is_empty() {
        console::tell(loaded.report.trim_end());
    }
    let (compiled, layout) = loaded
        .compiled
        .zip(loaded.layout)
        .ok_or(Reported(loaded.status))?;
    Ok(Rc::new(Policies { compiled, layout }))
}

impl Setup {
    /// Refuses grave mistakes, and prints the warnings that `previous` did not have.
    pub fn new(
        args: &Args,
        policies: Rc<Policies>,
        keys: TeamKeys,
        previous: Option<&Self>,
    ) -> Result<Self> {
        ensure!(
            keys.are_required() || previous.is_none_or(|setup| !setup.keys.are_required()),
            "the keys in {} are gone, which would let everybody in; if that is meant, restart",
            args.data.keys_file().display()
        );
        let Policies { compiled, layout } = &*policies;
        let mut warnings = envoy::warnings(compiled, layout, &args.gateway);
        let mut is_grave = false;
        for mistake in envoy::mistakes(&compiled.plan, layout, &args.gateway, &keys) {
            if mistake.is_grave {
                console::tell(format_args!("error: {}", mistake.message));
                is_grave = true;
            } else {
                warnings.push(mistake.message);
            }
        }
        ensure!(!is_grave, Reported(2));
        let known = previous.map_or(&[][..], |setup| &setup.warnings);
        for warning in warnings.iter().filter(|warning| !known.contains(warning)) {
            console::tell(format_args!("warning: {warning}"));
        }
        Ok(Self {
            policies,
            keys,
            warnings,
        })
    }

    /// The plan that Envoy is given.
    pub fn plan(&self) -> &Plan {
        &self.policies.compiled.plan
    }

    /// Envoy's files for these policies and keys.
    pub fn files(&self, live: &mut Live) -> Result<Vec<File>> {
        Ok(live.files(self.plan(), &self.policies.layout, &self.keys)?)
    }

    /// Who may call, in words.
    pub fn access(&self) -> String {
        match self
            .keys
            .keys
            .iter()
            .filter(|key| key.key.is_some())
            .count()
        {
            _ if !self.keys.are_required() => {
                "none; `tokenweir key add team=NAME` makes one".into()
            }
            0 => "all are revoked, so every request is refused".into(),
            count => format!("{count}, and every request needs one"),
        }
    }
}
