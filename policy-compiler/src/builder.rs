//! Gathers the limits that get bound, and the account of each policy that `check` and `explain` give.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use tokenweir_plan::Limit;

use crate::ObjectName;
use crate::diagnostic::Report;
use crate::input::Span;
use crate::policy::{Draft, Policy};
use crate::topology::{Place, TargetRef, Topology};

/// Where one of the plan's limits came from.
pub(crate) struct Provenance {
    pub span: Span,
    /// Each of its conditions, in words.
    pub reasons: Vec<String>,
    /// What it charges, in words.
    pub cost: String,
}

/// What became of one policy.
pub(crate) struct Account {
    /// Where its name is.
    pub span: Span,
    /// How each of its targets was bound.
    pub bindings: Vec<String>,
    /// The places that its Gateway and route targets mean.
    pub places: BTreeSet<Place>,
    /// Its limits as written, bound or not.
    pub limits: Vec<Written>,
    /// Whether all of its targets belong to other Gateways.
    pub is_elsewhere: bool,
    /// Whether its author has been told that it is not in the plan, and why.
    is_excused: bool,
}

/// A limit as its policy writes it.
pub(crate) struct Written {
    pub id: String,
    pub name: String,
    pub span: Span,
}

#[derive(Default)]
pub(crate) struct Builder {
    pub limits: Vec<Limit>,
    /// One for each of `limits`.
    pub provenance: Vec<Provenance>,
    /// By the policy's label.
    pub accounts: BTreeMap<String, Account>,
    /// Every route that a policy targets.
    pub targeted_routes: BTreeSet<ObjectName>,
    positions: HashMap<(String, String), usize>,
}

impl Builder {
    /// Opens the account of a policy.
    pub fn declare<'a>(&mut self, policy: &Policy, drafts: impl Iterator<Item = &'a Draft>) {
        let limits = drafts
            .map(|draft| Written {
                id: draft.limit.id.clone(),
                name: draft.limit.name.clone(),
                span: draft.span,
            })
            .collect();
        self.accounts.insert(
            policy.label.clone(),
            Account {
                span: policy.span,
                bindings: Vec::new(),
                places: BTreeSet::new(),
                limits,
                is_elsewhere: false,
                is_excused: false,
            },
        );
    }

    pub fn describe(&mut self, policy: &Policy, binding: String) {
        if let Some(account) = self.accounts.get_mut(&policy.label) {
            account.bindings.push(binding);
        }
    }

    /// Records that a diagnostic already says why the policy may be left out of the plan.
    pub fn excuse(&mut self, policy: &Policy) {
        if let Some(account) = self.accounts.get_mut(&policy.label) {
            account.is_excused = true;
        }
    }

    /// The places that a policy's Gateway and route targets mean.
    pub fn attach(
        &mut self,
        policy: &Policy,
        targets: &[TargetRef],
        topology: &Topology,
        report: &Report<'_>,
    ) -> BTreeSet<Place> {
        let mut places = BTreeSet::new();
        for resolved in targets
            .iter()
            .filter_map(|target| topology.resolve(target, report))
        {
            self.describe(policy, resolved.description);
            places.extend(resolved.place);
        }
        let is_elsewhere = places.is_empty() && !targets.is_empty();
        if is_elsewhere {
            report.note(
                policy.span,
                format!("{} is left out: it is for another Gateway", policy.label),
                "compile it with that Gateway's `--gateway`",
            );
        }
        if let Some(account) = self.accounts.get_mut(&policy.label) {
            (account.is_elsewhere, account.places) = (is_elsewhere, places.clone());
        }
        self.targeted_routes
            .extend(places.iter().filter_map(|place| place.route.clone()));
        places
    }

    /// The position of a limit in the plan. Places that need it adapted, each in the way that
    /// `variant` names, get copies that share its counters.
    pub fn place(&mut self, draft: &Draft, variant: &str, adapt: impl FnOnce(&mut Draft)) -> usize {
        *self
            .positions
            .entry((draft.limit.id.clone(), variant.into()))
            .or_insert_with(|| {
                let mut draft = draft.clone();
                adapt(&mut draft);
                self.limits.push(draft.limit);
                self.provenance.push(Provenance {
                    span: draft.span,
                    reasons: draft.reasons,
                    cost: draft.cost,
                });
                self.limits.len() - 1
            })
    }

    /// Warns of the policies that precedence has left nothing of.
    pub fn check_all_are_used(&self, report: &Report<'_>) {
        let used: HashSet<_> = self.limits.iter().map(|limit| &limit.policy).collect();
        for (label, account) in &self.accounts {
            if !account.is_excused
                && !account.is_elsewhere
                && !account.limits.is_empty()
                && !used.contains(label)
            {
                let help = "`explain` shows which limits apply instead; merge the policies, or remove this one";
                report.warn(account.span, format!("{label} can never apply: other policies take precedence wherever it is bound"), help);
            }
        }
    }
}
