//! Reads the `OTEL_*` variables as OpenTelemetry's specification says, where the SDK does not: an empty one counts as
//! unset, a keyword may be in any case, and a value that is not valid is ignored.

use std::{collections::HashMap, time::Duration};

use opentelemetry::KeyValue;
use opentelemetry_sdk::{
    Resource,
    trace::{BatchConfig, BatchConfigBuilder, Sampler},
};
use percent_encoding::percent_decode_str;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
/// The cap on the timeout. It is also used for a timeout of 0, which means no limit.
const MAX_TIMEOUT: Duration = Duration::from_secs(3600);
const DEFAULT_QUEUE_SIZE: usize = 2048;
const DEFAULT_BATCH_SIZE: usize = 512;

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}

/// Reads `OTEL_EXPORTER_OTLP_TRACES_{name}`, or else `OTEL_EXPORTER_OTLP_{name}`.
pub fn setting(name: &str) -> Option<String> {
    variable(&format!("OTEL_EXPORTER_OTLP_TRACES_{name}")).or_else(|| variable(&format!("OTEL_EXPORTER_OTLP_{name}")))
}

pub fn endpoint() -> Option<String> {
    let general = || Some(format!("{}/v1/traces", variable("OTEL_EXPORTER_OTLP_ENDPOINT")?.trim_end_matches('/')));
    let is_disabled = variable("OTEL_SDK_DISABLED").is_some_and(|value| value.eq_ignore_ascii_case("true"));
    let is_wanted = variable("OTEL_TRACES_EXPORTER").is_none_or(|names| names.to_lowercase().contains("otlp"));
    variable("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT").or_else(general).filter(|_| is_wanted && !is_disabled)
}

fn valid<T>(name: &str, parse: impl FnOnce(&str) -> Option<T>) -> Option<T> {
    let parsed = parse(&variable(name)?.to_ascii_lowercase());
    if parsed.is_none() {
        tracing::warn!("the value of {name} is not valid, and is ignored");
    }
    parsed
}

/// Reads a list such as `a=1,b=x%20y`, without decoding it.
fn pairs(list: Option<String>) -> HashMap<String, String> {
    let pairs = list.iter().flat_map(|list| list.split(',')).filter_map(|pair| pair.split_once('='));
    pairs.map(|(name, value)| (name.trim().into(), value.trim().into())).collect()
}

/// The exporter decodes the values.
pub fn headers() -> HashMap<String, String> {
    pairs(setting("HEADERS"))
}

pub fn timeout() -> Duration {
    let millis = |name| valid(name, |text| text.parse().ok());
    match millis("OTEL_EXPORTER_OTLP_TRACES_TIMEOUT").or_else(|| millis("OTEL_EXPORTER_OTLP_TIMEOUT")) {
        None => DEFAULT_TIMEOUT,
        Some(0) => MAX_TIMEOUT,
        Some(millis) => Duration::from_millis(millis).min(MAX_TIMEOUT),
    }
}

pub fn sampler() -> Sampler {
    let ratio = || {
        let in_range = |text: &str| text.parse().ok().filter(|ratio| (0.0..=1.0).contains(ratio));
        valid("OTEL_TRACES_SAMPLER_ARG", in_range).unwrap_or(1.0)
    };
    let named = valid("OTEL_TRACES_SAMPLER", |name| {
        let root = match name.trim_start_matches("parentbased_") {
            "always_on" => Sampler::AlwaysOn,
            "always_off" => Sampler::AlwaysOff,
            "traceidratio" => Sampler::TraceIdRatioBased(ratio()),
            _ => return None,
        };
        Some(if name.starts_with("parentbased_") { Sampler::ParentBased(root.into()) } else { root })
    });
    named.unwrap_or_else(|| Sampler::ParentBased(Sampler::AlwaysOn.into()))
}

pub fn batch_config() -> BatchConfig {
    let size = |name| valid(name, |text| text.parse().ok().filter(|size| (1..=1 << 20).contains(size)));
    let queue_size = size("OTEL_BSP_MAX_QUEUE_SIZE").unwrap_or(DEFAULT_QUEUE_SIZE);
    let batch_size = size("OTEL_BSP_MAX_EXPORT_BATCH_SIZE").unwrap_or(DEFAULT_BATCH_SIZE).min(queue_size);
    BatchConfigBuilder::default().with_max_queue_size(queue_size).with_max_export_batch_size(batch_size).build()
}

pub fn resource() -> Resource {
    let mut attributes = pairs(variable("OTEL_RESOURCE_ATTRIBUTES"));
    attributes.values_mut().for_each(|value| *value = percent_decode_str(value).decode_utf8_lossy().into_owned());
    let name = variable("OTEL_SERVICE_NAME").or(attributes.remove("service.name")).unwrap_or("hooklog".into());
    attributes.entry("service.version".into()).or_insert(env!("CARGO_PKG_VERSION").into());
    let attributes = attributes.into_iter().map(|(name, value)| KeyValue::new(name, value));
    Resource::builder().with_attributes(attributes).with_service_name(name).build()
}
