//! The exporter for OTLP over HTTP, through hooklog's dialer and awc.

use std::{fmt, sync::Arc, time::Duration};

use actix_web::http::Method;
use anyhow::{Context, anyhow};
use bytes::Bytes;
use opentelemetry::KeyValue;
use opentelemetry_http::{HttpClient, HttpError};
use opentelemetry_otlp::{SpanExporter, WithExportConfig, WithHttpConfig};
use opentelemetry_sdk::{Resource, trace::SdkTracerProvider};

use crate::{
    model::{error::Error, parse::http_url::HttpUrl},
    outbound::{Client, Outbound, OutboundConfig, Request, Route},
    telemetry::error_log,
};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}

/// Reads an `OTEL_*` setting. The variable for traces wins over the general one.
fn setting(name: &str) -> Option<String> {
    variable(&format!("OTEL_EXPORTER_OTLP_TRACES_{name}")).or_else(|| variable(&format!("OTEL_EXPORTER_OTLP_{name}")))
}

fn endpoint() -> Option<String> {
    let general = || Some(format!("{}/v1/traces", variable("OTEL_EXPORTER_OTLP_ENDPOINT")?.trim_end_matches('/')));
    let is_disabled = variable("OTEL_SDK_DISABLED").is_some_and(|value| value.eq_ignore_ascii_case("true"));
    let is_wanted = variable("OTEL_TRACES_EXPORTER").is_none_or(|names| names.to_lowercase().contains("otlp"));
    variable("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT").or_else(general).filter(|_| is_wanted && !is_disabled)
}

/// `None` if tracing is off. A collector that was set up for other programs must not keep hooklog from starting.
pub fn provider() -> anyhow::Result<Option<SdkTracerProvider>> {
    let Some(endpoint) = endpoint() else { return Ok(None) };
    let collector = match HttpUrl::parse(&endpoint) {
        Ok(collector) => collector,
        Err(fault) => {
            tracing::warn!("no traces are exported, since OTEL_EXPORTER_OTLP_ENDPOINT cannot be used: {fault}");
            return Ok(None);
        }
    };
    if let Some(other) = setting("PROTOCOL").filter(|protocol| protocol != "http/protobuf") {
        tracing::warn!("traces go out as http/protobuf, not as {other:?}; a collector takes that on port 4318");
    }
    let config = OutboundConfig { ca_file: setting("CERTIFICATE").map(Into::into), ..OutboundConfig::default() };
    let outbound = Arc::new(Outbound::new(config, 0).context("cannot use OTEL_EXPORTER_OTLP_CERTIFICATE")?);
    let timeout = setting("TIMEOUT").and_then(|millis| millis.parse::<u32>().ok()).filter(|millis| *millis > 0);
    let timeout = timeout.map_or(DEFAULT_TIMEOUT, |millis| Duration::from_millis(millis.into()));
    tracing::info!(collector = collector.origin.url(), "exporting traces");
    let exporter = SpanExporter::builder()
        .with_http()
        .with_endpoint(collector.origin.url())
        .with_http_client(Collector { destination: collector, outbound, timeout })
        .build()
        .map_err(|error| anyhow!("cannot export traces as the OTEL_* variables say: {error}"))?;
    Ok(Some(SdkTracerProvider::builder().with_resource(resource()).with_batch_exporter(exporter).build()))
}

fn resource() -> Resource {
    let is_named = variable("OTEL_SERVICE_NAME").is_some()
        || variable("OTEL_RESOURCE_ATTRIBUTES").is_some_and(|attributes| attributes.contains("service.name="));
    let resource = Resource::builder().with_attribute(KeyValue::new("service.version", env!("CARGO_PKG_VERSION")));
    if is_named { resource } else { resource.with_service_name("hooklog") }.build()
}

struct Collector {
    destination: HttpUrl,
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
    fn post(&self, export: &opentelemetry_http::Request<Bytes>) -> Result<u16, HttpError> {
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
        Ok(response?.status)
    }
}

#[async_trait::async_trait]
impl HttpClient for Collector {
    async fn send_bytes(
        &self,
        export: opentelemetry_http::Request<Bytes>,
    ) -> Result<opentelemetry_http::Response<Bytes>, HttpError> {
        let report = |cause: String| error_log::report("export traces", &Error::internal(cause));
        let status = self.post(&export).inspect_err(|error| report(error.to_string()))?;
        if status >= 300 {
            report(format!("the collector answered HTTP {status}"));
        }
        Ok(opentelemetry_http::Response::builder().status(status).body(Bytes::new())?)
    }
}
