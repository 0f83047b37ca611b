//! A short way through for the plainest HTTP/1.1 requests, since hyper's generality costs more than deciding an event.
//!
//! Nothing is refused here. At the first request that is in any way unusual, hyper gets the connection and all of that
//! request's bytes, and keeps it.

use std::future::poll_fn;
use std::io::Write;
use std::pin::{Pin, pin};
use std::task::Poll;
use std::time::{Duration, SystemTime};

use axum::http::Method;
use httpdate::HttpDate;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::{Instant, sleep};

use crate::app::{App, Pending};
use crate::guard::Head;
use crate::http::{JsonAnswer, is_grpc_type};

const MAX_BYTES: usize = 4096;
const MAX_HEADERS: usize = 32;

/// A request that takes longer to arrive is left to hyper and its time limits.
const ARRIVAL: Duration = Duration::from_secs(1);

/// What the bytes so far come to.
enum Found {
    Part,
    /// A request of this many bytes.
    Plain(usize, Pending),
    Other,
}

/// Serves plain requests that `admits` lets in. Returns the bytes that hyper must go on from, or `None` once the
/// connection has ended, has been idle for `idle`, or is `closing`.
pub(crate) async fn serve(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    app: &App,
    admits: impl Fn(&Head<'_>) -> bool,
    idle: Duration,
    mut closing: Pin<&mut impl Future<Output = ()>>,
) -> Option<Vec<u8>> {
    let (mut input, mut writer, mut timer) = (Vec::with_capacity(MAX_BYTES), Writer::default(), pin!(sleep(idle)));
    let mut has_begun = false;
    loop {
        match find(&input, app, &admits) {
            Found::Plain(length, mut pending) => {
                input.drain(..length);
                let answer = loop {
                    tokio::select! {
                        biased;
                        answer = &mut pending => break answer,
                        // A caller that hangs up takes its acquire with it, unless it has sent more requests.
                        more = read_more(stream, &mut input), if input.is_empty() => more?,
                    }
                };
                let_others_read().await;
                stream.write_all(writer.encode(&answer)).await.ok()?;
                stream.flush().await.ok()?;
                timer.as_mut().reset(Instant::now() + idle);
                has_begun = false;
            }
            Found::Part if input.len() < MAX_BYTES => {
                if !input.is_empty() && !std::mem::replace(&mut has_begun, true) {
                    timer.as_mut().reset(Instant::now() + ARRIVAL);
                }
                tokio::select! {
                    biased;
                    more = read_more(stream, &mut input) => more?,
                    () = closing.as_mut() => return None,
                    () = timer.as_mut() => return has_begun.then_some(input),
                }
            }
            Found::Part | Found::Other => return Some(input),
        }
    }
}

/// Goes to the back of the runtime's queue, so that answers leave in bursts and their callers are woken less often.
/// Tokio's own yield would poll the sockets again first.
async fn let_others_read() {
    let mut has_yielded = false;
    poll_fn(|context| match std::mem::replace(&mut has_yielded, true) {
        true => Poll::Ready(()),
        false => {
            context.waker().wake_by_ref();
            Poll::Pending
        }
    })
    .await;
}

/// `None` when the connection has ended.
async fn read_more(stream: &mut (impl AsyncRead + Unpin), input: &mut Vec<u8>) -> Option<()> {
    stream.read_buf(input).await.is_ok_and(|length| length > 0).then_some(())
}

fn find(input: &[u8], app: &App, admits: impl Fn(&Head<'_>) -> bool) -> Found {
    if input.is_empty() {
        return Found::Part;
    }
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    let body_start = match request.parse(input) {
        Ok(httparse::Status::Complete(length)) => length,
        Ok(httparse::Status::Partial) => return Found::Part,
        Err(_) => return Found::Other,
    };
    let route = plain(&request).and_then(|(head, length)| Some((app.express_handler(head.path)?, head, length)));
    match route.filter(|(_, head, _)| admits(head)) {
        Some((_, _, length)) if input.len() < body_start + length => Found::Part,
        Some((handler, _, length)) => Found::Plain(body_start + length, handler(&input[body_start..][..length])),
        None => Found::Other,
    }
}

/// The head and the body's length, if this is a `POST` with nothing special about its framing or its connection.
fn plain<'a>(request: &httparse::Request<'_, 'a>) -> Option<(Head<'a>, usize)> {
    let path = request.path.filter(|_| request.method == Some("POST") && request.version == Some(1))?;
    let (mut host, mut authorization, mut length) = (None, None, None);
    for &httparse::Header { name, value } in &*request.headers {
        let is = |wanted: &str| name.eq_ignore_ascii_case(wanted);
        let is_unusual = match () {
            () if is("host") => host.replace(value).is_some(),
            () if is("content-length") => length.replace(value).is_some(),
            () if is("authorization") => authorization.replace(value).is_some(),
            () if is("content-type") => is_grpc_type(value),
            () if is("connection") => !value.eq_ignore_ascii_case(b"keep-alive"),
            () => ["transfer-encoding", "expect", "upgrade", "origin", "sec-fetch-site"].into_iter().any(is),
        };
        if is_unusual {
            return None;
        }
    }
    let digits = length.unwrap_or(b"0");
    let length = str::from_utf8(digits).ok().filter(|_| digits.iter().all(u8::is_ascii_digit))?.parse().ok()?;
    let head = Head {
        method: &Method::POST,
        path,
        is_http2: false,
        has_one_host: host.is_some(),
        host,
        authorization,
        origin: None,
        fetch_site: None,
    };
    (length <= MAX_BYTES).then_some((head, length))
}

#[derive(Default)]
struct Writer {
    buffer: Vec<u8>,
    /// A second since the epoch, and its text.
    date: (u64, String),
}

impl Writer {
    fn encode(&mut self, JsonAnswer { status, headers, text }: &JsonAnswer) -> &[u8] {
        let now = SystemTime::now().max(SystemTime::UNIX_EPOCH);
        let second = now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs();
        if self.date.0 != second || self.date.1.is_empty() {
            self.date = (second, HttpDate::from(now).to_string());
        }
        let (buffer, reason) = (&mut self.buffer, status.canonical_reason().unwrap_or_default());
        buffer.clear();
        for part in
            ["HTTP/1.1 ", status.as_str(), " ", reason, "\r\ncontent-type: application/json\r\ndate: ", &self.date.1]
        {
            buffer.extend_from_slice(part.as_bytes());
        }
        for part in headers.iter().flat_map(|(name, value)| ["\r\n", name, ": ", value]) {
            buffer.extend_from_slice(part.as_bytes());
        }
        write!(buffer, "\r\ncontent-length: {}\r\n\r\n", text.len()).expect("it is memory");
        buffer.extend_from_slice(text.as_bytes());
        buffer
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_common_clients_send_is_plain() {
        let app = App::from(axum::Router::new());
        let app = app.with_express("/a", async |_: serde_json::Value| Ok(JsonAnswer::fixed("{}")));
        let usual = "Host: x\r\nUser-Agent: y\r\nConnection: Keep-Alive\r\nContent-Type: application/json\r\n";
        let request = format!("POST /a HTTP/1.1\r\n{usual}sec-fetch-mode: cors\r\nContent-Length: 2\r\n\r\n{{}}");
        let find = |text: &str| find(text.as_bytes(), &app, |head| head.host == Some(b"x"));
        assert!(matches!(find(&request.repeat(2)), Found::Plain(length, _) if length == request.len()));
        assert!((0..request.len()).all(|length| matches!(find(&request[..length]), Found::Part)));
        for (usual, other) in [("/a", "/b"), ("1.1", "1.0"), ("POST", "PUT"), (": x", ": z"), ("User-Agent", "Expect")]
        {
            assert!(matches!(find(&request.replace(usual, other)), Found::Other), "{other}");
        }
    }
}
