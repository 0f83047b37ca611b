//! Reaching an OTLP receiver, over gRPC or HTTP. The exporter reads the variables for headers and compression itself.

use std::path::PathBuf;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use opentelemetry_http::{Bytes, HttpClient, HttpError, Request, Response};
use opentelemetry_otlp::{Protocol, RetryPolicy, SpanExporter, WithExportConfig, WithHttpConfig, WithTonicConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::trace::{SpanData, SpanExporter as _};
use tonic::transport::{Certificate, ClientTlsConfig};
use ureq::http::Uri;

use crate::outbound::{self, Roots, variable};

const GRPC_PORT: u16 = 4317;
const TRACES_PATH: &str = "/v1/traces";
const DEFAULT_TIMEOUT_MS: u64 = 10_000;

/// Before each try of one batch.
const PAUSES_MS: [u64; 4] = [0, 250, 500, 1000];

/// The variable for traces, or else the one for all signals.
fn setting(name: &str) -> Option<String> {
    variable(&[&format!("OTEL_EXPORTER_OTLP_TRACES_{name}"), &format!("OTEL_EXPORTER_OTLP_{name}")])
}

pub(super) struct Settings {
    url: Uri,
    /// Where HTTP requests go.
    traces_url: String,
    /// In the order in which they are tried.
    protocols: Vec<Protocol>,
    timeout: Duration,
    roots: Roots,
}

impl Settings {
    /// `None` if nothing asks for an export.
    pub fn new(endpoint: Option<&str>) -> Result<Option<Self>, String> {
        let is_disabled = variable(&["OTEL_SDK_DISABLED"]).is_some_and(|it| it.eq_ignore_ascii_case("true"));
        let exporters = variable(&["OTEL_TRACES_EXPORTER"]).map(|list| list.split(',').any(|it| it.trim() == "otlp"));
        if is_disabled || (endpoint.is_none() && exporters == Some(false)) {
            return Ok(None);
        }
        let protocol = match setting("PROTOCOL").as_deref() {
            None => Ok(None),
            Some("grpc") => Ok(Some(Protocol::Grpc)),
            Some("http/protobuf") => Ok(Some(Protocol::HttpBinary)),
            Some(_) => Err("OTEL_EXPORTER_OTLP_PROTOCOL must be grpc or http/protobuf"),
        };
        let usual_port = if protocol == Ok(Some(Protocol::Grpc)) { GRPC_PORT } else { GRPC_PORT + 1 };
        let usual = exporters.map(|_| format!("http://localhost:{usual_port}"));
        let Some(text) = endpoint.map(str::to_owned).or_else(|| setting("ENDPOINT")).or(usual) else { return Ok(None) };

        let text = if text.parse::<u16>().is_ok() { format!("http://localhost:{text}") } else { text };
        let url = outbound::parse_url(&text)?;
        let is_whole = endpoint.is_none() && variable(&["OTEL_EXPORTER_OTLP_TRACES_ENDPOINT"]).is_some();
        let base = text.trim_end_matches('/');
        let traces_url =
            if is_whole || base.ends_with(TRACES_PATH) { text.clone() } else { format!("{base}{TRACES_PATH}") };
        let protocols = match protocol? {
            Some(protocol) => vec![protocol],
            None if url.path() != "/" => vec![Protocol::HttpBinary],
            None if url.port_u16() == Some(GRPC_PORT) => vec![Protocol::Grpc, Protocol::HttpBinary],
            None => vec![Protocol::HttpBinary, Protocol::Grpc],
        };
        let timeout_ms =
            setting("TIMEOUT").and_then(|it| it.parse().ok()).filter(|&ms| ms > 0).unwrap_or(DEFAULT_TIMEOUT_MS);
        let roots = outbound::roots(setting("CERTIFICATE").map(PathBuf::from).as_deref())?;
        Ok(Some(Self { url, traces_url, protocols, timeout: Duration::from_millis(timeout_ms), roots }))
    }

    fn exporter(&self, protocol: Protocol) -> Result<SpanExporter, String> {
        let built = if protocol == Protocol::Grpc {
            let pem = |root| {
                format!("-----BEGIN CERTIFICATE-----\n{}\n-----END CERTIFICATE-----\n", BASE64_STANDARD.encode(root))
            };
            let tls = ClientTlsConfig::new()
                .ca_certificate(Certificate::from_pem(String::from_iter(self.roots.iter().map(pem))));
            let builder =
                SpanExporter::builder().with_tonic().with_tls_config(tls).with_retry_policy(RetryPolicy::disabled());
            builder.with_endpoint(self.url.to_string()).with_timeout(self.timeout).build()
        } else {
            let client = Client(outbound::agent(&self.url, &self.roots, self.timeout));
            let builder =
                SpanExporter::builder().with_http().with_http_client(client).with_retry_policy(RetryPolicy::disabled());
            builder.with_endpoint(&self.traces_url).with_protocol(protocol).build()
        };
        let is_named = variable(&["OTEL_SERVICE_NAME"]).is_some()
            || variable(&["OTEL_RESOURCE_ATTRIBUTES"]).is_some_and(|it| it.contains("service.name"));
        let resource = if is_named { Resource::builder() } else { Resource::builder().with_service_name("tallyline") };
        let mut exporter = built.map_err(|error| error.to_string())?;
        exporter.set_resource(&resource.build());
        Ok(exporter)
    }
}

/// It blocks, on a thread that has nothing else to do.
#[derive(Debug)]
struct Client(ureq::Agent);

#[tonic::async_trait]
impl HttpClient for Client {
    async fn send_bytes(&self, request: Request<Bytes>) -> Result<Response<Bytes>, HttpError> {
        let (head, mut body) = self.0.run(request.map(Vec::from))?.into_parts();
        Ok(Response::from_parts(head, body.read_to_vec()?.into()))
    }
}

pub(super) struct Receiver {
    /// One for each protocol that the receiver may speak, until one has worked.
    exporters: Vec<SpanExporter>,
    timeout: Duration,
}

impl Receiver {
    pub fn new(settings: &Settings) -> Result<Self, String> {
        let exporters = settings.protocols.iter().map(|&protocol| settings.exporter(protocol));
        Ok(Self { exporters: exporters.collect::<Result<_, _>>()?, timeout: settings.timeout })
    }

    pub async fn send(&mut self, spans: Vec<SpanData>) -> Result<(), String> {
        let mut causes = Vec::new();
        for pause_ms in PAUSES_MS {
            tokio::time::sleep(Duration::from_millis(pause_ms)).await;
            causes.clear();
            for place in 0..self.exporters.len() {
                let started = std::time::Instant::now();
                match tokio::time::timeout(self.timeout, self.exporters[place].export(spans.clone())).await {
                    Ok(Ok(())) => {
                        self.exporters = vec![self.exporters.swap_remove(place)];
                        return Ok(());
                    }
                    Ok(Err(error)) if started.elapsed() < self.timeout => causes.push(error.to_string()),
                    // It may have the batch, and would get it twice. The other protocol gets the next.
                    _ => {
                        self.exporters.rotate_left(place + 1);
                        return Err(format!("it gave no answer in {:?}", self.timeout));
                    }
                }
            }
        }
        Err(causes.join("; "))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bare_port_is_on_localhost() {
        assert_eq!(Settings::new(Some("4318")).unwrap().unwrap().traces_url, "http://localhost:4318/v1/traces");
    }
}
