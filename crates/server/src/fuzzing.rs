//! The fuzz target for the short way past hyper, which must answer any bytes as hyper does.

use std::sync::Arc;

use axum::Router;
use axum::http::StatusCode;
use axum::routing::post;
use futures_util::FutureExt;
use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_util::sync::CancellationToken;

use crate::http::{Failure, Json, JsonAnswer};
use crate::{App, Guard, connection};

async fn echo(body: Value) -> Result<JsonAnswer, Failure> {
    Ok(JsonAnswer::new(StatusCode::OK, &body))
}

/// The status and the body of each answer to `pieces`, which arrive one by one.
async fn answers(app: App, pieces: [&[u8]; 2]) -> Vec<(u16, String)> {
    let (mut client, server) = tokio::io::duplex(1 << 20);
    let mut guard = Guard::default();
    guard.needs_loopback_host = true;
    let task = tokio::spawn(connection::serve_requests(server, None, Arc::new(guard), app, CancellationToken::new()));
    let mut output = Vec::new();
    for piece in pieces {
        _ = client.write_all(piece).await;
        // Nothing here waits for a clock, so a server that stays silent for a few turns has said all.
        let mut silent_turns = 0;
        while silent_turns < 8 {
            tokio::task::yield_now().await;
            let has_read = client.read_buf(&mut output).now_or_never().is_some_and(|read| read.is_ok_and(|it| it > 0));
            silent_turns = if has_read { 0 } else { silent_turns + 1 };
        }
    }
    task.abort();
    assert!(!task.await.is_err_and(|error| error.is_panic()));

    let (mut answers, mut rest) = (Vec::new(), &output[..]);
    loop {
        let mut headers = [httparse::EMPTY_HEADER; 16];
        let mut head = httparse::Response::new(&mut headers);
        let Ok(httparse::Status::Complete(start)) = head.parse(rest) else { return answers };
        let length = head.headers.iter().find(|header| header.name == "content-length");
        let length = length.and_then(|header| str::from_utf8(header.value).ok()?.parse().ok()).unwrap_or(0);
        let body;
        (body, rest) = rest[start..].split_at(length.min(rest.len() - start));
        answers.push((head.code.unwrap_or_default(), String::from_utf8_lossy(body).into_owned()));
    }
}

/// The first byte says where the rest is cut in two. Returns how many answers there were.
pub fn express(input: &[u8]) -> usize {
    let Some((&cut, bytes)) = input.split_first() else { return 0 };
    // How soon hyper refuses a bad head depends on how it arrives, but by its end it must have.
    let bytes = [bytes, b"\r\n\r\n"].concat();
    let pieces = bytes.split_at(usize::from(cut).min(bytes.len())).into();
    let general = App::from(Router::new().route("/a", post(async |Json(body)| echo(body).await)));
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().expect("it needs nothing");
    let [short, long] =
        [general.clone().with_express("/a", echo), general].map(|app| runtime.block_on(answers(app, pieces)));
    assert_eq!(short, long, "{:?}", bytes.escape_ascii().to_string());
    short.len()
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_short_way_answers_the_kept_inputs_as_hyper_does() {
        let folder = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/fuzz/inputs/express"));
        let answers = folder.unwrap().map(|file| super::express(&std::fs::read(file.unwrap().path()).unwrap()));
        assert!(answers.sum::<usize>() >= 4);
    }
}
