//! What one call comes to: an amount for each tracker, and then a status for each descriptor.

use std::collections::BTreeSet;

use tallyline_protocol::player::{Answer, MAX_PARTS, Outcome};
use tallyline_protocol::window::Calendar;
use tallyline_protocol::{MAX_COUNT, Name, quoted};

use crate::names;
use crate::proto::rate_limit::Unit;
use crate::proto::rate_limit_response::{Code, DescriptorStatus, HeaderValue};
use crate::proto::{RateLimit, RateLimitDescriptor, RateLimitRequest, RateLimitResponse};
use crate::rules::{self, Rule, Rules};

/// Descriptors that no rule limits cost little, so there may be more of them than of trackers.
const MAX_DESCRIPTORS: usize = 1024;

/// Why a call is refused whole.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PlanError {
    /// It has no domain, or this many descriptors.
    #[error("a call needs a domain and 1 to {MAX_DESCRIPTORS} descriptors")]
    Shape,
    /// It cannot be counted all or nothing.
    #[error("the descriptors of one call may count on at most {MAX_PARTS} trackers, and nothing was counted")]
    TooManyTrackers,
    /// A count never falls.
    #[error("is_negative_hits asks for a refund, which Tallyline does not give, and nothing was counted")]
    Refund,
    /// A descriptor's limit cannot be used.
    #[error("a descriptor's own limit has no unit")]
    NoUnit,
}

/// Something that whoever wrote the gateway's configuration probably did not mean.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum Notice {
    /// The domain, quoted.
    #[error("no rule file has the domain {0}, so its requests are not limited")]
    UnknownDomain(String),
    /// The rule.
    #[error(
        "the rule {0:?} is checked with a cost of 0: if it is charged after the response, give it `record: true`, \
         or a charge that does not fit is never counted"
    )]
    CheckWithoutRecord(String),
    /// The domain, quoted.
    #[error(
        "a descriptor in the domain {0} has a limit of its own, which is used only under a rule with `allow_override: true`"
    )]
    OwnLimitIgnored(String),
}

/// All that one call asks of one tracker.
#[derive(Debug)]
pub struct Charge {
    /// The tracker.
    pub tracker: Name,
    /// The sum of its descriptors' costs.
    pub amount: u64,
    /// The amount counts whether or not it fits.
    pub is_record: bool,
    /// A descriptor asks whether anything is left.
    pub is_checked: bool,
    /// For the caller to fill in, with what the player knows of the tracker.
    pub answer: Option<Answer>,
    /// For the caller to set, if the tracker refuses.
    pub is_over: bool,
    limit: (u64, Unit),
}

#[derive(Debug)]
enum Match<'a> {
    NoRule,
    Unlimited,
    Charge(usize, &'a Rule),
}

/// One call, in terms of trackers.
#[derive(Debug, Default)]
pub struct Plan<'a> {
    /// Each is for another tracker.
    pub charges: Vec<Charge>,
    /// What is worth a warning.
    pub notices: Vec<Notice>,
    /// One for each descriptor.
    matches: Vec<Match<'a>>,
}

impl Rules {
    /// Finds the tracker of each descriptor.
    pub fn plan(&self, request: &RateLimitRequest) -> Result<Plan<'_>, PlanError> {
        let RateLimitRequest { domain, descriptors, hits_addend } = request;
        if domain.is_empty() || !(1..=MAX_DESCRIPTORS).contains(&descriptors.len()) {
            return Err(PlanError::Shape);
        }
        if descriptors.iter().any(|descriptor| descriptor.is_negative_hits) {
            return Err(PlanError::Refund);
        }
        let (mut plan, level) = (Plan::default(), self.domains.get(domain));
        plan.notices.extend(level.is_none().then(|| Notice::UnknownDomain(quoted(domain))));
        let found: Vec<_> = descriptors.iter().map(|descriptor| rules::find(level?, &descriptor.entries)).collect();
        let replaced: BTreeSet<_> = found.iter().flatten().flat_map(|(rule, _)| &rule.replaces).collect();
        for (descriptor, found) in descriptors.iter().zip(&found) {
            if descriptor.limit.is_some() && !found.as_ref().is_some_and(|(rule, _)| rule.allows_override) {
                plan.notices.push(Notice::OwnLimitIgnored(quoted(domain)));
            }
            let cost = descriptor.hits_addend.unwrap_or((*hits_addend).max(1).into());
            let matched = match found {
                Some((rule, values)) if !replaced.contains(&rule.name) => plan.add(descriptor, rule, values, cost)?,
                _ => Match::NoRule,
            };
            plan.matches.push(matched);
        }
        Ok(plan)
    }
}

impl<'a> Plan<'a> {
    fn add(
        &mut self,
        descriptor: &RateLimitDescriptor,
        rule: &'a Rule,
        values: &[&[u8]],
        cost: u64,
    ) -> Result<Match<'a>, PlanError> {
        let (tracker, limit) = match (descriptor.limit.as_ref().filter(|_| rule.allows_override), rule.limit) {
            (Some(own), _) => {
                let prefix = names::own_limit_prefix(&rule.label, own.unit().window().ok_or(PlanError::NoUnit)?);
                let tracker = names::tracker(format!("{prefix}{}", own.requests_per_unit), values);
                (tracker, (own.requests_per_unit.into(), own.unit()))
            }
            (None, Some((threshold, unit))) => (rule.tracker(values), (threshold, unit.try_into().unwrap_or_default())),
            (None, None) => return Ok(Match::Unlimited),
        };
        let is_record = rule.is_record;
        let place = self.charges.iter().position(|charge| charge.tracker == tracker).unwrap_or(self.charges.len());
        if place == MAX_PARTS {
            return Err(PlanError::TooManyTrackers);
        }
        if place == self.charges.len() {
            let (amount, is_checked, answer, is_over) = Default::default();
            self.charges.push(Charge { tracker, amount, is_record, is_checked, answer, is_over, limit });
        }
        let charge = &mut self.charges[place];
        charge.amount = charge.amount.saturating_add(cost).min(MAX_COUNT);
        charge.is_checked |= cost == 0;
        self.notices.extend((cost == 0 && !is_record).then(|| Notice::CheckWithoutRecord(rule.label.clone())));
        Ok(Match::Charge(place, rule))
    }

    /// The answer to the call.
    pub fn response(&self, wall_ms: u64) -> RateLimitResponse {
        let ok = DescriptorStatus { code: Code::Ok.into(), ..DescriptorStatus::default() };
        let is_refused = self.charges.iter().any(|charge| charge.is_over);
        let status = |matched: &Match<'_>| match *matched {
            Match::NoRule => ok.clone(),
            Match::Unlimited => DescriptorStatus { limit_remaining: u32::MAX, ..ok.clone() },
            Match::Charge(place, rule) => self.charges[place].status(rule, is_refused, wall_ms),
        };
        let statuses: Vec<_> = self.matches.iter().map(status).collect();
        let refusals = statuses.iter().filter(|status| status.code() == Code::OverLimit);
        let wait_s = refusals.map(|status| status.duration_until_reset.map(|it| it.seconds)).max();
        let retry_s = if self.charges.iter().any(Charge::is_too_large) { None } else { wait_s.flatten() };
        let retry = retry_s.map(|wait_s| HeaderValue { key: "retry-after".into(), value: wait_s.to_string() });
        let code = if wait_s.is_some() { Code::OverLimit } else { Code::Ok };
        RateLimitResponse { overall_code: code.into(), statuses, response_headers_to_add: Vec::from_iter(retry) }
    }
}

impl Charge {
    fn is_too_large(&self) -> bool {
        self.is_over && !self.is_record && self.answer.is_some_and(|answer| answer.is_too_large(self.amount))
    }

    fn status(&self, rule: &Rule, is_refused: bool, wall_ms: u64) -> DescriptorStatus {
        let (limit, remaining, unit, left_ms) = match self.answer.and_then(|it| Some((it, it.standing()?))) {
            Some((answer, standing)) => {
                let usual = if answer.window_end_ms.is_some() { self.limit.1 } else { Unit::Unknown };
                let unit = answer.window_ms.map_or(usual, Unit::of_length);
                // A hold may end at any moment.
                let left_us = if answer.outcome == Outcome::Held { Some(0) } else { answer.window_left_us };
                (standing.limit, standing.remaining, unit, left_us.map(|left_us| left_us / 1000))
            }
            // The player has yet to hear of the count, so it knows only the rule and this call.
            None => {
                let (limit, unit) = self.limit;
                let calendar =
                    unit.window().map(|window| Calendar::new(window, &Default::default(), Default::default()));
                let span = calendar.and_then(|calendar| calendar.span_at(wall_ms));
                let counted = if self.is_record || !is_refused { self.amount } else { 0 };
                let remaining = if self.is_over { 0 } else { limit.saturating_sub(counted) };
                (limit, remaining, unit, span.map(|span| span.end_ms - wall_ms))
            }
        };
        let narrow = |count: u64| count.try_into().unwrap_or(u32::MAX);
        // Envoy drops a fraction of a second, and its client would come back too soon.
        let seconds = left_ms.map(|left_ms| left_ms.div_ceil(1000).max(1) as i64);
        DescriptorStatus {
            code: if self.is_over { Code::OverLimit } else { Code::Ok }.into(),
            current_limit: Some(RateLimit {
                requests_per_unit: narrow(limit),
                unit: unit.into(),
                name: rule.name.clone(),
            }),
            limit_remaining: narrow(remaining),
            duration_until_reset: seconds.map(|seconds| prost_types::Duration { seconds, nanos: 0 }),
        }
    }
}
