//! The access logs of Apache and nginx:
//!
//! ```text
//! [host[:port]] client ident user [time] "request" status bytes ["referer" "user agent"] [more...]
//! ```

use std::net::IpAddr;

use super::fields::{Escapes, Fields, first_address, method_and_path, without_port};
use super::{Entry, Grammar};
use crate::options::Format;

pub(super) const GRAMMAR: Grammar = Grammar {
    format: Format::AccessLog,
    title: "an access log",
    columns: &[
        "time",
        "client",
        "bytes",
        "status",
        "host",
        "user",
        "request",
        "method",
        "path",
        "referer",
        "user_agent",
        "extra1",
        "extra2",
        "extra3",
        "extra4",
        "extra5",
        "extra6",
        "extra7",
        "extra8",
        "extra9",
        "extra10",
        "extra11",
        "extra12",
    ],
    parse,
};
const FIRST_EXTRA: usize = 11;

fn parse(line: &[u8]) -> Option<Entry<'_>> {
    let (front, time, mut fields) = split_at_time(line)?;
    let (host, client, user) = parse_front(front)?;
    let request = fields.quoted_before(Escapes::Backslash, |mut rest| rest.number().and(rest.number()).is_some())?;
    let status = fields.number()?;
    // The format defines a dash here as no bytes.
    let bytes = fields.number().map(|bytes| if bytes == b"-" { b"0" } else { bytes })?;
    let mut ahead = fields;
    let mut quoted = || ahead.quoted_before(Escapes::Backslash, |_| true);
    let headers = quoted().zip(quoted());
    if headers.is_some() {
        fields = ahead;
    }
    let (referer, user_agent) = headers.unwrap_or_default();
    let [method, path] = method_and_path(request);
    // Apache's manual also has a form with the virtual host in the client's place.
    let guess = (host.is_none() && !is_address(client)).then_some(client);
    let host = host.or(guess).map(without_port).unwrap_or_default();

    let mut entry = Entry::new(&[time, client, bytes, status, host, user, request, method, path, referer, user_agent]);
    entry.host_is_guessed = guess.is_some();
    for cell in &mut entry.cells[FIRST_EXTRA..GRAMMAR.columns.len()] {
        let Some(extra) = fields.added() else { break };
        *cell = extra;
    }
    Some(entry)
}

/// What comes before the time, the time, and the fields from the request on.
fn split_at_time(line: &[u8]) -> Option<(&[u8], &[u8], Fields<'_>)> {
    let mut fields = Fields::new(line);
    let whole = fields.rest();
    loop {
        let mut after = fields;
        if let Some(time) = after.bracketed().filter(|_| after.is_at_quote()) {
            return Some((&whole[..whole.len() - fields.rest().len()], time, after));
        }
        fields.word()?;
    }
}

type Front<'a> = (Option<&'a [u8]>, &'a [u8], &'a [u8]);

/// The host, the client and the user. A user's name may have spaces, so the dash of `ident` tells the forms apart.
fn parse_front(front: &[u8]) -> Option<Front<'_>> {
    let mut fields = Fields::new(front);
    let (first, second) = (addresses(&mut fields)?, addresses(&mut fields)?);
    let user = fields.rest();
    let third = fields.word()?;
    if second == b"-" || fields.rest().is_empty() {
        return Some((None, first, user));
    }
    let user = fields.rest();
    (third == b"-" || !user.contains(&b' ')).then_some((Some(first), second, user))
}

/// Behind a proxy, the client's field is often the list in `X-Forwarded-For`.
fn addresses<'a>(fields: &mut Fields<'a>) -> Option<&'a [u8]> {
    let first = fields.word()?;
    let mut last = first;
    while last.ends_with(b",") {
        last = fields.word()?;
    }
    Some(first_address(first))
}

fn is_address(text: &[u8]) -> bool {
    str::from_utf8(text).is_ok_and(|text| matches!(text, "-" | "unix:") || text.parse::<IpAddr>().is_ok())
}
