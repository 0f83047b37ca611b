//! One connection, from its handshake to its end.

use std::io::Cursor;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use axum::http::{HeaderValue, Request};
use axum::response::Response;
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tower::ServiceExt;

use crate::guard::Head;
use crate::listener::Stream;
use crate::{App, DRAIN, Guard, Peer, express, tls};

/// For the TLS handshake, and again for the first request that has the port's credentials.
const GREETING: Duration = Duration::from_secs(10);

/// For the headers of each later request on HTTP/1, and so for an idle connection.
const IDLE: Duration = Duration::from_secs(120);

const KEEP_ALIVE: Duration = Duration::from_secs(20);
const MAX_HEADER_BYTES: u32 = 32 << 10;
const MAX_STREAMS: u32 = 256;

pub(crate) async fn serve(
    stream: Stream,
    acceptor: Option<TlsAcceptor>,
    guard: Arc<Guard>,
    app: App,
    stop: CancellationToken,
) {
    let Some(acceptor) = acceptor else { return serve_requests(stream, None, guard, app, stop).await };
    match timeout(GREETING, acceptor.accept(stream)).await {
        Ok(Ok(stream)) => {
            let peer = tls::peer(stream.get_ref().1);
            serve_requests(stream, peer, guard, app, stop).await;
        }
        Ok(Err(error)) => tracing::debug!(%error, "a TLS handshake failed"),
        Err(_) => tracing::debug!("a TLS handshake timed out"),
    }
}

pub(crate) async fn serve_requests(
    mut stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    peer: Option<Peer>,
    guard: Arc<Guard>,
    app: App,
    stop: CancellationToken,
) {
    // Otherwise anyone at all could keep every place at the port.
    let is_trusted = AtomicBool::new(false);
    let mut closing = pin!(async {
        if stop.run_until_cancelled(sleep(GREETING)).await.is_some() && is_trusted.load(Relaxed) {
            stop.cancelled().await;
        }
    });
    let check =
        |head: &Head<'_>| guard.check(head, peer.as_ref()).map(|trusted| _ = is_trusted.fetch_or(trusted, Relaxed));

    let admits = |head: &Head<'_>| !stop.is_cancelled() && check(head).is_ok();
    let Some(mut unread) = express::serve(&mut stream, &app, admits, IDLE, closing.as_mut()).await else { return };
    unread.shrink_to_fit();
    let (reader, writer) = tokio::io::split(stream);
    let stream = tokio::io::join(Cursor::new(unread).chain(reader), writer);

    let service = hyper::service::service_fn(|mut request: Request<Incoming>| {
        let (head, is_grpc) = (Head::of(&request), crate::http::is_grpc(request.headers()));
        let checked = check(&head).map_err(|status| Box::new(guard.refuse(&head, status, is_grpc)));
        let routed = checked.map(|()| {
            if let Some(peer) = &peer {
                request.extensions_mut().insert(peer.clone());
            }
            app.router.clone().oneshot(request)
        });
        async move {
            match routed {
                Ok(response) if is_grpc => response.await.map(blame_caller),
                Ok(response) => response.await,
                Err(refusal) => Ok(*refusal),
            }
        }
    });
    let builder = builder();
    let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service));
    tokio::select! {
        biased;
        _ = connection.as_mut() => {}
        () = closing => {
            connection.as_mut().graceful_shutdown();
            _ = timeout(DRAIN, connection).await;
        }
    }
}

fn builder() -> auto::Builder<TokioExecutor> {
    let mut builder = auto::Builder::new(TokioExecutor::new());
    builder
        .http1()
        .writev(false)
        .timer(TokioTimer::new())
        .header_read_timeout(IDLE)
        .max_buf_size(MAX_HEADER_BYTES as usize);
    builder
        .http2()
        .timer(TokioTimer::new())
        .keep_alive_interval(KEEP_ALIVE)
        .keep_alive_timeout(KEEP_ALIVE)
        .max_header_list_size(MAX_HEADER_BYTES)
        .max_concurrent_streams(MAX_STREAMS);
    builder
}

/// tonic calls an oversized message OUT_OF_RANGE, and one that does not decode INTERNAL. Both are bad input.
fn blame_caller(mut response: Response) -> Response {
    let header = |name| response.headers().get(name).map_or(&b""[..], HeaderValue::as_bytes);
    if header("grpc-status") == b"11" || header("grpc-message").starts_with(b"failed%20to%20decode") {
        response.headers_mut().insert("grpc-status", HeaderValue::from_static("3"));
    }
    response
}
