//! The headers in which a gateway gives an event, and those of an answer: `RateLimit-Policy` and `RateLimit` from the
//! IETF's draft, and `Retry-After`.

use std::fmt::Write;

use axum::http::HeaderMap;
use tallyline_protocol::number::parse_count;
use tallyline_protocol::player::{Answer, Outcome};
use tallyline_wire::proto;
use tonic::Status;

/// The largest integer of a structured field.
const LARGEST: u64 = 999_999_999_999_999;

/// The acquire that the `Tallyline-` headers describe. One that is empty is as good as absent.
pub(super) fn forwarded_event(headers: &HeaderMap) -> Result<proto::Event, Status> {
    let bad = |name: &str, problem: &dyn std::fmt::Display| Status::invalid_argument(format!("{name}: {problem}"));
    let text = |name: &str| {
        let mut values = headers.get_all(name).iter();
        let value = values.next().map(|value| str::from_utf8(value.as_bytes())).transpose();
        match value.map_err(|_| bad(name, &"it is not UTF-8"))? {
            _ if values.next().is_some() => Err(bad(name, &"it is given twice: have the gateway replace its client's")),
            value => Ok(value.filter(|text| !text.is_empty()).map(str::to_owned)),
        }
    };
    let tracker = text("Tallyline-Tracker")?.ok_or_else(|| bad("Tallyline-Tracker", &"this header is required"))?;
    let amount = text("Tallyline-Amount")?.map(|text| parse_count(&text)).transpose();
    let amount = amount.map_err(|error| bad("Tallyline-Amount", &error))?;
    Ok(proto::Event { tracker: Some(tracker), amount, id: text("Tallyline-Id")?, ..proto::Event::default() })
}

pub(super) fn headers(tracker: &str, answer: &Answer) -> Vec<(&'static str, String)> {
    let left_s = answer.window_left_us.map(|left_us| left_us.div_ceil(1_000_000).max(1));
    let mut headers = Vec::with_capacity(3);
    if let Some(standing) = answer.standing() {
        let window_s = answer.window_ms.map(|window_ms| window_ms.div_ceil(1000));
        headers.push(("ratelimit-policy", item(tracker, [(";q=", Some(standing.limit)), (";w=", window_s)])));
        headers.push(("ratelimit", item(tracker, [(";r=", Some(standing.remaining)), (";t=", left_s)])));
    }
    let retry_s = match answer.outcome {
        Outcome::Exhausted if !answer.too_large => left_s,
        Outcome::Held => Some(1),
        _ => None,
    };
    headers.extend(retry_s.map(|it| ("retry-after", it.to_string())));
    headers
}

/// A string with parameters. The string must be printable ASCII, so other bytes are percent-encoded.
fn item(name: &str, parameters: [(&str, Option<u64>); 2]) -> String {
    let mut text = String::with_capacity(name.len() + 40);
    text.push('"');
    for byte in name.bytes() {
        match byte {
            b'"' | b'\\' => text.extend(['\\', byte.into()]),
            b' '..=b'~' if byte != b'%' => text.push(byte.into()),
            _ => write!(text, "%{byte:02X}").expect("it is memory"),
        }
    }
    text.push('"');
    for (key, value) in parameters.into_iter().filter_map(|(key, value)| Some((key, value?))) {
        write!(text, "{key}{}", value.min(LARGEST)).expect("it is memory");
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_name_and_number_make_a_structured_field() {
        let text = item("é \"a\"\\5%", [(";q=", Some(u64::MAX)), (";w=", None)]);
        assert_eq!(text, r#""%C3%A9 \"a\"\\5%25";q=999999999999999"#);
    }
}
