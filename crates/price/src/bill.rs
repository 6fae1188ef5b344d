//! What one call costs.

use std::fmt;
use std::sync::Arc;

use tokenweir_meter::{Reading, Source, Usage};

use crate::decimal::Scaled;
use crate::entry::{Occasion, Rates};
use crate::list::Found;
use crate::sum::{Item, items};
use crate::{Decimal, PriceList};

/// A nanodollar, in the 10^-18 dollars that items are added up in.
const NANODOLLAR: u128 = 1_000_000_000;
/// Anthropic's premium on tokens when a call asks to stay in the United States.
const US_RESIDENCY: Decimal = Decimal::new(11, 1);

/// A call to price.
#[derive(Clone, Copy, Debug)]
pub struct Call<'a> {
    /// What it consumed.
    pub reading: &'a Reading,
    /// The model that the provider was asked for.
    pub requested: Option<&'a str>,
    /// The catalogue's id of who served it. Without one, the model's maker is assumed.
    pub provider: Option<&'a str>,
    /// When it was made, in milliseconds since 1970.
    pub now: u64,
}

/// What a call costs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bill {
    /// The sum, rounded to the nearest.
    pub nanodollars: u64,
    /// The entry of the model that answered, or `fallback`, or `provider` for the provider's own
    /// figure. It comes from the plan, never from a client.
    pub entry: Arc<str>,
    /// Whether any part of the call was charged the fallback.
    pub unpriced: bool,
}

/// One line of a bill's sum, for people.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Line {
    entry: Arc<str>,
    provider: Option<String>,
    item: Item,
}

impl PriceList {
    /// What a call costs.
    pub fn bill(&self, call: &Call<'_>) -> Bill {
        self.add_up(call, &mut |_, _| {})
    }

    /// What a call costs, and the lines that add up to that.
    pub fn explain(&self, call: &Call<'_>) -> (Bill, Vec<Line>) {
        let mut lines = Vec::new();
        let bill = self.add_up(call, &mut |found, item| {
            lines.push(Line {
                entry: found.entry.name.clone(),
                provider: found.provider.map(str::to_owned),
                item,
            });
        });
        for model in lines.chunk_by_mut(|one, next| one.entry == next.entry) {
            model.sort_by_key(|line| line.item.unit.position());
        }
        (bill, lines)
    }

    fn add_up(&self, call: &Call<'_>, note: &mut dyn FnMut(Found<'_>, Item)) -> Bill {
        let reading = call.reading;
        let figure = reading.terms.as_ref().and_then(|terms| terms.provider_cost);
        if let (true, Some(nanodollars)) = (self.provider_cost, figure) {
            return Bill {
                nanodollars,
                entry: "provider".into(),
                unpriced: false,
            };
        }

        let main = self.find(reading.model(), call.requested, call.provider);
        if reading.source == Source::None && reading.usage == Usage::default() {
            return Bill {
                nanodollars: 0,
                entry: main
                    .map_or(&self.fallback, |found| found.entry)
                    .name
                    .clone(),
                unpriced: false,
            };
        }

        let fallback = Found {
            entry: &self.fallback,
            provider: None,
            has_variants: false,
        };
        let mut sum = 0_u128;
        let mut unpriced = false;
        let mut charge = |found: Option<Found<'_>>, usage: &Usage| {
            let rates_of =
                |found: Found<'_>| found.entry.rates(occasion(found, call), usage.input_tokens);
            let own = found
                .map(|found| (found, rates_of(found)))
                .filter(|(_, rates)| can_price(rates, usage, reading));
            unpriced |= own.is_none();
            let (found, rates) = own.unwrap_or_else(|| (fallback, rates_of(fallback)));
            for item in items(usage, &rates).map(|item| with_premium(item, reading)) {
                sum = sum.saturating_add(item.cost());
                note(found, item);
            }
            found.entry.name.clone()
        };
        let entry = charge(main, &reading.own_usage());
        for (model, usage) in reading.other_models() {
            charge(self.find(Some(model), None, call.provider), usage);
        }
        let nanodollars = sum.saturating_add(NANODOLLAR / 2) / NANODOLLAR;
        Bill {
            nanodollars: nanodollars.try_into().unwrap_or(u64::MAX),
            entry,
            unpriced,
        }
    }
}

/// An estimate is in tokens, and some entries have rates only for hours or pages. That must not
/// make the call free. An entry without any rate, though, is that of a free model.
fn can_price(rates: &Rates, usage: &Usage, reading: &Reading) -> bool {
    reading.source != Source::Estimated
        || rates.is_empty()
        || *usage == Usage::default()
        || items(usage, rates).next().is_some()
}

fn with_premium(mut item: Item, reading: &Reading) -> Item {
    let terms = reading.terms.as_ref();
    let stays_in_us = terms.is_some_and(|terms| terms.residency.as_deref() == Some("us"));
    if stays_in_us && item.unit.is_tokens() {
        item.rate = item.rate.times(US_RESIDENCY);
    }
    item
}

fn occasion<'a>(found: Found<'_>, call: &Call<'a>) -> Occasion<'a> {
    let terms = if found.has_variants {
        call.reading.terms.as_deref()
    } else {
        None
    };
    Occasion {
        now: call.now,
        service_tier: terms.and_then(|terms| terms.service_tier.as_deref()),
        speed: terms.and_then(|terms| terms.speed.as_deref()),
    }
}

impl fmt::Display for Line {
    /// Such as `openai gpt-4o: 1000 input at $2.5 for a million tokens = $0.0025`.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Item { unit, amount, rate } = self.item;
        if let Some(provider) = &self.provider {
            write!(f, "{provider} ")?;
        }
        write!(f, "{}: {amount} ", self.entry)?;
        if unit.is_time() {
            f.write_str("ms of ")?;
        }
        let (field, lot, cost) = (unit.field(), unit.lot(), Scaled(self.item.cost()));
        write!(f, "{field} at ${rate} for {lot} = ${cost}")
    }
}
