//! One delivery, signed as the Standard Webhooks specification describes.

use std::path::Path;
use std::time::{Duration, SystemTime};

use base64::prelude::{BASE64_STANDARD, Engine};
use percent_encoding::percent_decode_str;
use ring::hmac;
use serde::Serialize;
use tallyline_protocol::Name;
use tallyline_protocol::window::parse_time;
use tallyline_wire::{Secret, host, proto};
use ureq::http::{StatusCode, Uri, header};

use crate::outbound::{self, Roots};

const TIMEOUT: Duration = Duration::from_secs(10);
const LONGEST_RETRY_AFTER: Duration = Duration::from_hours(1);

/// Where to send alarms.
#[derive(Clone)]
pub(crate) struct Webhook {
    pub name: Name,
    /// Without its user and password.
    url: String,
    authorization: Option<String>,
    key: hmac::Key,
    agent: ureq::Agent,
}

impl std::fmt::Debug for Webhook {
    /// A URL often holds a secret, so a webhook is shown by its name alone.
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.name.fmt(formatter)
    }
}

pub(super) enum Failure {
    /// The receiver wants no more.
    Gone,
    Passing {
        cause: String,
        retry_after: Duration,
    },
}

#[derive(Serialize)]
struct Body<'a> {
    #[serde(flatten)]
    alarm: &'a proto::Alarm,
    /// Slack shows this, and refuses a message without it.
    text: String,
    /// Otherwise Slack would take a name's `*` or `_` for a style.
    mrkdwn: bool,
}

fn sentence(alarm: &proto::Alarm) -> String {
    // Slack reads `<!channel>` as a mention of everyone.
    let tracker = alarm.tracker.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    let what = match &*alarm.kind {
        "mark" => "has reached its mark of",
        "refusal" => "has refused a request at its threshold of",
        _ => "has reached its threshold of",
    };
    format!("Tallyline: {tracker} {what} {}. Its total is {}.", alarm.threshold, alarm.total)
}

/// Seconds, or a date.
fn retry_after(text: &str) -> Option<Duration> {
    let date = || httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).ok();
    text.parse().ok().map(Duration::from_secs).or_else(date).map(|pause| pause.min(LONGEST_RETRY_AFTER))
}

impl Webhook {
    pub fn new(name: Name, address: &Uri, key: hmac::Key, roots: &Roots) -> Result<Self, String> {
        let credentials = address.authority().and_then(|it| it.as_str().rsplit_once('@')).map(|(before, _)| before);
        let url = address.to_string().replacen(&credentials.map(|it| format!("{it}@")).unwrap_or_default(), "", 1);
        let authorization = credentials.map(|text| {
            let (user, password) = text.split_once(':').unwrap_or((text, ""));
            let pair: Vec<_> = percent_decode_str(user).chain(*b":").chain(percent_decode_str(password)).collect();
            format!("Basic {}", BASE64_STANDARD.encode(pair))
        });
        Ok(Self { name, url, authorization, key, agent: outbound::agent(address, roots, TIMEOUT) })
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

    /// This blocks.
    pub(super) fn post(&self, cluster: &str, alarm: &proto::Alarm) -> Result<(), Failure> {
        // A restored store uses a number again, so the time goes in too. An alarm that the first release stored has
        // no epoch, and keeps the id that it may already have been sent with.
        let time = alarm.epoch.and(parse_time(&alarm.time).ok()).map(|wall_ms| format!("-{wall_ms}"));
        let (id, timestamp) =
            (format!("{cluster}-{}{}", alarm.seq, time.unwrap_or_default()), host::now().wall_ms / 1000);
        let body = Body { alarm, text: sentence(alarm), mrkdwn: false };
        let body = serde_json::to_string(&body).expect("an alarm has only string keys");
        let signature = hmac::sign(&self.key, format!("{id}.{timestamp}.{body}").as_bytes());
        let request = (self.agent.post(&self.url).content_type("application/json"))
            .header("webhook-id", id)
            .header("webhook-timestamp", timestamp)
            .header("webhook-signature", format!("v1,{}", BASE64_STANDARD.encode(signature)));
        let request = self.authorization.iter().fold(request, |request, it| request.header(header::AUTHORIZATION, it));
        let unanswered =
            |error: ureq::Error| Failure::Passing { cause: error.to_string(), retry_after: Duration::ZERO };
        let response = request.send(body).map_err(unanswered)?;
        match response.status() {
            status if status.is_success() => Ok(()),
            StatusCode::GONE => Err(Failure::Gone),
            status => {
                let pause = response.headers().get(header::RETRY_AFTER).and_then(|it| retry_after(it.to_str().ok()?));
                let cause = format!("http status: {}", status.as_u16());
                Err(Failure::Passing { cause, retry_after: pause.unwrap_or_default() })
            }
        }
    }
}
