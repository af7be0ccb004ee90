//! The exporter for OTLP over HTTP, through hooklog's dialer and awc.

use std::{fmt, sync::Arc, time::Duration};

use actix_web::http::Method;
use anyhow::anyhow;
use bytes::Bytes;
use opentelemetry_http::{HttpClient, HttpError};
use opentelemetry_otlp::{Protocol, SpanExporter, WithExportConfig, WithHttpConfig};
use opentelemetry_sdk::trace::{BatchSpanProcessor, SdkTracerProvider};

use super::variables::{self, endpoint, setting};
use crate::{
    clock,
    model::{error::Error, parse::server_url::ServerUrl},
    outbound::{Client, Outbound, OutboundConfig, Request, Response, Route},
    telemetry::error_log,
};

/// `None` if tracing is off. A collector that was set up for other programs must not keep hooklog from starting.
pub fn provider() -> anyhow::Result<Option<SdkTracerProvider>> {
    let Some(endpoint) = endpoint() else { return Ok(None) };
    let collector = match ServerUrl::http(&endpoint) {
        Ok(collector) => collector,
        Err(fault) => {
            tracing::warn!("no traces are exported, since OTEL_EXPORTER_OTLP_ENDPOINT cannot be used: {fault}");
            return Ok(None);
        }
    };
    if let Some(other) = setting("PROTOCOL").filter(|protocol| !protocol.eq_ignore_ascii_case("http/protobuf")) {
        tracing::warn!("traces go out as http/protobuf, not as {other:?}; a collector takes that on port 4318");
    }
    let config = OutboundConfig { ca_file: setting("CERTIFICATE").map(Into::into), ..OutboundConfig::default() };
    let outbound = match Outbound::new(config, 0) {
        Ok(outbound) => Arc::new(outbound),
        Err(error) => {
            let cause = error.root_cause();
            tracing::warn!("no traces are exported, since OTEL_EXPORTER_OTLP_CERTIFICATE cannot be used: {cause}");
            return Ok(None);
        }
    };
    let timeout = variables::timeout();
    tracing::info!(collector = collector.origin.url(), "exporting traces");
    let exporter = SpanExporter::builder()
        .with_http()
        .with_protocol(Protocol::HttpBinary)
        .with_timeout(timeout)
        .with_headers(variables::headers())
        .with_endpoint(collector.origin.url())
        .with_http_client(Collector { destination: collector, outbound, timeout })
        .build()
        .map_err(|error| anyhow!("cannot export traces as the OTEL_* variables say: {error}"))?;
    let batches = BatchSpanProcessor::builder(exporter).with_batch_config(variables::batch_config()).build();
    let provider = SdkTracerProvider::builder().with_resource(variables::resource()).with_sampler(variables::sampler());
    Ok(Some(provider.with_span_processor(batches).build()))
}

struct Collector {
    destination: ServerUrl,
    outbound: Arc<Outbound>,
    timeout: Duration,
}

impl fmt::Debug for Collector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.destination.origin.url())
    }
}

impl Collector {
    /// This blocks, which is fine on the exporter's own thread.
    fn post(&self, export: &opentelemetry_http::Request<Bytes>) -> Result<Response, HttpError> {
        let Self { destination, outbound, .. } = self;
        let login = destination.basic.clone().flatten().map(|basic| format!("Basic {basic}"));
        let headers = export.headers().iter().filter_map(|(name, value)| Some((name.as_str(), value.to_str().ok()?)));
        let request = Request {
            method: Method::POST,
            uri: &Client::uri(&destination.target)?,
            headers: &headers.chain(login.as_deref().map(|login| ("Authorization", login))).collect::<Vec<_>>(),
            title_case: false,
            body: export.body().clone(),
            timeout: self.timeout,
            body_limit: 4096,
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let client = Client::new(Route::of_operator(outbound.clone(), destination.origin.clone()));
        let response = tokio::task::LocalSet::new().block_on(&runtime, client.send(&request));
        runtime.shutdown_background();
        Ok(response?)
    }
}

#[async_trait::async_trait]
impl HttpClient for Collector {
    async fn send_bytes(
        &self,
        export: opentelemetry_http::Request<Bytes>,
    ) -> Result<opentelemetry_http::Response<Bytes>, HttpError> {
        let report = |cause: String| error_log::report("export traces", &Error::internal(cause));
        let response = self.post(&export).inspect_err(|error| report(error.to_string()))?;
        let status = response.status;
        if status >= 300 {
            report(format!("the collector answered HTTP {status}"));
        }
        // The exporter retries, and reads the wait from this header.
        let mut answer = opentelemetry_http::Response::builder().status(status);
        if let Some(wait) = response.retry_after(clock::now()) {
            answer = answer.header("retry-after", wait.as_secs_f64().ceil() as u64);
        }
        Ok(answer.body(Bytes::new())?)
    }
}
