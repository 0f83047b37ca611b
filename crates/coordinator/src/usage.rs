//! The calls that read and erase the history.

use tallyline_protocol::coordinator::Usage;
use tallyline_protocol::window::parse_time;
use tallyline_protocol::{MAX_COUNT, Name, quoted};
use tallyline_wire::api::{name, within};
use tallyline_wire::proto;
use tonic::Status;

use crate::api::{Api, LONGEST_PAGE};
use crate::engine::stopping;
use crate::store::{Place, Query, UsageFilter};

/// An empty text is a field that was left out.
fn given<T>(text: &str, parse: impl FnOnce(&str) -> Result<T, Status>) -> Result<Option<T>, Status> {
    (!text.is_empty()).then(|| parse(text)).transpose()
}

fn time(field: &str, text: &str) -> Result<Option<u64>, Status> {
    // In a query string, the plus sign of an offset arrives as a space unless it is encoded.
    let restored = |text: &str| text.contains('T').then(|| parse_time(&text.replace(' ', "+")).ok()).flatten();
    let invalid = |error| Status::invalid_argument(format!("{field}: {error}"));
    given(text, |text| parse_time(text).or_else(|error| restored(text).ok_or_else(|| invalid(error))))
}

fn tracker(text: &str) -> Result<Name, Status> {
    let advice = || format!("tracker: {} is a template, and only its trackers have a history", quoted(text));
    Some(name("tracker", text)?).filter(|name| !name.is_template()).ok_or_else(|| Status::invalid_argument(advice()))
}

fn place(text: &str) -> Result<Place, Status> {
    let number = |text: &str| text.parse().ok().filter(|&number| number <= MAX_COUNT);
    let place = text.split_once('-').and_then(|(ended_ms, epoch)| number(ended_ms).zip(number(epoch)));
    place.ok_or_else(|| Status::invalid_argument(format!("after: {} is not the `next` of a page", quoted(text))))
}

impl Api {
    pub async fn usage(&self, request: proto::ListUsageRequest) -> Result<proto::ListUsageResponse, Status> {
        let limit = within("limit", request.limit.unwrap_or(100), 1, LONGEST_PAGE)? as usize;
        let from = time("from", &request.from)?.map(|from_ms| (from_ms, MAX_COUNT));
        let to_ms = time("to", &request.to)?.unwrap_or(MAX_COUNT);
        if from.is_some_and(|(from_ms, _)| from_ms > to_ms) {
            return Err(Status::invalid_argument("from: it lies after `to`"));
        }
        let (tracker, after) =
            (given(&request.tracker, tracker)?, given(&request.after, place)?.max(from).unwrap_or_default());
        let engine = self.engine()?;
        let wall_ms = engine.call(|machine, _| machine.cluster().wall_ms).await?;
        let filter = UsageFilter { tracker, search: request.search, after, to_ms, wall_ms, limit: limit as u64 + 1 };
        let rows: Vec<Usage> = engine.read(Query::Usage(filter)).await?;
        let next = (rows.len() > limit).then(|| format!("{}-{}", rows[limit - 1].ended_ms, rows[limit - 1].epoch.0));
        Ok(proto::ListUsageResponse { usage: rows.iter().take(limit).map(Into::into).collect(), next })
    }

    pub async fn erase_usage(&self, text: &str) -> Result<proto::DeleteUsageResponse, Status> {
        let tracker = tracker(text)?;
        let erased = self.engine()?.with_engine(move |engine, _| engine.erase_usage(tracker)).await?;
        let deleted = erased.await.map_err(|_| stopping())?;
        tracing::warn!(tracker = text, rows = deleted, "erased a tracker's history");
        Ok(proto::DeleteUsageResponse { deleted })
    }
}
