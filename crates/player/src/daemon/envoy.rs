//! Envoy's rate limit service, over the same calls as the other routes.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use futures_util::future::try_join_all;
use tallyline_envoy::proto::rate_limit_service_server::RateLimitService;
use tallyline_envoy::proto::{RateLimitRequest, RateLimitResponse};
use tallyline_envoy::{Charge, Rules};
use tallyline_protocol::message::Policy;
use tallyline_protocol::player::{Answer, Outcome};
use tallyline_wire::{host, proto};
use tonic::{Request, Response, Status};

use super::api::{Api, status};
use super::grpc::open;

/// Domains are the caller's text, so there may be any number of warnings.
const MAX_WARNINGS: usize = 256;

#[derive(Debug)]
pub(super) struct Service {
    api: Arc<Api>,
    /// The text that was last read, and what it came to.
    rules: Mutex<Option<(Arc<str>, Arc<Rules>)>>,
    warnings: Mutex<BTreeSet<String>>,
}

#[tonic::async_trait]
impl RateLimitService for Service {
    async fn should_rate_limit(
        &self,
        request: Request<RateLimitRequest>,
    ) -> Result<Response<RateLimitResponse>, Status> {
        let (request, deadline) = open(request);
        // Envoy shows a failure only as a count, so the log is where its cause can be found.
        let warn = |status: &Status| self.warn_once(format!("a call from Envoy failed: {}", status.message()));
        self.answer(&request, deadline).await.inspect_err(warn).map(Response::new)
    }
}

impl Service {
    pub fn new(api: Arc<Api>) -> Self {
        Self { api, rules: Mutex::default(), warnings: Mutex::default() }
    }

    fn warn_once(&self, warning: String) {
        let mut warnings = self.warnings.lock().expect("nothing panics under it");
        if warnings.len() < MAX_WARNINGS && !warnings.contains(&warning) {
            tracing::warn!("{warning}");
            warnings.insert(warning);
        }
    }

    async fn answer(&self, request: &RateLimitRequest, deadline: Option<Instant>) -> Result<RateLimitResponse, Status> {
        let timeout = self.api.core.read(|state| state.usual_timeout(host::now())).map_err(status)?;
        let until = deadline.into_iter().fold(Instant::now() + timeout, Instant::min);
        let rules = self.rules(until).await?;
        let mut plan = rules.plan(request).map_err(|error| Status::invalid_argument(error.to_string()))?;
        plan.notices.iter().for_each(|notice| self.warn_once(notice.to_string()));

        let charges = &mut plan.charges;
        // These have happened, so they count before anything that may wait, fail or be cancelled.
        self.count(charges, true, None).await?;
        try_join_all(charges.iter_mut().filter(|it| it.is_checked).map(|it| self.check(it, until))).await?;
        if !charges.iter().any(|charge| charge.is_over) {
            self.count(charges, false, deadline).await?;
        }
        self.glance(charges)?;
        Ok(plan.response(host::now().wall_ms))
    }

    /// Returns whether the player's link has come or gone by `until`.
    async fn has_link_changed(&self, was_ready: bool, until: Instant) -> bool {
        let mut health = self.api.core.health();
        self.api.is_ready() != was_ready || tokio::time::timeout_at(until.into(), health.changed()).await.is_ok()
    }

    async fn rules(&self, until: Instant) -> Result<Arc<Rules>, Status> {
        let text = loop {
            let is_ready = self.api.is_ready();
            match self.api.core.read(|state| state.machine.catalog().rules().cloned()).map_err(status)? {
                Some(text) => break text,
                None if is_ready => {
                    return Err(Status::unavailable("there are no rules: start the coordinator with --envoy-rules"));
                }
                None if self.has_link_changed(is_ready, until).await => {}
                None => return Err(Status::unavailable(self.api.unavailable())),
            }
        };
        let mut cached = self.rules.lock().expect("nothing panics under it");
        if let Some((_, rules)) = cached.as_ref().filter(|(read, _)| Arc::ptr_eq(read, &text)) {
            return Ok(rules.clone());
        }
        let rules = text.parse().map_err(|error| Status::unavailable(format!("the rules cannot be read: {error}")))?;
        Ok(cached.insert((text, Arc::new(rules))).1.clone())
    }

    /// Finds out whether anything is left. Like an acquire, it needs either credit or the coordinator.
    async fn check(&self, charge: &mut Charge, until: Instant) -> Result<(), Status> {
        let core = &self.api.core;
        let policy = core.read(|state| state.machine.catalog().policy_of(&charge.tracker)).map_err(status)?;
        if policy == Policy::Shadow {
            return Ok(());
        }
        loop {
            let (is_ready, left) = (self.api.is_ready(), until.saturating_duration_since(Instant::now()));
            match core.fresh_standing(&charge.tracker, left).await.map_err(status)? {
                Some(standing) => {
                    charge.is_over = standing.remaining == 0;
                    charge.answer = Some(standing.answer(host::now()));
                    break;
                }
                None if policy == Policy::AdmitIfUnavailable && !self.api.is_ready() => break,
                None if self.has_link_changed(is_ready, until).await => {}
                None => return Err(Status::unavailable(self.api.unavailable())),
            }
        }
        Ok(())
    }

    /// Counts the records, or else the other charges, as one event.
    async fn count(&self, charges: &mut [Charge], record: bool, deadline: Option<Instant>) -> Result<(), Status> {
        let mut charges: Vec<_> = charges.iter_mut().filter(|it| it.is_record == record && it.amount > 0).collect();
        let part =
            |charge: &&mut Charge| proto::Part { tracker: charge.tracker.to_string(), amount: Some(charge.amount) };
        let event = match &charges[..] {
            [] => return Ok(()),
            [one] => {
                proto::Event { tracker: Some(one.tracker.to_string()), amount: Some(one.amount), ..Default::default() }
            }
            several => proto::Event { all: several.iter().map(part).collect(), ..Default::default() },
        };
        let timeout = self.api.timeout(None, deadline).map_err(|late| Status::unavailable(late.message()))?;
        let answer = self.api.event(&proto::Event { record, ..event }, timeout).await?;
        if answer.outcome == Outcome::Unavailable {
            return Err(Status::unavailable(self.api.unavailable()));
        }
        charges.iter_mut().for_each(|charge| charge.answer = None);
        let subject = &mut charges[usize::from(answer.part)];
        subject.answer = Some(answer);
        subject.is_over |= !answer.outcome.is_admitted();
        Ok(())
    }

    /// Adds what the player knows of the trackers that no answer was about. After a refusal, others may be spent too.
    fn glance(&self, charges: &mut [Charge]) -> Result<(), Status> {
        let is_refused = charges.iter().any(|charge| charge.is_over);
        for charge in charges.iter_mut().filter(|charge| charge.answer.is_none()) {
            let looked = self.api.core.apply(|state, now| {
                (state.machine.glance(now, &charge.tracker), state.machine.catalog().policy_of(&charge.tracker))
            });
            let (answer, policy) = looked.map_err(status)?;
            let is_short = |answer: Answer| answer.remaining.is_some_and(|remaining| remaining < charge.amount);
            charge.is_over |=
                is_refused && !charge.is_record && policy != Policy::Shadow && answer.is_some_and(is_short);
            charge.answer = answer;
        }
        Ok(())
    }
}
