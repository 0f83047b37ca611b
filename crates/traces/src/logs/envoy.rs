//! Envoy's default access log, and Istio's, which adds the parts in braces:
//!
//! ```text
//! [time] "request" status flags {details... "failure"} received sent duration upstream-time "forwarded for"
//!     "user agent" "request id" "authority" "upstream" {cluster upstream-local downstream-local downstream-remote ...}
//! ```

use super::fields::{Escapes, Fields, first_address, method_and_path, without_port};
use super::{Entry, Grammar};
use crate::options::Format;

pub(super) const GRAMMAR: Grammar = Grammar {
    format: Format::Envoy,
    title: "an Envoy log",
    columns: &[
        "time",
        "client",
        "bytes",
        "status",
        "host",
        "upstream",
        "bytes_received",
        "duration",
        "request",
        "method",
        "path",
        "flags",
        "user_agent",
        "cluster",
    ],
    parse,
};

fn parse(line: &[u8]) -> Option<Entry<'_>> {
    let mut fields = Fields::new(line);
    let time = fields.bracketed()?;
    let request = fields.quoted_before(Escapes::None, |mut rest| rest.number().is_some())?;
    let (status, flags) = (fields.number()?, fields.word()?);
    // Istio's versions differ in how many fields come before the counts.
    let [received, bytes, duration] = loop {
        if let Some((counts, rest)) = counts(fields) {
            fields = rest;
            break counts;
        }
        fields.any(Escapes::None)?;
    };
    let mut header = || fields.quoted_before(Escapes::None, Fields::is_at_quote);
    let (forwarded_for, user_agent, _request_id, host) = (header()?, header()?, header()?, header()?);
    let upstream = fields.quoted_before(Escapes::None, |_| true)?;
    let [cluster, _, _, peer] = [(); 4].map(|()| fields.word().unwrap_or_default());
    let client = match first_address(forwarded_for) {
        b"-" | b"" if peer.contains(&b':') => without_port(peer),
        client => client,
    };
    let [method, path] = method_and_path(request);
    Some(Entry::new(&[
        time, client, bytes, status, host, upstream, received, duration, request, method, path, flags, user_agent,
        cluster,
    ]))
}

/// The bytes received, the bytes sent and the duration, if they come next, and the fields from the headers on.
fn counts(mut fields: Fields<'_>) -> Option<([&[u8]; 3], Fields<'_>)> {
    let counts = [fields.number()?, fields.number()?, fields.number()?];
    fields.number()?;
    (counts[0] != b"-" && fields.is_at_quote()).then_some((counts, fields))
}
