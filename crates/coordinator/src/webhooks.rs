//! Webhooks: each follows the log of alarms with a stored cursor, so it gets every alarm at least once and in order.
//!
//! Requests are signed as the Standard Webhooks specification describes.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use ring::hmac;
use tallyline_protocol::Name;
use tallyline_wire::{Secret, host, proto};
use tonic::Status;
use ureq::http::Uri;
use ureq::tls::{PemItem, RootCerts, TlsConfig, parse_pem};

use crate::engine::{Handle, stopping};
use crate::metrics::Metrics;

const TIMEOUT: Duration = Duration::from_secs(10);
const FIRST_BACKOFF: Duration = Duration::from_millis(250);
const LONGEST_BACKOFF: Duration = Duration::from_secs(60);

/// Where to send alarms.
#[derive(Clone)]
pub(crate) struct Webhook {
    pub name: Name,
    pub url: Uri,
    pub key: hmac::Key,
    /// `None` trusts Mozilla's list of authorities, which is built in.
    pub roots: Option<RootCerts>,
}

impl std::fmt::Debug for Webhook {
    /// A URL often holds a secret, so a webhook is shown by its name alone.
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.name.fmt(formatter)
    }
}

impl Webhook {
    pub fn check_url(text: &str) -> Result<Uri, String> {
        let is_http = |url: &Uri| {
            matches!(url.scheme_str(), Some("http" | "https")) && url.host().is_some_and(|host| !host.is_empty())
        };
        text.parse()
            .ok()
            .filter(is_http)
            .ok_or_else(|| "the url must be a valid http:// or https:// address".to_owned())
    }

    /// The key is the file's text, or after `whsec_`, what the rest is base64 for.
    pub fn read_key(path: &Path) -> Result<hmac::Key, String> {
        let secret = Secret::read(path).map_err(|error| error.to_string())?;
        let key = match secret.expose().strip_prefix("whsec_").map(|encoded| BASE64_STANDARD.decode(encoded)) {
            Some(decoded) => decoded.map_err(|_| format!("cannot use {path:?}: what follows whsec_ must be base64"))?,
            None => secret.expose().into(),
        };
        Ok(hmac::Key::new(hmac::HMAC_SHA256, &key))
    }

    pub fn read_roots(path: &Path) -> Result<RootCerts, String> {
        let pem = tallyline_wire::read_small(path).map_err(|error| error.to_string())?;
        let certificate =
            |item| if let Ok(PemItem::Certificate(certificate)) = item { Some(certificate) } else { None };
        let roots: Vec<_> = parse_pem(&pem).filter_map(certificate).collect();
        if roots.is_empty() {
            Err(format!("cannot use {path:?}: it holds no certificate in PEM"))
        } else {
            Ok(roots.into())
        }
    }

    fn agent(&self) -> ureq::Agent {
        let tls = TlsConfig::builder().root_certs(self.roots.clone().unwrap_or(RootCerts::WebPki)).build();
        let agent = ureq::Agent::config_builder().tls_config(tls).timeout_global(Some(TIMEOUT));
        // Alarms go to the configured address and nowhere else.
        agent.max_redirects(0).proxy(None).user_agent(concat!("tallyline/", env!("CARGO_PKG_VERSION"))).build().into()
    }

    fn post(&self, agent: &ureq::Agent, cluster: &str, alarm: &proto::Alarm) -> Result<(), String> {
        let (id, timestamp) = (format!("{cluster}-{}", alarm.seq), host::now().wall_ms / 1000);
        let body = serde_json::to_string(alarm).expect("an alarm has only string keys");
        let signature = hmac::sign(&self.key, format!("{id}.{timestamp}.{body}").as_bytes());
        let request = agent
            .post(&self.url)
            .content_type("application/json")
            .header("webhook-id", id)
            .header("webhook-timestamp", timestamp)
            .header("webhook-signature", format!("v1,{}", BASE64_STANDARD.encode(signature)));
        match request.send(body).map_err(|error| error.to_string())?.status() {
            status if status.is_success() => Ok(()),
            status => Err(format!("http status: {}", status.as_u16())),
        }
    }

    /// Delivers the alarms after number `cursor`, for as long as this coordinator leads.
    pub async fn run(
        self,
        engine: Handle,
        metrics: Arc<Metrics>,
        cluster: String,
        mut cursor: u64,
    ) -> Result<(), Status> {
        let name = self.name.clone();
        let agent = self.agent();
        let post = Arc::new(move |alarm: &proto::Alarm| self.post(&agent, &cluster, alarm));
        loop {
            let alarms = engine.next_alarms(cursor).await;
            // A database that is away for a moment must not end the deliveries.
            if alarms.is_err() {
                tokio::time::sleep(4 * FIRST_BACKOFF).await;
            }
            for alarm in alarms.unwrap_or_default() {
                let mut backoff = FIRST_BACKOFF;
                loop {
                    engine.call(|_, _| ()).await?;
                    let (post, attempt) = (post.clone(), alarm.clone());
                    let sent = tokio::task::spawn_blocking(move || post(&attempt)).await.map_err(|_| stopping())?;
                    metrics.deliveries.with_label_values(&[if sent.is_ok() { "accepted" } else { "failed" }]).inc();
                    let Err(cause) = sent else { break };
                    tracing::warn!(webhook = ?name, seq = alarm.seq, cause, retry_in = ?backoff, "a webhook failed");
                    tokio::time::sleep(backoff).await;
                    backoff = (backoff * 2).min(LONGEST_BACKOFF);
                }
                cursor = alarm.seq;
                let name = name.clone();
                engine.with_engine(move |engine, _| engine.cursors.advance(&name, cursor)).await?;
            }
        }
    }
}
