//! The benchmark's `floor`: a module that asks of Envoy what the filter asks for one request on the
//! `local` store, and computes nothing. What it costs, no tuning of the filter's own code can save.

#![cfg(target_arch = "wasm32")]
#![expect(missing_docs, reason = "the SDK's macro exports an entry point")]

use proxy_wasm::traits::{Context, HttpContext};
use proxy_wasm::types::Action;

const RATE_LIMIT_HEADERS: [&str; 6] = [
    "x-ratelimit-limit",
    "x-ratelimit-remaining",
    "x-ratelimit-reset",
    "x-ratelimit-limit-tokens",
    "x-ratelimit-remaining-tokens",
    "x-ratelimit-reset-tokens",
];

/// The filter raises the length of a request that it may have to edit, and fills the room with spaces.
const PADDING: &[u8] = &[b' '; 40];

const COUNTER: &str = "counter";

proxy_wasm::main! {{
    proxy_wasm::set_http_context(|_, _| Box::new(Floor { pads: false }));
}}

struct Floor {
    pads: bool,
}

impl Context for Floor {}

impl Floor {
    fn read_counter(&self) {
        self.get_current_time();
        self.get_shared_data(COUNTER);
    }
}

impl HttpContext for Floor {
    fn on_http_request_headers(&mut self, _count: usize, _end_of_stream: bool) -> Action {
        let headers = self.get_http_request_headers_bytes();
        let header = |wanted: &str| {
            let (_, value) = headers.iter().find(|(name, _)| name == wanted)?;
            str::from_utf8(value).ok()
        };
        self.get_property(vec!["xds", "cluster_name"]);
        if header(":path").is_some_and(|path| path.contains("/chat/"))
            && header("content-encoding").is_none()
            && let Some(length) =
                header("content-length").and_then(|text| text.parse::<usize>().ok())
        {
            let raised = (length + PADDING.len()).to_string();
            self.set_http_request_header("content-length", Some(&raised));
            self.pads = true;
        }
        Action::Continue
    }

    fn on_http_request_body(&mut self, size: usize, end_of_stream: bool) -> Action {
        if size > 0 {
            self.get_http_request_body(0, size);
        }
        if end_of_stream {
            if self.pads {
                self.set_http_request_body(size, 0, PADDING);
            }
            self.read_counter();
        }
        Action::Continue
    }

    fn on_http_response_headers(&mut self, _count: usize, _end_of_stream: bool) -> Action {
        self.get_http_response_headers_bytes();
        for name in RATE_LIMIT_HEADERS {
            self.add_http_response_header(name, "4000000000");
        }
        Action::Continue
    }

    fn on_http_response_body(&mut self, size: usize, end_of_stream: bool) -> Action {
        if size > 0 {
            self.get_http_response_body(0, size);
        }
        if end_of_stream {
            self.read_counter();
            let _ = self.set_shared_data(COUNTER, Some(&[0; 40]), None);
        }
        Action::Continue
    }

    fn on_log(&mut self) {
        self.set_property(vec!["tokenweir.usage"], Some(&[b' '; 300]));
    }
}
