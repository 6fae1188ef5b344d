//! The adapter: Envoy's callbacks in, through the Proxy-Wasm SDK.

mod headers;
mod host;
mod status;

use std::cell::RefCell;
use std::hint::black_box;
use std::rc::Rc;
use std::time::Duration;

use proxy_wasm::hostcalls;
use proxy_wasm::traits::{Context, HttpContext, RootContext};
use proxy_wasm::types::{Action, ContextType, LogLevel};

use self::host::Envoy;
use self::status::Callback;
use crate::{Exchange, Flow, Host, Worker};

/// Claimed when a plan loads, and then left free: enough for the slices of a body that is being
/// edited and a few dozen requests, so that ordinary traffic never waits for the VM to grow.
const WORKING_MEMORY: usize = 768 * 1024;

proxy_wasm::main! {{
    proxy_wasm::set_log_level(LogLevel::Info);
    proxy_wasm::set_root_context(|id| Box::new(Root { id, worker: None }));
}}

struct Root {
    id: u32,
    worker: Option<Rc<Worker>>,
}

/// Without an exchange it does nothing. The SDK panics if it is given no context at all.
struct Stream(Option<Rc<RefCell<Exchange>>>);

impl RootContext for Root {
    fn on_configure(&mut self, _size: usize) -> bool {
        match Worker::new(&Envoy, &self.get_plugin_configuration().unwrap_or_default()) {
            Ok(worker) => {
                self.set_tick_period(Duration::from_millis(worker.tick_period_ms().into()));
                if let Some(replaced) = self.worker.replace(worker) {
                    replaced.retire(&Envoy);
                }
                drop(black_box(Vec::<u8>::with_capacity(WORKING_MEMORY)));
                true
            }
            Err(error) => {
                log::error!("{error}");
                false
            }
        }
    }

    fn on_tick(&mut self) {
        let Some(worker) = &self.worker else {
            return;
        };
        worker.tick(&Envoy);
        if worker.is_retired(&Envoy) && Envoy.enter(self.id) {
            self.worker = None;
            self.set_tick_period(Duration::ZERO);
            let _ = hostcalls::done();
        }
    }

    fn create_http_context(&self, id: u32) -> Option<Box<dyn HttpContext>> {
        Some(Box::new(Stream(
            self.worker.as_ref().map(|worker| Exchange::new(worker, id)),
        )))
    }

    fn get_type(&self) -> Option<ContextType> {
        Some(ContextType::HttpContext)
    }
}

impl Context for Root {
    fn on_grpc_call_response(&mut self, token: u32, status: u32, size: usize) {
        if let Some(worker) = &self.worker {
            worker.on_reply(
                &Envoy,
                token,
                host::grpc_reply(status, size)
                    .as_deref()
                    .map_err(|error| *error),
            );
        }
    }

    fn on_grpc_stream_message(&mut self, token: u32, size: usize) {
        if let Some(worker) = &self.worker
            && let Ok(message) = host::grpc_reply(0, size)
        {
            worker.on_stream_message(&Envoy, token, &message);
        }
    }

    fn on_grpc_stream_close(&mut self, token: u32, _status: u32) {
        if let Some(worker) = &self.worker {
            worker.on_stream_close(&Envoy, token);
        }
    }

    fn on_done(&mut self) -> bool {
        self.worker
            .as_ref()
            .is_none_or(|worker| worker.retire(&Envoy))
    }
}

impl Stream {
    fn drive(&self, callback: Callback, run: impl FnOnce(&mut Exchange) -> Flow) -> Action {
        let exchange = self.0.as_ref();
        callback.action(exchange.map_or(Flow::Continue, |exchange| run(&mut exchange.borrow_mut())))
    }

    fn end(&mut self) {
        if let Some(exchange) = self.0.take() {
            exchange.borrow_mut().on_end(&Envoy);
        }
    }
}

impl HttpContext for Stream {
    fn on_http_request_headers(&mut self, _count: usize, end_of_stream: bool) -> Action {
        self.drive(Callback::Headers, |exchange| {
            exchange.on_request_headers(&Envoy, end_of_stream)
        })
    }

    fn on_http_request_body(&mut self, size: usize, end_of_stream: bool) -> Action {
        self.drive(Callback::Body, |exchange| {
            exchange.on_request_body(&Envoy, size, end_of_stream)
        })
    }

    fn on_http_request_trailers(&mut self, _count: usize) -> Action {
        self.drive(Callback::Trailers, |exchange| {
            exchange.on_request_trailers(&Envoy)
        })
    }

    fn on_http_response_headers(&mut self, _count: usize, end_of_stream: bool) -> Action {
        self.drive(Callback::Headers, |exchange| {
            exchange.on_response_headers(&Envoy, end_of_stream)
        })
    }

    fn on_http_response_body(&mut self, size: usize, end_of_stream: bool) -> Action {
        self.drive(Callback::Body, |exchange| {
            exchange.on_response_body(&Envoy, size, end_of_stream)
        })
    }

    fn on_http_response_trailers(&mut self, _count: usize) -> Action {
        self.drive(Callback::Trailers, |exchange| {
            exchange.on_response_trailers(&Envoy)
        })
    }

    fn on_log(&mut self) {
        self.end();
    }
}

impl Context for Stream {
    fn on_grpc_call_response(&mut self, token: u32, status: u32, size: usize) {
        if let Some(exchange) = &self.0 {
            let reply = host::grpc_reply(status, size);
            exchange
                .borrow_mut()
                .on_reply(&Envoy, token, reply.as_deref().map_err(|error| *error));
        }
    }

    /// Envoy may defer a stream's access log, and with it `on_log`, until its filters are gone.
    fn on_done(&mut self) -> bool {
        self.end();
        true
    }
}
