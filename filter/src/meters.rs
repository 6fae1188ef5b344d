//! A response's meters. A policy may say where an API reports its total; that must price its own
//! limits and no others, so there is one meter for each list of pointers. Usually that is one.

use tokenweir_meter::{Reading, RequestMeter, ResponseMeter};
use tokenweir_plan::{Headers, Limit};

pub struct Meters {
    /// Gives the usage record, edits the body, and prices every limit that no other meter does.
    main: ResponseMeter,
    others: Vec<(Vec<String>, ResponseMeter)>,
}

impl Meters {
    pub fn new<'a>(
        request: &RequestMeter,
        status: u16,
        headers: &Headers,
        limits: impl Iterator<Item = &'a Limit>,
    ) -> Self {
        // A repeated Content-Encoding is one list; of any other header the first is enough.
        let encoding = headers.text("content-encoding");
        let header = |name: &str| match name {
            "content-encoding" => encoding.as_deref(),
            _ => str::from_utf8(headers.first(name)?).ok(),
        };
        let meter = |pointers| ResponseMeter::new(request, status, &header, pointers);

        let mut lists: Vec<&[String]> = limits
            .filter(|limit| limit.counts_tokens())
            .map(|limit| &limit.total_pointers[..])
            .collect();
        // The empty list sorts first, so the main meter has pointers if any has.
        lists.sort_unstable();
        lists.dedup();
        Self {
            main: meter(lists.pop().unwrap_or_default()),
            others: lists
                .into_iter()
                .map(|pointers| (pointers.to_vec(), meter(pointers)))
                .collect(),
        }
    }

    pub fn main(&self) -> &ResponseMeter {
        &self.main
    }

    /// Whether the main meter's reading is the only one.
    pub fn is_single(&self) -> bool {
        self.others.is_empty()
    }

    /// The reading for a limit that the main meter does not price.
    pub fn other_reading(&self, limit: &Limit) -> Option<Reading> {
        self.others
            .iter()
            .find(|(pointers, _)| *pointers == limit.total_pointers)
            .map(|(_, meter)| meter.reading())
    }

    /// As [`ResponseMeter::feed`].
    pub fn feed(&mut self, bytes: &[u8], edited: &mut Vec<u8>) -> bool {
        for (_, meter) in &mut self.others {
            meter.feed(bytes, edited);
        }
        self.main.feed(bytes, edited)
    }

    /// As [`ResponseMeter::finish`].
    pub fn finish(&mut self, rest: &mut Vec<u8>) -> bool {
        for (_, meter) in &mut self.others {
            meter.finish(&mut Vec::new());
        }
        self.main.finish(rest)
    }
}
