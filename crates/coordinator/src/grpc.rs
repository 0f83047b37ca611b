//! The service `tallyline.v1.Coordinator`.

use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use tallyline_wire::proto::{self, coordinator_server};
use tonic::{Request, Response, Status};

use crate::api::Api;

type Answer<T> = Result<Response<T>, Status>;

#[tonic::async_trait]
impl coordinator_server::Coordinator for Api {
    async fn set_tracker(&self, request: Request<proto::SetTrackerRequest>) -> Answer<proto::Tracker> {
        self.set(&request.get_ref().name, request.get_ref().try_into()?).await.map(Response::new)
    }

    async fn get_tracker(&self, request: Request<proto::GetTrackerRequest>) -> Answer<proto::Tracker> {
        self.get(&request.get_ref().name, request.get_ref().exact).await.map(Response::new)
    }

    async fn list_trackers(&self, request: Request<proto::ListTrackersRequest>) -> Answer<proto::ListTrackersResponse> {
        self.list(request.into_inner()).await.map(Response::new)
    }

    async fn delete_tracker(
        &self,
        request: Request<proto::DeleteTrackerRequest>,
    ) -> Answer<proto::DeleteTrackerResponse> {
        self.delete(&request.get_ref().name).await.map(Response::new)
    }

    async fn reset_tracker(&self, request: Request<proto::ResetTrackerRequest>) -> Answer<proto::Tracker> {
        self.reset(&request.get_ref().name, request.get_ref().id.as_deref()).await.map(Response::new)
    }

    async fn top_up_tracker(&self, request: Request<proto::TopUpTrackerRequest>) -> Answer<proto::Tracker> {
        let proto::TopUpTrackerRequest { name, amount, id } = request.get_ref();
        self.top_up(name, *amount, id).await.map(Response::new)
    }

    async fn list_usage(&self, request: Request<proto::ListUsageRequest>) -> Answer<proto::ListUsageResponse> {
        self.usage(request.into_inner()).await.map(Response::new)
    }

    async fn delete_usage(&self, request: Request<proto::DeleteUsageRequest>) -> Answer<proto::DeleteUsageResponse> {
        self.erase_usage(&request.get_ref().tracker).await.map(Response::new)
    }

    async fn list_alarms(&self, request: Request<proto::ListAlarmsRequest>) -> Answer<proto::ListAlarmsResponse> {
        self.alarms(request.into_inner()).await.map(Response::new)
    }

    type WatchAlarmsStream = BoxStream<'static, Result<proto::Alarm, Status>>;

    async fn watch_alarms(&self, request: Request<proto::WatchAlarmsRequest>) -> Answer<Self::WatchAlarmsStream> {
        // Each page is read from the log only when the one before has been taken, so a slow watcher holds nothing up.
        let pages = stream::try_unfold((self.engine()?, request.get_ref().after), |(engine, after)| async move {
            let page = engine.next_alarms(after).await?;
            let after =
                page.last().map(|alarm| alarm.seq).ok_or_else(|| Status::data_loss("the log lacks an alarm"))?;
            Ok::<_, Status>(Some((stream::iter(page).map(Ok), (engine, after))))
        });
        Ok(Response::new(pages.try_flatten().boxed()))
    }

    type BackupStream = BoxStream<'static, Result<proto::BackupResponse, Status>>;

    async fn backup(&self, _: Request<proto::BackupRequest>) -> Answer<Self::BackupStream> {
        Api::backup(self).await.map(Response::new)
    }

    async fn get_cluster(&self, _: Request<proto::GetClusterRequest>) -> Answer<proto::Cluster> {
        self.cluster().await.map(Response::new)
    }

    async fn accept_clock(&self, _: Request<proto::AcceptClockRequest>) -> Answer<proto::AcceptClockResponse> {
        Api::accept_clock(self).await.map(Response::new)
    }

    async fn skip_alarms(&self, request: Request<proto::SkipAlarmsRequest>) -> Answer<proto::SkipAlarmsResponse> {
        Api::skip_alarms(self, &request.get_ref().name, request.get_ref().through).await.map(Response::new)
    }

    async fn retire_player(&self, request: Request<proto::RetirePlayerRequest>) -> Answer<proto::RetirePlayerResponse> {
        self.retire(&request.get_ref().name).await.map(Response::new)
    }
}
