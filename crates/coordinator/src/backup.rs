//! A consistent copy of a running coordinator's store, as a stream.

use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use tallyline_wire::proto::BackupResponse;
use tokio::sync::mpsc;
use tonic::{Code, Status};

use crate::api::Api;
use crate::store::StoreError;
use crate::store::copy::page;

/// A page is sent once it has this many bytes.
const PAGE_BYTES: usize = 1 << 19;

impl Api {
    pub async fn backup(&self) -> Result<BoxStream<'static, Result<BackupResponse, Status>>, Status> {
        let busy = |_| Status::failed_precondition("another backup is under way: try again when it has ended");
        let (engine, turn) = (self.engine()?, self.backups.clone().try_acquire_owned().map_err(busy)?);
        engine.call(|_, _| ()).await?;
        let (sender, mut receiver) = mpsc::channel(2);
        tokio::task::spawn_blocking(move || {
            let (mut rows, mut bytes) = (Vec::new(), 0);
            let read = engine.view.export(|row| {
                bytes += row.bytes();
                rows.push(row);
                bytes < PAGE_BYTES || {
                    bytes = 0;
                    sender.blocking_send(Ok(page(std::mem::take(&mut rows), false))).is_ok()
                }
            });
            drop(turn);
            let failure = |error: StoreError| {
                Status::new(if error.may_pass() { Code::Unavailable } else { Code::DataLoss }, error.to_string())
            };
            _ = sender.blocking_send(read.map(|()| page(rows, true)).map_err(failure));
        });
        Ok(stream::poll_fn(move |context| receiver.poll_recv(context)).boxed())
    }
}
