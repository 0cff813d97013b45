//! Sends spans to an OTLP collector, on a thread of their own, as the `OTEL_*` variables say.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use opentelemetry::KeyValue;
use opentelemetry::trace::TracerProvider;
use opentelemetry_http::{HttpClient, HttpError};
use opentelemetry_otlp::{WithHttpConfig, WithTonicConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::error::OTelSdkResult;
use opentelemetry_sdk::trace::{
    BatchConfigBuilder, BatchSpanProcessor, SdkTracer, SdkTracerProvider, SpanData, SpanExporter,
};
use tokio::runtime::Runtime;
use tonic::transport::{Certificate, ClientTlsConfig};

/// The most that a collector can delay a process's end.
const FINAL_FLUSH_TIMEOUT: Duration = Duration::from_millis(1500);

pub struct TraceExport(SdkTracerProvider);

fn env_variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.trim().is_empty())
}

fn otlp_setting(name: &str) -> Option<String> {
    env_variable(&format!("OTEL_EXPORTER_OTLP_TRACES_{name}"))
        .or_else(|| env_variable(&format!("OTEL_EXPORTER_OTLP_{name}")))
}

/// The error's message with the endpoint redacted, since that may hold a token.
fn redact_endpoint(error: &HttpError) -> String {
    otlp_setting("ENDPOINT")
        .iter()
        .fold(error.to_string(), |cause, url| cause.replace(url.trim().trim_end_matches('/'), "…"))
}

impl TraceExport {
    pub fn from_environment(service: &'static str) -> Result<Option<Self>, String> {
        let is_enabled = match env_variable("OTEL_TRACES_EXPORTER") {
            Some(exporters) => exporters.split(',').any(|exporter| exporter.trim() == "otlp"),
            None => otlp_setting("ENDPOINT").is_some(),
        };
        if !is_enabled || env_variable("OTEL_SDK_DISABLED").is_some_and(|off| off.eq_ignore_ascii_case("true")) {
            return Ok(None);
        }
        // The defaults would lose the tasks of a large stage, and show a worker's spans 5 s late.
        let mut batch_config = BatchConfigBuilder::default();
        if env_variable("OTEL_BSP_MAX_QUEUE_SIZE").is_none() {
            batch_config = batch_config.with_max_queue_size(16_384);
        }
        if env_variable("OTEL_BSP_SCHEDULE_DELAY").is_none() {
            batch_config = batch_config.with_scheduled_delay(Duration::from_millis(500));
        }
        let processor = BatchSpanProcessor::builder(BlockingExporter::new().map_err(|error| redact_endpoint(&error))?);
        let mut resource =
            Resource::builder().with_attribute(KeyValue::new("service.version", thresher_proto::VERSION));
        let has_service_name =
            env_variable("OTEL_RESOURCE_ATTRIBUTES").is_some_and(|all| all.contains("service.name="));
        if !has_service_name && env_variable("OTEL_SERVICE_NAME").is_none() {
            resource = resource.with_service_name(service);
        }
        let provider = SdkTracerProvider::builder().with_resource(resource.build());
        Ok(Some(Self(provider.with_span_processor(processor.with_batch_config(batch_config.build()).build()).build())))
    }

    pub fn tracer(&self) -> SdkTracer {
        self.0.tracer("thresher")
    }

    pub fn finish(self) {
        let (done, wait) = std::sync::mpsc::channel();
        let flushing = std::thread::Builder::new().spawn(move || done.send(self.0.shutdown()));
        if flushing.is_ok() && wait.recv_timeout(FINAL_FLUSH_TIMEOUT).is_err() {
            tracing::warn!("the trace is incomplete: the OTLP collector did not take it in time");
        }
    }
}

/// The exporter needs a Tokio runtime, which the SDK's thread lacks.
#[derive(Debug)]
struct BlockingExporter {
    exporter: opentelemetry_otlp::SpanExporter,
    runtime: Runtime,
    failing: AtomicBool,
}

impl BlockingExporter {
    fn new() -> Result<Self, HttpError> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        if otlp_setting("COMPRESSION").is_some_and(|kind| !kind.eq_ignore_ascii_case("none")) {
            return Err("spans cannot be compressed, so unset OTEL_EXPORTER_OTLP_COMPRESSION".into());
        }
        let read = |file: String| std::fs::read(&file).map_err(|error| format!("cannot read {file}: {}", error.kind()));
        let authority = otlp_setting("CERTIFICATE").map(read).transpose()?;
        let builder = opentelemetry_otlp::SpanExporter::builder();
        let entered = runtime.enter();
        let exporter = match otlp_setting("PROTOCOL").as_deref() {
            Some("grpc") if otlp_setting("ENDPOINT").is_some_and(|url| url.starts_with("https:")) => {
                let tls =
                    ClientTlsConfig::new().with_native_roots().ca_certificates(authority.map(Certificate::from_pem));
                builder.with_tonic().with_tls_config(tls).build()
            }
            Some("grpc") => builder.with_tonic().build(),
            None | Some("http/protobuf") => {
                let mut client = reqwest::Client::builder().timeout(Duration::from_secs(10));
                if let Some(pem) = authority {
                    client = client.add_root_certificate(reqwest::Certificate::from_pem(&pem)?);
                }
                builder.with_http().with_http_client(ReqwestClient(client.build()?)).build()
            }
            Some(other) => return Err(format!("the protocol `{other}` is not `http/protobuf` or `grpc`").into()),
        };
        drop(entered);
        Ok(Self { exporter: exporter?, runtime, failing: AtomicBool::new(false) })
    }
}

impl SpanExporter for BlockingExporter {
    async fn export(&self, batch: Vec<SpanData>) -> OTelSdkResult {
        let sent = self.runtime.block_on(self.exporter.export(batch));
        let was_failing = self.failing.swap(sent.is_err(), Ordering::Relaxed);
        // The cause is left out, since it quotes the endpoint, which may hold a token.
        if sent.is_err() && !was_failing {
            tracing::warn!("spans are lost: the OTLP collector did not take them; check OTEL_EXPORTER_OTLP_ENDPOINT");
        }
        sent
    }

    fn set_resource(&mut self, resource: &Resource) {
        self.exporter.set_resource(resource);
    }
}

#[derive(Debug)]
struct ReqwestClient(reqwest::Client);

#[async_trait::async_trait]
impl HttpClient for ReqwestClient {
    async fn send_bytes(&self, request: http::Request<Bytes>) -> Result<http::Response<Bytes>, HttpError> {
        let response = self.0.execute(request.try_into()?).await?;
        Ok(http::Response::builder().status(response.status()).body(response.bytes().await?)?)
    }
}
