//! The access logs of AWS's Application Load Balancer. The Classic one's lack the parts in braces.
//!
//! ```text
//! {type} time balancer client:port target:port three-durations status target-status received sent "request"
//!     "user agent" cipher protocol {target-group "trace id" "domain" ...}
//! ```

use super::fields::{Escapes, Fields, method_and_path, without_port};
use super::{Entry, Grammar};
use crate::options::Format;

pub(super) const GRAMMAR: Grammar = Grammar {
    format: Format::Alb,
    title: "a load balancer's log",
    columns: &[
        "time",
        "client",
        "bytes",
        "status",
        "host",
        "upstream",
        "bytes_received",
        "balancer",
        "request",
        "method",
        "url",
        "user_agent",
        "target_group",
    ],
    parse,
};

fn parse(line: &[u8]) -> Option<Entry<'_>> {
    let is_time = |word: &&[u8]| word[0].is_ascii_digit() && word.get(10) == Some(&b'T');
    let mut fields = Fields::new(line);
    let time = fields.word().filter(is_time).or_else(|| fields.word().filter(is_time))?;
    let (balancer, client, upstream) = (fields.word()?, without_port(fields.word()?), fields.word()?);
    for _duration in 0..3 {
        fields.word()?;
    }
    let (status, _target_status) = (fields.number()?, fields.number()?);
    let (received, bytes) = (fields.number()?, fields.number()?);
    let request = fields.quoted_before(Escapes::Backslash, |rest| rest.is_at_quote() || rest.rest().is_empty())?;
    let [user_agent, _cipher, _protocol, target_group, _trace, domain] =
        [(); 6].map(|()| fields.any(Escapes::Backslash).unwrap_or_default());
    let [method, url] = method_and_path(request);
    // The domain is the one of the TLS handshake, so plain HTTP has none.
    let host = match domain {
        b"-" | b"" => url.split(|&byte| byte == b'/').nth(2).map(without_port).unwrap_or_default(),
        domain => domain,
    };
    Some(Entry::new(&[
        time,
        client,
        bytes,
        status,
        host,
        upstream,
        received,
        balancer,
        request,
        method,
        url,
        user_agent,
        target_group,
    ]))
}
