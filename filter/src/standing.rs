//! Which of a request's limits binds, and the headers that describe it.

use tokenweir_ledger::{Rule, Standing};

/// The names of one set of rate limit headers, and how its reset is written.
pub struct HeaderSet {
    names: [&'static str; 3],
    write_reset: fn(u64) -> String,
}

/// The IETF draft's headers, as Envoy's own rate limit filter sends them.
pub const GENERIC: HeaderSet = HeaderSet {
    names: [
        "x-ratelimit-limit",
        "x-ratelimit-remaining",
        "x-ratelimit-reset",
    ],
    write_reset: digits,
};

/// OpenAI's headers.
pub const TOKENS: HeaderSet = HeaderSet {
    names: [
        "x-ratelimit-limit-tokens",
        "x-ratelimit-remaining-tokens",
        "x-ratelimit-reset-tokens",
    ],
    write_reset: go_duration,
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

impl HeaderSet {
    /// Describes a standing. A store that gives no figures leaves only the ceiling.
    pub fn write(&self, standing: &Standing, set: &mut dyn FnMut(&'static str, Option<String>)) {
        let [limit, left, reset] = self.names;
        set(limit, Some(digits(standing.ceiling)));
        set(left, standing.known.then(|| digits(standing.room())));
        set(
            reset,
            standing
                .known
                .then(|| (self.write_reset)(standing.reset.div_ceil(1000))),
        );
    }
}

fn digits(number: u64) -> String {
    itoa::Buffer::new().format(number).to_owned()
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
