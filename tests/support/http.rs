use serde_json::Value;
use ureq::http::{HeaderMap, Request};
use ureq::tls::TlsConfig;

use super::DEADLINE;

/// An HTTP client for one daemon.
#[derive(Clone)]
pub struct Http {
    url: String,
    agent: ureq::Agent,
    headers: Vec<(&'static str, String)>,
}

#[derive(Debug)]
pub struct Reply {
    /// 0 if there was no answer.
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
}

impl Reply {
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.text).unwrap_or_else(|_| panic!("no JSON in {self:?}"))
    }

    #[track_caller]
    pub fn ok(&self) -> Value {
        assert_eq!(self.status, 200, "{}", self.text);
        self.json()
    }

    #[track_caller]
    pub fn assert_error(&self, status: u16, cause: &str) {
        assert!(self.status == status && self.json()["error"].as_str().unwrap().contains(cause), "{cause}: {self:?}");
    }
}

impl Http {
    pub fn new(url: &str) -> Self {
        Self::with_tls(url, TlsConfig::default())
    }

    pub fn with_tls(url: &str, tls: TlsConfig) -> Self {
        let config =
            ureq::Agent::config_builder().http_status_as_error(false).max_redirects(0).proxy(None).tls_config(tls);
        Self { url: url.to_owned(), agent: config.timeout_global(Some(DEADLINE)).build().into(), headers: Vec::new() }
    }

    pub fn with(&self, name: &'static str, value: &str) -> Self {
        Self { headers: [&self.headers[..], &[(name, value.to_owned())]].concat(), ..self.clone() }
    }

    pub fn send(&self, method: &str, path: &str, body: &str) -> Reply {
        let request = Request::builder().method(method).uri(format!("{}{path}", self.url));
        let request = self.headers.iter().fold(request, |request, (name, value)| request.header(*name, value));
        match self.agent.run(request.body(body).unwrap()).map(|response| response.into_parts()) {
            Ok((head, mut body)) => {
                Reply { status: head.status.as_u16(), headers: head.headers, text: body.read_to_string().unwrap() }
            }
            Err(error) => Reply { status: 0, headers: HeaderMap::new(), text: error.to_string() },
        }
    }

    pub fn get(&self, path: &str) -> Reply {
        self.send("GET", path, "")
    }

    pub fn post(&self, path: &str, body: Value) -> Reply {
        self.send("POST", path, &body.to_string())
    }
}
