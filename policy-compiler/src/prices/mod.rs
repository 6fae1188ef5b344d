//! What calls cost: the price table, and the `Prices` resources that come before it.

mod read;

use std::cell::OnceCell;
use std::collections::BTreeSet;

use tokenweir_plan::{Limit, Plan};
use tokenweir_price::PriceList;
use tokenweir_price::catalog::{Catalog, Choices, Fallback, UnknownModel};

pub(crate) use read::OwnPrices;

use crate::Options;
use crate::budget::Budget;
use crate::diagnostic::{Diagnostic, Report, Severity, listed, or_did_you_mean, quoted};
use crate::emit::envoy::Routing;
use crate::input::{Field, read_text};

/// The built-in table or that of `--prices`, read when it is first needed.
pub(crate) struct PriceTable<'a> {
    options: &'a Options,
    report: &'a Report<'a>,
    /// `None` inside if the file could not be used, which has been reported.
    catalog: OnceCell<Option<Catalog>>,
}

impl<'a> PriceTable<'a> {
    pub fn new(options: &'a Options, report: &'a Report<'a>) -> Self {
        Self {
            options,
            report,
            catalog: OnceCell::new(),
        }
    }

    /// The id of the provider that a field names.
    pub fn provider(&self, field: Field<'_>) -> Option<String> {
        self.find_provider(field.word()?, |message, help| field.error(message, help))
    }

    /// `--priced-by`, with each provider's id.
    pub fn flagged_providers(&self) -> Vec<(String, String)> {
        let refuse = |message, help| {
            self.report
                .add(Diagnostic::usage(format!("`--priced-by`: {message}"), help))
        };
        let flagged = self.options.providers.iter();
        flagged
            .filter_map(|(backend, name)| {
                Some((backend.clone(), self.find_provider(name, refuse)?))
            })
            .collect()
    }

    /// Gives the plan prices if it has a use for them, and then says which table they are from.
    pub fn add_to(&self, plan: &mut Plan, own: &OwnPrices, budgets: &[Budget]) -> Option<String> {
        let uses_price = |limit: &Limit| limit.reads_price() || limit.history;
        if !own.are_given && self.options.prices.is_none() && !plan.limits.iter().any(uses_price) {
            plan.providers.clear();
            plan.limits
                .iter_mut()
                .for_each(|limit| limit.provider = None);
            return None;
        }
        let catalog = self.catalog()?;
        // A `--provider` charges its own prices, unless `--priced-by` names others.
        for name in self.options.standalone.iter().flat_map(Routing::providers) {
            let Some(id) = catalog.provider(name) else {
                continue;
            };
            for cluster in [name.to_owned(), format!("default/{name}")] {
                plan.providers.entry(cluster).or_insert_with(|| id.into());
            }
        }
        let of_limits = plan
            .limits
            .iter()
            .filter_map(|limit| limit.provider.as_ref());
        let providers: BTreeSet<_> = plan.providers.values().chain(of_limits).cloned().collect();
        let mut choices = Choices {
            providers: providers.into_iter().collect(),
            ..own.choices.clone()
        };
        // Each unknown model is reported and set aside, so that one run shows them all.
        plan.prices = loop {
            match catalog.prices(&choices) {
                Ok(prices) => break Some(prices),
                Err(UnknownModel { index }) => {
                    let model = choices.own[index].like.take()?;
                    self.report.error(
                        own.like_spans[index],
                        format!("the price table has no model {}", quoted(&model)),
                        or_nearest_model(
                            &model,
                            catalog,
                            "name its `provider`, or give the rates themselves",
                        ),
                    );
                }
            }
        };
        if plan.providers.is_empty() {
            self.note_unpriced(plan, budgets, &own.choices.fallback, catalog);
        }
        Some(match &self.options.prices {
            Some(path) => format!("{}, {}", path.display(), catalog.description()),
            None => format!("built in, {}", catalog.description()),
        })
    }

    fn note_unpriced(
        &self,
        plan: &Plan,
        budgets: &[Budget],
        fallback: &Fallback,
        catalog: &Catalog,
    ) {
        let Some(Ok(list)) = plan.prices.as_ref().map(PriceList::new) else {
            return;
        };
        let fate = match fallback {
            Fallback::Refuse => "refused",
            Fallback::Rates(_) => "charged the fallback, unless the response names another",
        };
        for budget in budgets {
            let Some(draft) = budget.limits.iter().find(|draft| draft.limit.reads_price()) else {
                continue;
            };
            for (model, span) in &budget.models {
                if !model.contains('*') && !list.knows(model, draft.limit.provider.as_deref()) {
                    self.report.note(
                        *span,
                        format!("the model {} has no price, so it is {fate}", quoted(model)),
                        or_nearest_model(
                            model,
                            catalog,
                            "give it one in a `Prices` resource, or name its `provider`",
                        ),
                    );
                }
            }
        }
    }

    fn find_provider(&self, name: &str, refuse: impl FnOnce(String, String)) -> Option<String> {
        let catalog = self.catalog()?;
        let id = catalog.provider(name);
        if id.is_none() {
            let known = format!("it has {}", listed(catalog.providers()));
            refuse(
                format!("the price table has no provider {}", quoted(name)),
                or_did_you_mean(name, catalog.providers(), known),
            );
        }
        id.map(Into::into)
    }

    fn catalog(&self) -> Option<&Catalog> {
        self.catalog.get_or_init(|| self.load()).as_ref()
    }

    fn load(&self) -> Option<Catalog> {
        let Some(path) = &self.options.prices else {
            return Some(Catalog::built_in());
        };
        match read_text(path).and_then(|text| Catalog::from_json(&text)) {
            Ok(catalog) => {
                for note in catalog.notes() {
                    let message = format!("in `{}`, {note}", path.display());
                    self.report
                        .add(Diagnostic::new(Severity::Note, None, message, ""));
                }
                Some(catalog)
            }
            Err(cause) => {
                self.report.add(Diagnostic::usage(
                    format!("cannot use the prices in `{}`: {cause}", path.display()),
                    "`--prices` takes the JSON of genai-prices; give a `Prices` resource as an input instead",
                ));
                None
            }
        }
    }
}

/// The table is too long for [`or_did_you_mean`], and its names too much alike.
fn or_nearest_model(written: &str, catalog: &Catalog, otherwise: &str) -> String {
    let is_near = |model: &&str| {
        model.len().abs_diff(written.len()) <= 1 && strsim::osa_distance(model, written) == 1
    };
    match catalog.models().find(is_near) {
        Some(meant) => format!("did you mean {}? If not, {otherwise}", quoted(meant)),
        None => otherwise.into(),
    }
}
