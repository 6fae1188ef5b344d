//! Which of a request's limits binds, and the headers that describe it.

use tokenweir_ledger::{Rule, Standing};

/// The names of one set of rate limit headers, and how its reset is written.
pub struct HeaderSet {
    names: [&'static str; 3],
    /// The reset is written as `1h0m30s` rather than in seconds.
    has_units: bool,
}

/// The IETF draft's headers, as Envoy's own rate limit filter sends them.
pub const GENERIC: HeaderSet = HeaderSet {
    names: [
        "x-ratelimit-limit",
        "x-ratelimit-remaining",
        "x-ratelimit-reset",
    ],
    has_units: false,
};

/// OpenAI's headers.
pub const TOKENS: HeaderSet = HeaderSet {
    names: [
        "x-ratelimit-limit-tokens",
        "x-ratelimit-remaining-tokens",
        "x-ratelimit-reset-tokens",
    ],
    has_units: true,
};

/// The check that decides `rule`, of those that `counts` accepts: the tightest where all must have
/// room, and the loosest where one is enough.
pub fn binding(
    rule: &Rule,
    standings: &[Standing],
    counts: &dyn Fn(usize) -> bool,
) -> Option<usize> {
    // Of two spent counters, the one that frees up later is the tighter.
    let slack = |check: &usize| {
        standings
            .get(*check)
            .map(|standing| (standing.room(), std::cmp::Reverse(standing.retry)))
    };
    match rule {
        Rule::Room(check) => Some(*check).filter(|check| counts(*check)),
        Rule::All(rules) => rules
            .iter()
            .filter_map(|rule| binding(rule, standings, counts))
            .min_by_key(slack),
        Rule::Any(rules) => rules
            .iter()
            .filter_map(|rule| binding(rule, standings, counts))
            .max_by_key(slack),
    }
}

/// Takes a header's name, and its value or `None` if it must be absent.
pub type SetHeader<'a> = &'a mut dyn FnMut(&'static str, Option<&str>);

impl HeaderSet {
    /// Describes a standing. A store that gives no figures leaves only the ceiling.
    #[inline(never)]
    pub fn write(&self, standing: &Standing, set: SetHeader<'_>) {
        let [limit, left, reset] = self.names;
        let mut digits = itoa::Buffer::new();
        set(limit, Some(digits.format(standing.ceiling)));
        if !standing.known {
            set(left, None);
            return set(reset, None);
        }
        set(left, Some(digits.format(standing.room())));
        let seconds = standing.reset.div_ceil(1000);
        if self.has_units {
            set(reset, Some(&go_duration(seconds)));
        } else {
            set(reset, Some(digits.format(seconds)));
        }
    }
}

/// `1h0m30s`, `6m0s` or `1s`, as OpenAI writes it.
fn go_duration(seconds: u64) -> String {
    let mut text = String::with_capacity(16);
    for (amount, unit) in [
        (seconds / 3600, 'h'),
        (seconds / 60 % 60, 'm'),
        (seconds % 60, 's'),
    ] {
        if amount > 0 || unit == 's' || !text.is_empty() {
            text.push_str(itoa::Buffer::new().format(amount));
            text.push(unit);
        }
    }
    text
}
