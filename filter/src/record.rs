//! The usage record: one JSON object for each request under a limit.

use tokenweir_meter::Reading;

use crate::Host;

/// What became of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Its limits had room.
    Admitted,
    /// A limit had none.
    Refused,
    /// A limit had none only because of other requests' holds.
    Held,
    /// The store or a predicate failed, and it passed.
    FailedOpen,
    /// The store or a predicate failed, and it got 503.
    FailedClosed,
    /// A limit depends on its body, which could not be read.
    Unreadable,
    /// It consumes no tokens, and only token budgets cover it.
    Exempt,
    /// No limit covers it.
    Unmatched,
    /// It ended before there was a verdict.
    Abandoned,
}

/// What a request cost under one limit.
pub struct Cost<'a> {
    pub policy: &'a str,
    pub limit: &'a str,
    pub tenant: &'a str,
    pub cost: u64,
    pub shadow: bool,
    /// The counter had no room at admission.
    pub over: bool,
}

/// A record whose costs are being listed.
///
/// It is written directly: a serializer would check and copy each of its fixed keys every time.
pub struct Record {
    json: Vec<u8>,
}

impl Record {
    pub fn new(model: Option<&str>, reading: &Reading, verdict: Verdict) -> Self {
        let usage = &reading.usage;
        let mut record = Self {
            json: Vec::with_capacity(512),
        };
        match model {
            Some(model) => record.raw(r#"{"model":"#).string(model),
            None => record.raw(r#"{"model":null"#),
        };
        for (key, count) in [
            (r#","input_tokens":"#, usage.input_tokens),
            (r#","output_tokens":"#, usage.output_tokens),
            (r#","total_tokens":"#, usage.total_tokens),
            (r#","cached_input_tokens":"#, usage.cached_input_tokens),
            (
                r#","cache_creation_input_tokens":"#,
                usage.cache_creation_input_tokens,
            ),
            (r#","reasoning_tokens":"#, usage.reasoning_tokens),
        ] {
            record.raw(key).number(count);
        }
        record.raw(r#","source":""#).raw(reading.source.label());
        record.raw(r#"","verdict":""#).raw(verdict.name());
        record.raw(r#"","costs":["#);
        record
    }

    pub fn add(&mut self, cost: &Cost<'_>) {
        if self.json.last() == Some(&b'}') {
            self.raw(",");
        }
        self.raw(r#"{"policy":"#).string(cost.policy);
        self.raw(r#","limit":"#).string(cost.limit);
        self.raw(r#","tenant":"#).string(cost.tenant);
        self.raw(r#","cost":"#).number(cost.cost);
        if cost.shadow {
            self.raw(r#","shadow":true"#);
        }
        if cost.over {
            self.raw(r#","over":true"#);
        }
        self.json.push(b'}');
    }

    /// Writes it to the filter state `wasm.tokenweir.usage`.
    pub fn publish(mut self, host: &impl Host) {
        self.raw("]}");
        host.publish("tokenweir.usage", &self.json);
    }

    #[inline(never)]
    fn raw(&mut self, json: &str) -> &mut Self {
        self.json.extend_from_slice(json.as_bytes());
        self
    }

    #[inline(never)]
    fn number(&mut self, number: u64) {
        self.raw(itoa::Buffer::new().format(number));
    }

    #[inline(never)]
    fn string(&mut self, text: &str) -> &mut Self {
        // Writing to a Vec cannot fail.
        let _ = serde_json::to_writer(&mut self.json, text);
        self
    }
}

impl Verdict {
    pub const ALL: [Self; 9] = [
        Self::Admitted,
        Self::Refused,
        Self::Held,
        Self::FailedOpen,
        Self::FailedClosed,
        Self::Unreadable,
        Self::Exempt,
        Self::Unmatched,
        Self::Abandoned,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Admitted => "admitted",
            Self::Refused => "refused",
            Self::Held => "held",
            Self::FailedOpen => "failed_open",
            Self::FailedClosed => "failed_closed",
            Self::Unreadable => "unreadable",
            Self::Exempt => "exempt",
            Self::Unmatched => "unmatched",
            Self::Abandoned => "abandoned",
        }
    }

    /// Whether the request goes to the upstream.
    pub fn passes(self) -> bool {
        matches!(
            self,
            Self::Admitted | Self::FailedOpen | Self::Exempt | Self::Unmatched
        )
    }
}
