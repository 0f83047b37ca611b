//! The service `tallyline.v1.Link`: it pumps each player's stream into the engine, and the engine's messages back.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use prost::Message;
use tallyline_protocol::coordinator::{Ending, LinkId};
use tallyline_protocol::message::{Hello, Violation};
use tallyline_server::Peer;
use tallyline_wire::link::{MESSAGES_PER_FRAME, frames};
use tallyline_wire::proto::{DownFrame, UpFrame, link_server};
use tokio::sync::{Semaphore, mpsc};
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response, Status, Streaming};

use crate::engine::{Handle, Input, Outgoing};
use crate::role::Roles;

/// One batch comes from each commit. A player that falls this far behind is dropped.
const QUEUED_BATCHES: usize = 16_384;

/// A link's share of the engine's queue, so that a long resynchronisation waits in its socket and holds nobody up.
const QUEUED_MESSAGES: usize = 2 * MESSAGES_PER_FRAME;

const HELLO_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug)]
pub(crate) struct Links {
    roles: Roles,
    last_link: AtomicU64,
}

impl Links {
    pub fn new(roles: Roles) -> Self {
        Self { roles, last_link: AtomicU64::new(0) }
    }
}

fn status(violation: Violation) -> Status {
    Status::invalid_argument(violation.to_string())
}

#[tonic::async_trait]
impl link_server::Link for Links {
    type JoinStream = BoxStream<'static, Result<DownFrame, Status>>;

    async fn join(&self, request: Request<Streaming<UpFrame>>) -> Result<Response<Self::JoinStream>, Status> {
        let peer = request.extensions().get::<Peer>().cloned();
        let mut incoming = request.into_inner();
        let first = tokio::time::timeout(HELLO_TIMEOUT, incoming.message()).await.unwrap_or(Ok(None))?;
        let hello = first.and_then(|frame| frame.hello.filter(|_| frame.messages.is_empty()));
        let hello = hello.ok_or(Violation("a link starts with a hello, and nothing else"));
        let hello = hello.and_then(Hello::try_from).map_err(status)?;
        if peer.is_some_and(|peer| !peer.is_named(&hello.name)) {
            let message = format!("the certificate does not have {:?} among its DNS names", hello.name);
            return Err(Status::permission_denied(message));
        }

        let link = LinkId(self.last_link.fetch_add(1, Ordering::Relaxed));
        let (sender, mut receiver) = mpsc::channel(QUEUED_BATCHES);
        let (engine, is_over, complaints) = (self.roles.engine()?, CancellationToken::new(), sender.downgrade());
        let stream_guard = is_over.clone().drop_guard();
        tokio::spawn(async move {
            let player = hello.name.clone();
            engine.send(Input::Connect(link, hello, sender)).await?;
            if let Some(Err(violation)) = is_over.run_until_cancelled(pump(&engine, link, incoming)).await {
                tracing::warn!(?player, "{violation}");
                _ = complaints.upgrade().map(|sender| sender.try_send(Outgoing::End(Ending::Violation(violation))));
            }
            engine.send(Input::Disconnect(link)).await
        });

        let outgoing = stream::poll_fn(move |context| {
            let _alive = &stream_guard;
            receiver.poll_recv(context)
        });
        Ok(Response::new(outgoing.flat_map(|outgoing| stream::iter(encode(outgoing))).boxed()))
    }
}

/// Returns when the stream ends, or holds something that is no message.
async fn pump(engine: &Handle, link: LinkId, mut incoming: Streaming<UpFrame>) -> Result<(), Violation> {
    let share = Arc::new(Semaphore::new(QUEUED_MESSAGES));
    loop {
        let frame = match incoming.message().await {
            Ok(Some(frame)) if frame.hello.is_some() => return Err(Violation("a player said hello twice")),
            Ok(Some(frame)) if frame.messages.len() > MESSAGES_PER_FRAME => {
                return Err(Violation("a frame has too many messages"));
            }
            Ok(Some(frame)) => frame,
            Err(status) if !tallyline_wire::client::is_transport(&status) => {
                return Err(Violation("a frame is malformed"));
            }
            Ok(None) | Err(_) => return Ok(()),
        };
        let room = share.clone().acquire_many_owned(frame.messages.len() as u32).await.expect("it is never closed");
        let mut messages = Vec::with_capacity(frame.messages.len());
        for message in frame.messages {
            let bytes = message.encoded_len();
            messages.push((message.try_into()?, bytes));
        }
        if engine.send(Input::Receive(link, messages, room)).await.is_err() {
            return Ok(());
        }
    }
}

fn encode(outgoing: Outgoing) -> Vec<Result<DownFrame, Status>> {
    match outgoing {
        Outgoing::Messages(messages) => {
            frames(messages).map(|messages| Ok(DownFrame { messages, rejection: 0 })).collect()
        }
        Outgoing::End(Ending::Rejected(rejection)) => vec![Ok(DownFrame::rejecting(rejection))],
        Outgoing::End(Ending::Violation(violation)) => vec![Err(status(violation))],
        Outgoing::End(_) => Vec::new(),
    }
}
