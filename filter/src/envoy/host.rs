//! [`Host`] by the SDK's host calls.
//!
//! The SDK panics on any status that it does not expect, and on a header that is not UTF-8 if it
//! is read as a string. So headers are read as bytes, and a body is touched only from its callback.

use std::time::{Duration, UNIX_EPOCH};

use prost::Message;
use proxy_wasm::hostcalls;
use proxy_wasm::types::{BufferType, MapType, MetricType};
use tokenweir_ledger::StoreError;
use tokenweir_ledger::local::SharedData;
use tokenweir_ledger::remote::Call;
use tokenweir_plan::Headers;

use crate::{Host, Metric, Reply, Side};

const PAGE_SIZE: u64 = 64 * 1024;

/// The Envoy that runs the module.
pub struct Envoy;

/// The reply to the gRPC call whose callback is running.
pub fn grpc_reply(status: u32, size: usize) -> Result<Vec<u8>, StoreError> {
    match status {
        0 if size == 0 => Ok(Vec::new()),
        0 => hostcalls::get_buffer(BufferType::GrpcReceiveBuffer, 0, size)
            .ok()
            .flatten()
            .ok_or(StoreError::BadReply),
        failed => Err(StoreError::of_grpc_status(failed)),
    }
}

impl SharedData for Envoy {
    fn get(&self, key: &str) -> Option<(Vec<u8>, u32)> {
        let (value, cas) = hostcalls::get_shared_data(key).ok()?;
        Some((value.unwrap_or_default(), cas?))
    }

    fn set(&self, key: &str, value: &[u8], cas: u32) -> bool {
        hostcalls::set_shared_data(key, Some(value), Some(cas)).is_ok()
    }
}

impl Host for Envoy {
    fn now(&self) -> u64 {
        let since_epoch = hostcalls::get_current_time()
            .ok()
            .and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        since_epoch.map_or(0, |time| {
            time.as_secs() * 1000 + u64::from(time.subsec_millis())
        })
    }

    #[expect(
        unsafe_code,
        reason = "the SDK has no source of randomness, and Envoy offers WASI's to every module"
    )]
    fn random(&self) -> u128 {
        #[link(wasm_import_module = "wasi_snapshot_preview1")]
        unsafe extern "C" {
            fn random_get(buffer: *mut u8, length: usize) -> u32;
        }
        let mut bytes = [0; 16];
        // SAFETY: the host writes at most `length` bytes, and `bytes` has that many.
        unsafe { random_get(bytes.as_mut_ptr(), bytes.len()) };
        u128::from_le_bytes(bytes)
    }

    fn memory_size(&self) -> u64 {
        core::arch::wasm32::memory_size(0) as u64 * PAGE_SIZE
    }

    fn headers(&self, side: Side) -> Headers {
        super::headers::fetch(header_map(side)).unwrap_or_default()
    }

    fn set_header(&self, side: Side, name: &str, value: Option<&str>) {
        let _ = hostcalls::set_map_value(header_map(side), name, value);
    }

    fn add_header(&self, side: Side, name: &str, value: &str) {
        let _ = hostcalls::add_map_value(header_map(side), name, value);
    }

    fn read_body(&self, side: Side, start: usize, length: usize) -> Vec<u8> {
        hostcalls::get_buffer(buffer(side), start, length)
            .ok()
            .flatten()
            .unwrap_or_default()
    }

    fn replace_body_start(&self, side: Side, length: usize, bytes: &[u8]) {
        let _ = hostcalls::set_buffer(buffer(side), 0, length, bytes);
    }

    fn append_body(&self, side: Side, bytes: &[u8]) {
        // Any start at or past the end appends.
        let _ = hostcalls::set_buffer(buffer(side), i32::MAX as usize, 0, bytes);
    }

    fn property(&self, path: &[&str]) -> Option<Vec<u8>> {
        hostcalls::get_property(path.to_vec()).ok().flatten()
    }

    fn publish(&self, key: &str, value: &[u8]) {
        let _ = hostcalls::set_property(vec![key], Some(value));
    }

    fn reply(&self, reply: &Reply) {
        let headers = reply
            .headers
            .iter()
            .map(|(name, value)| (*name, value.as_str()))
            .collect();
        let _ = hostcalls::send_http_response(reply.status.into(), headers, Some(&reply.body));
    }

    fn resume(&self, side: Side) {
        let _ = match side {
            Side::Request => hostcalls::resume_http_request(),
            Side::Response => hostcalls::resume_http_response(),
        };
    }

    fn enter(&self, stream: u32) -> bool {
        hostcalls::set_effective_context(stream).is_ok()
    }

    fn call(&self, cluster: &str, call: &Call, timeout_ms: u32) -> Result<u32, StoreError> {
        let service = as_grpc_service(cluster);
        let timeout = Duration::from_millis(timeout_ms.into());
        let upstream = service.as_deref().unwrap_or(cluster);
        hostcalls::dispatch_grpc_call(
            upstream,
            call.service,
            call.method,
            Vec::new(),
            Some(&call.message),
            timeout,
        )
        // No such cluster, no healthy host in it, or an open circuit breaker: nothing was sent.
        .map_err(|_| StoreError::NoCluster)
    }

    fn open_stream(&self, cluster: &str, service: &str, method: &str) -> Option<u32> {
        let wrapped = as_grpc_service(cluster);
        let upstream = wrapped.as_deref().unwrap_or(cluster);
        hostcalls::open_grpc_stream(upstream, service, method, Vec::new()).ok()
    }

    fn send_on_stream(&self, token: u32, message: &[u8]) -> bool {
        hostcalls::send_grpc_stream_message(token, Some(message), false).is_ok()
    }

    fn close_stream(&self, token: u32) {
        let _ = hostcalls::close_grpc_stream(token);
    }

    fn drop_stream(&self, token: u32) {
        let _ = hostcalls::cancel_grpc_stream(token);
    }

    fn define_metric(&self, kind: Metric, name: &str) -> u32 {
        let kind = match kind {
            Metric::Counter => MetricType::Counter,
            Metric::Gauge => MetricType::Gauge,
        };
        hostcalls::define_metric(kind, name).unwrap_or_default()
    }

    fn add_metric(&self, metric: u32, amount: i64) {
        let _ = hostcalls::increment_metric(metric, amount);
    }
}

/// Envoy first reads the upstream as a protobuf `GrpcService`, and only then as a cluster's name.
/// A name that happens to be valid protobuf, as `quota-svc` is, must be wrapped in a real one.
fn as_grpc_service(cluster: &str) -> Option<String> {
    <()>::decode(cluster.as_bytes()).ok()?;
    let length = u8::try_from(cluster.len())
        .ok()
        .filter(|length| *length < 126)?;
    Some(format!(
        "\n{}\n{}{cluster}",
        char::from(length + 2),
        char::from(length)
    ))
}

fn header_map(side: Side) -> MapType {
    match side {
        Side::Request => MapType::HttpRequestHeaders,
        Side::Response => MapType::HttpResponseHeaders,
    }
}

fn buffer(side: Side) -> BufferType {
    match side {
        Side::Request => BufferType::HttpRequestBody,
        Side::Response => BufferType::HttpResponseBody,
    }
}
