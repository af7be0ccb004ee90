//! OpenTelemetry spans: one for a publish, and under it one for each attempt to deliver its events.
//!
//! They hold ids and statuses only. An error's text could quote an event, so only its code goes in.

mod export;
mod variables;

use std::{collections::HashMap, time::Duration};

use opentelemetry::{
    Context, KeyValue,
    propagation::TextMapPropagator,
    trace::{
        Span as _, SpanContext, SpanId, SpanKind, Status, TraceContextExt, TraceFlags, TraceId, TraceState, Tracer,
        TracerProvider,
    },
};
use opentelemetry_sdk::{
    propagation::TraceContextPropagator,
    trace::{SdkTracer, SdkTracerProvider, Span},
};

use crate::{
    model::{
        delivery::{Attempt, outcome::Outcome},
        error::Error,
        event::{Event, Trace, pattern::is_type_name},
        ids::{DeliveryId, PublicId},
        org::is_org_id,
    },
    store::EntryResult,
};

/// The longest that an unreachable collector may delay a shutdown.
const FLUSH_TIME: Duration = Duration::from_secs(1);

/// `None` while tracing is off.
#[derive(Clone)]
pub struct Traces(Option<(SdkTracerProvider, SdkTracer)>);

pub struct Publishing(Span);

pub struct Attempting(Span);

impl Traces {
    /// Configures tracing from the standard `OTEL_*` variables.
    pub fn from_environment() -> anyhow::Result<Self> {
        Ok(Self(export::provider()?.map(|provider| {
            let tracer = provider.tracer("hooklog");
            (provider, tracer)
        })))
    }

    /// Blocks while the last spans go out.
    pub fn finish(&self) {
        self.0.iter().for_each(|(provider, _)| drop(provider.shutdown_with_timeout(FLUSH_TIME)));
    }

    /// Returns `None` unless the span is sampled.
    fn start(&self, name: &'static str, kind: SpanKind, parent: impl FnOnce() -> Context) -> Option<Span> {
        let (_, tracer) = self.0.as_ref()?;
        let span = tracer.span_builder(name).with_kind(kind).start_with_context(tracer, &parent());
        span.span_context().is_sampled().then_some(span)
    }

    /// A `traceparent` that is not valid starts a new trace.
    pub fn publishing(&self, traceparent: Option<&str>) -> Option<Box<Publishing>> {
        let parent = || {
            let headers: HashMap<_, _> =
                traceparent.map(|value| ("traceparent".into(), value.into())).into_iter().collect();
            TraceContextPropagator::new().extract_with_context(&Context::new(), &headers)
        };
        self.start("publish", SpanKind::Server, parent).map(|span| Box::new(Publishing(span)))
    }

    pub fn attempting(
        &self,
        hook: PublicId,
        event: &Event,
        delivery: DeliveryId,
        number: i32,
    ) -> Option<Box<Attempting>> {
        let (trace, span) = event.trace.as_ref()?.0.split_first_chunk()?;
        let trace = TraceId::from_bytes(*trace);
        let span = SpanId::from_bytes(span.try_into().ok()?);
        let publishing = SpanContext::new(trace, span, TraceFlags::SAMPLED, true, TraceState::NONE);
        let mut span =
            self.start("deliver", SpanKind::Client, || Context::new().with_remote_span_context(publishing))?;
        span.set_attributes([
            KeyValue::new("hooklog.org", event.org_id().to_owned()),
            KeyValue::new("hooklog.event.type", event.type_name().to_owned()),
            KeyValue::new("hooklog.event.id", event.id),
            KeyValue::new("hooklog.hook.id", hook.to_string()),
            KeyValue::new("hooklog.delivery.id", delivery.0.to_string()),
            KeyValue::new("hooklog.attempt", i64::from(number)),
        ]);
        Some(Box::new(Attempting(span)))
    }
}

impl Publishing {
    /// The ids that are stored with the events, so that their attempts can join the trace.
    pub fn trace(&self) -> Trace {
        let mut ids = [0; 24];
        let context = self.0.span_context();
        ids[..16].copy_from_slice(&context.trace_id().to_bytes());
        ids[16..].copy_from_slice(&context.span_id().to_bytes());
        Trace(ids.into())
    }

    /// `subject` is the org and the type, if the request had only one event.
    pub fn end(self, subject: Option<(&str, &str)>, result: Result<&[EntryResult], &Error>) {
        let Self(mut span) = self;
        if let Some((org, type_name)) = subject.filter(|(org, name)| is_org_id(org) && is_type_name(name)) {
            span.set_attribute(KeyValue::new("hooklog.org", org.to_owned()));
            span.set_attribute(KeyValue::new("hooklog.event.type", type_name.to_owned()));
        }
        let result_of = |name| KeyValue::new("hooklog.result", name);
        match result {
            Ok([EntryResult::Stored(id, _)]) => {
                span.set_attributes([result_of("stored"), KeyValue::new("hooklog.event.id", *id)])
            }
            Ok([EntryResult::Duplicate(id, _)]) => {
                span.set_attributes([result_of("duplicate"), KeyValue::new("hooklog.event.id", *id)]);
            }
            Ok([EntryResult::Skipped(_)]) => span.set_attribute(result_of("skipped")),
            Ok(many) => span.set_attribute(KeyValue::new("messaging.batch.message_count", many.len() as i64)),
            Err(error) => fail(&mut span, error.code.into()),
        }
        span.end();
    }
}

impl Attempting {
    pub fn end(self, attempt: &Attempt, outcome: Outcome) {
        let Self(mut span) = self;
        span.set_attributes(
            attempt.response_status.map(|status| KeyValue::new("http.response.status_code", i64::from(status))),
        );
        if outcome != Outcome::Accepted {
            fail(&mut span, outcome.into());
        }
        span.end();
    }
}

fn fail(span: &mut Span, kind: &'static str) {
    span.set_attribute(KeyValue::new("error.type", kind));
    span.set_status(Status::error(kind));
}
