//! A mount's figures for Prometheus. They name no root, path or origin.

use std::net::SocketAddr;
use std::sync::Arc;

use hyper::StatusCode;
use hyper::header::{CONTENT_TYPE, HeaderValue};
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;

use super::running::Running;
use crate::cli::status::Status;
use crate::serve::http::{self, Handler, Request, Response};

impl Handler for Running {
    async fn handle(self: Arc<Self>, request: Request, _: SocketAddr) -> Response {
        if request.uri().path() != "/metrics" {
            return http::status(StatusCode::NOT_FOUND);
        }
        let registry = registry(&self.status(None).await);
        let mut text = String::new();
        // Writing to a string cannot fail.
        let _ = prometheus_client::encoding::text::encode(&mut text, &registry);
        let mut response = Response::new(http::full(text));
        let kind =
            HeaderValue::from_static("application/openmetrics-text; version=1.0.0; charset=utf-8");
        response.headers_mut().insert(CONTENT_TYPE, kind);
        response
    }
}

fn registry(status: &Status) -> Registry {
    let mut registry = Registry::with_prefix("vouchfs");
    let traffic = &status.traffic;
    let fetched = Family::<[(&str, &str); 1], Counter>::default();
    for (source, len) in [
        ("origin", traffic.bytes.origin),
        ("peers", traffic.bytes.peers),
        ("cache", traffic.bytes.cache),
    ] {
        fetched.get_or_create(&[("source", source)]).inc_by(len);
    }
    registry.register("fetched_bytes", "Bytes fetched, by where they came from", fetched);
    for (name, help, count) in [
        ("guessed_bytes", "Bytes fetched before they were asked for", traffic.guessed.bytes),
        ("guessed_used_bytes", "Guessed bytes that were used", traffic.guessed.used_bytes),
        ("served_bytes", "Bytes given to peers", traffic.served_bytes),
        ("rejected_blocks", "Blocks that failed verification", traffic.rejected_blocks),
        ("restarts", "Restarts of the serving process after a crash", status.restarts),
        ("failed_requests", "Requests answered with EIO", status.failed_requests),
        (
            "origin_errors",
            "Failed requests to origins",
            traffic.origins.iter().map(|origin| origin.errors).sum(),
        ),
    ] {
        registry.register(name, help, ConstCounter::new(count));
    }
    for (name, help, value) in [
        ("healthy", "1 if status finds nothing wrong", Some(status.healthy.into())),
        (
            "revision",
            "The revision of a signed tree",
            status.signed.as_ref().map(|signed| signed.revision),
        ),
        ("peers", "Peers that are known", Some(traffic.peers.len() as u64)),
        ("cache_used_bytes", "Disk space of the cache", status.cache.used_bytes),
        ("cache_quota_bytes", "The cache's quota", Some(status.cache.quota_bytes)),
    ] {
        if let Some(value) = value {
            registry.register(name, help, ConstGauge::new(value as i64));
        }
    }
    registry
}
