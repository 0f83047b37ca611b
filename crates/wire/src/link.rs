//! The link's messages, to and from their encoding. Whatever comes from a peer is checked here.

use tallyline_protocol::Name;
use tallyline_protocol::compat::Revision;
use tallyline_protocol::message::{
    ClusterId, Counted, Dated, Down, Envelope, Epoch, Expiry, Figures, Generation, Hello, Order, OrderKind, Pinned,
    Policy, Predecessor, Refusal, Rejection, Report, ReportKind, Schedule, StandingHold, Up, Violation,
};

use crate::proto::{self, Signal, down, order, policies, report, schedules, standing_holds, up};

/// The most messages in one frame. Even the longest reports then stay far below gRPC's limit of 4 MiB.
pub const MESSAGES_PER_FRAME: usize = 1024;

/// A frame is closed once it has this many bytes.
const FRAME_BYTES: usize = 1 << 20;

const MISSING: Violation = Violation("a message is of no known kind");

fn name(text: &str) -> Result<Name, Violation> {
    Name::new(text).map_err(|_| Violation("a name is empty, too long, or holds a control character"))
}

fn names(page: &proto::Names) -> Result<Vec<Name>, Violation> {
    page.names.iter().map(|text| name(text)).collect()
}

fn page(names: &[Name]) -> proto::Names {
    proto::Names { names: names.iter().map(Name::to_string).collect() }
}

/// Cuts messages into frames.
pub fn frames<M: prost::Message>(messages: impl IntoIterator<Item = M>) -> impl Iterator<Item = Vec<M>> {
    let mut messages = messages.into_iter();
    std::iter::from_fn(move || {
        let (mut frame, mut bytes) = (Vec::new(), 0);
        while let Some(message) =
            (frame.len() < MESSAGES_PER_FRAME && bytes < FRAME_BYTES).then(|| messages.next()).flatten()
        {
            bytes += message.encoded_len();
            frame.push(message);
        }
        (!frame.is_empty()).then_some(frame)
    })
}

impl From<Hello> for proto::Hello {
    fn from(hello: Hello) -> Self {
        let predecessor =
            |it: Predecessor| proto::Predecessor { generation: it.generation.0, last_order: it.last_order };
        Self {
            name: hello.name.to_string(),
            generation: hello.generation.0,
            process: hello.process,
            cluster: hello.cluster.map(|id| id.0),
            last_order: hello.last_order,
            revision: hello.revision.0,
            last_deletion: hello.last_deletion,
            predecessor: hello.predecessor.map(predecessor),
            sent_before: hello.sent_before,
        }
    }
}

impl TryFrom<proto::Hello> for Hello {
    type Error = Violation;

    fn try_from(hello: proto::Hello) -> Result<Self, Violation> {
        let predecessor =
            |it: proto::Predecessor| Predecessor { generation: Generation(it.generation), last_order: it.last_order };
        Ok(Self {
            name: name(&hello.name)?,
            generation: Generation(hello.generation),
            process: hello.process,
            cluster: hello.cluster.map(ClusterId),
            last_order: hello.last_order,
            revision: Revision(hello.revision),
            last_deletion: hello.last_deletion,
            predecessor: hello.predecessor.map(predecessor),
            sent_before: hello.sent_before,
        })
    }
}

const REJECTIONS: [(Rejection, proto::Rejection); 5] = [
    (Rejection::OtherCluster, proto::Rejection::OtherCluster),
    (Rejection::NameInUse, proto::Rejection::NameInUse),
    (Rejection::Twin, proto::Rejection::Twin),
    (Rejection::Retired, proto::Rejection::Retired),
    (Rejection::Ahead, proto::Rejection::Ahead),
];

impl proto::DownFrame {
    /// The frame that refuses a greeting.
    pub fn rejecting(rejection: Rejection) -> Self {
        let (_, code) = REJECTIONS.into_iter().find(|&(known, _)| known == rejection).expect("the table is whole");
        Self { messages: Vec::new(), rejection: code.into() }
    }

    /// Why the greeting was refused, if it was.
    pub fn rejected(&self) -> Option<Rejection> {
        REJECTIONS.into_iter().find(|&(_, code)| code == self.rejection()).map(|(rejection, _)| rejection)
    }
}

impl From<&Envelope<Up>> for proto::Up {
    fn from(message: &Envelope<Up>) -> Self {
        let body = match &message.body {
            Up::Report(report) => up::Body::Report(report.into()),
            Up::Dated(dated) => {
                let Dated { generation: Generation(generation), number, at_ms, amount, last_deletion, .. } = *dated;
                let tracker = dated.tracker.to_string();
                up::Body::Dated(proto::Dated { tracker, generation, number, at_ms, amount, last_deletion })
            }
            Up::Holds(holds) => {
                let hold = |&StandingHold { ref tracker, epoch: Epoch(epoch), amount, left_ms, expires_ms }| {
                    standing_holds::Hold { tracker: tracker.to_string(), epoch, amount, left_ms, expires_ms }
                };
                up::Body::Holds(proto::StandingHolds { holds: holds.iter().map(hold).collect() })
            }
            Up::Resynced => up::Body::Resynced(Signal {}),
            Up::Goodbye => up::Body::Goodbye(Signal {}),
            Up::Pong => up::Body::Pong(Signal {}),
            Up::Peek(tracker) => up::Body::Peek(tracker.to_string()),
            Up::Barrier => up::Body::Barrier(Signal {}),
        };
        Self { seq: message.seq, ack: message.ack, clock_us: message.clock_us, body: Some(body) }
    }
}

impl TryFrom<proto::Up> for Envelope<Up> {
    type Error = Violation;

    fn try_from(proto::Up { seq, ack, clock_us, body }: proto::Up) -> Result<Self, Violation> {
        let body = match body.ok_or(MISSING)? {
            up::Body::Report(report) => Up::Report(report.try_into()?),
            up::Body::Dated(proto::Dated { tracker, generation, number, at_ms, amount, last_deletion }) => {
                let (tracker, generation) = (name(&tracker)?, Generation(generation));
                Up::Dated(Dated { tracker, generation, number, at_ms, amount, last_deletion })
            }
            up::Body::Holds(page) => {
                let hold = |standing_holds::Hold { tracker, epoch, amount, left_ms, expires_ms }| {
                    Ok(StandingHold { tracker: name(&tracker)?, epoch: Epoch(epoch), amount, left_ms, expires_ms })
                };
                Up::Holds(page.holds.into_iter().map(hold).collect::<Result<_, _>>()?)
            }
            up::Body::Resynced(_) => Up::Resynced,
            up::Body::Goodbye(_) => Up::Goodbye,
            up::Body::Pong(_) => Up::Pong,
            up::Body::Peek(text) => Up::Peek(name(&text)?),
            up::Body::Barrier(_) => Up::Barrier,
        };
        Ok(Self { seq, ack, clock_us, body })
    }
}

impl From<&Report> for proto::Report {
    fn from(report: &Report) -> Self {
        let kind = match report.kind {
            ReportKind::Notify => report::Kind::Notify,
            ReportKind::Ask => report::Kind::Ask,
            ReportKind::Tell => report::Kind::Tell,
            ReportKind::Counter => report::Kind::Counter,
            ReportKind::Confirm => report::Kind::Confirm,
            ReportKind::Return => report::Kind::Return,
            ReportKind::Notice => report::Kind::Notice,
            ReportKind::Resync => report::Kind::Resync,
            ReportKind::Close { .. } => report::Kind::Close,
        };
        let (generation, forget_ms) = match report.kind {
            ReportKind::Close { generation, forget_ms } => (generation.0, forget_ms),
            _ => (0, None),
        };
        let Report { used, total, limit, want, demand, lead, traffic, is_impatient: impatient, .. } = *report;
        let event = report.event.as_ref().map(|event| proto::Counted {
            end: event.end,
            amount: event.amount,
            id: event.id.as_deref().map(str::to_owned),
        });
        let (tracker, epoch) = (report.tracker.to_string(), report.epoch.0);
        Self {
            tracker,
            kind: kind.into(),
            epoch,
            used,
            total,
            limit,
            want,
            demand,
            lead,
            traffic,
            event,
            generation,
            impatient,
            forget_ms,
            pinned: report.pinned.all,
            collected: report.pinned.collected,
            brief: report.pinned.is_brief,
            refused: report.refused,
            refusal: report.refusal.as_ref().map(|it| proto::Refusal { id: it.id.as_deref().map(str::to_owned) }),
        }
    }
}

impl TryFrom<proto::Report> for Report {
    type Error = Violation;

    fn try_from(report: proto::Report) -> Result<Self, Violation> {
        let kind = match report.kind() {
            report::Kind::Unspecified => return Err(MISSING),
            report::Kind::Notify => ReportKind::Notify,
            report::Kind::Ask => ReportKind::Ask,
            report::Kind::Tell => ReportKind::Tell,
            report::Kind::Counter => ReportKind::Counter,
            report::Kind::Confirm => ReportKind::Confirm,
            report::Kind::Return => ReportKind::Return,
            report::Kind::Notice => ReportKind::Notice,
            report::Kind::Resync => ReportKind::Resync,
            report::Kind::Close => {
                ReportKind::Close { generation: Generation(report.generation), forget_ms: report.forget_ms }
            }
        };
        let pinned = Pinned { all: report.pinned, collected: report.collected, is_brief: report.brief };
        let refusal = report.refusal.as_ref().map(|it| Ok(Refusal { id: it.id.as_deref().map(name).transpose()? }));
        let proto::Report { tracker, epoch, used, total, limit, want, demand, lead, traffic, event, impatient, .. } =
            report;
        let event = event.map(|proto::Counted { end, amount, id }| {
            Ok(Counted { end, amount, id: id.as_deref().map(name).transpose()? })
        });
        let (tracker, epoch, event) = (name(&tracker)?, Epoch(epoch), event.transpose()?);
        Ok(Self {
            tracker,
            kind,
            epoch,
            used,
            total,
            limit,
            want,
            is_impatient: impatient,
            demand,
            lead,
            traffic,
            event,
            pinned,
            refused: report.refused,
            refusal: refusal.transpose()?,
        })
    }
}

impl From<&Envelope<Down>> for proto::Down {
    fn from(message: &Envelope<Down>) -> Self {
        let body = match &message.body {
            Down::Order(order) => down::Body::Order(order.into()),
            &Down::Welcome { cluster, patience_ms, max_trackers, revision: Revision(revision) } => {
                down::Body::Welcome(proto::Welcome { cluster: cluster.0, patience_ms, max_trackers, revision })
            }
            Down::Defined(names) => down::Body::Defined(page(names)),
            Down::Reborn(names) => down::Body::Reborn(page(names)),
            Down::Swept(names) => down::Body::Swept(page(names)),
            Down::Listed { .. } => down::Body::Listed(Signal {}),
            Down::Synced => down::Body::Synced(Signal {}),
            Down::Deleted { name, .. } => down::Body::Deleted(name.to_string()),
            Down::Full(name) => down::Body::Full(name.to_string()),
            Down::Ping { wall_ms } => down::Body::Ping(*wall_ms),
            Down::Policies { names, policy } => {
                let policy = match policy {
                    Policy::Enforce => policies::Policy::Enforce,
                    Policy::AdmitIfUnavailable => policies::Policy::AdmitIfUnavailable,
                    Policy::Shadow => policies::Policy::Shadow,
                };
                down::Body::Policies(proto::Policies { names: Some(page(names)), policy: policy.into() })
            }
            Down::Schedules { schedules, wall_ms } => {
                let schedule = |(name, it): &(Name, Schedule)| schedules::Schedule {
                    name: name.to_string(),
                    window: it.window.to_string(),
                    timezone: it.zone.to_string(),
                    anchor_ms: it.anchor_ms,
                    kept: it.is_kept,
                };
                let schedules = schedules.iter().map(schedule).collect();
                down::Body::Schedules(proto::Schedules { schedules, wall_ms: *wall_ms })
            }
            Down::Rules(rules) => down::Body::Rules(rules.to_string()),
            Down::Ended { tracker, epoch } => {
                down::Body::Ended(proto::Ended { tracker: tracker.to_string(), epoch: epoch.0 })
            }
            Down::Peeked(tracker, figures) => down::Body::Peeked(proto::Peeked {
                tracker: tracker.to_string(),
                threshold: figures.map(|it| it.threshold),
                epoch: figures.map_or(0, |it| it.epoch.0),
                cap: figures.map_or(0, |it| it.cap),
                end_ms: figures.and_then(|it| it.end_ms),
            }),
            Down::Quiet => down::Body::Quiet(Signal {}),
        };
        let last_deletion = match message.body {
            Down::Listed { last_deletion: number, .. } | Down::Deleted { number, .. } => number,
            _ => None,
        };
        let (heard, freed_to_ms) = match message.body {
            Down::Listed { heard, freed_to_ms, .. } => (heard, freed_to_ms),
            _ => (None, None),
        };
        Self { seq: message.seq, ack: message.ack, body: Some(body), last_deletion, heard, freed_to_ms }
    }
}

impl TryFrom<proto::Down> for Envelope<Down> {
    type Error = Violation;

    fn try_from(
        proto::Down { seq, ack, body, last_deletion, heard, freed_to_ms }: proto::Down,
    ) -> Result<Self, Violation> {
        let body = match body.ok_or(MISSING)? {
            down::Body::Order(order) => Down::Order(order.try_into()?),
            down::Body::Welcome(proto::Welcome { cluster, patience_ms, max_trackers, revision }) => {
                Down::Welcome { cluster: ClusterId(cluster), patience_ms, max_trackers, revision: Revision(revision) }
            }
            down::Body::Defined(page) => Down::Defined(names(&page)?),
            down::Body::Reborn(page) => Down::Reborn(names(&page)?),
            down::Body::Swept(page) => Down::Swept(names(&page)?),
            down::Body::Listed(_) => Down::Listed { last_deletion, heard, freed_to_ms },
            down::Body::Synced(_) => Down::Synced,
            down::Body::Deleted(text) => Down::Deleted { name: name(&text)?, number: last_deletion },
            down::Body::Full(text) => Down::Full(name(&text)?),
            down::Body::Ping(wall_ms) => Down::Ping { wall_ms },
            down::Body::Policies(it) => {
                let policy = match it.policy() {
                    policies::Policy::Enforce => Policy::Enforce,
                    policies::Policy::AdmitIfUnavailable => Policy::AdmitIfUnavailable,
                    policies::Policy::Shadow => Policy::Shadow,
                };
                Down::Policies { names: names(&it.names.unwrap_or_default())?, policy }
            }
            down::Body::Schedules(page) => {
                let schedule = |it: &schedules::Schedule| {
                    // A newer coordinator may know a zone that this build does not. Such records go undated.
                    let (anchor_ms, is_kept) = (it.anchor_ms, it.kept);
                    let known = it.window.parse().ok().zip(it.timezone.parse().ok());
                    let schedule = known.map(|(window, zone)| Schedule { window, zone, anchor_ms, is_kept });
                    Ok((name(&it.name)?, schedule.unwrap_or_default()))
                };
                let schedules = page.schedules.iter().map(schedule).collect::<Result<_, _>>()?;
                Down::Schedules { schedules, wall_ms: page.wall_ms }
            }
            down::Body::Rules(rules) => Down::Rules(rules.into()),
            down::Body::Ended(it) => Down::Ended { tracker: name(&it.tracker)?, epoch: Epoch(it.epoch) },
            down::Body::Peeked(proto::Peeked { tracker, threshold, epoch, cap, end_ms }) => Down::Peeked(
                name(&tracker)?,
                threshold.map(|threshold| Figures { epoch: Epoch(epoch), threshold, cap, end_ms }),
            ),
            down::Body::Quiet(_) => Down::Quiet,
        };
        // No player has a use for the coordinator's steady clock, so it is not sent.
        Ok(Self { seq, ack, clock_us: 0, body })
    }
}

impl From<&Order> for proto::Order {
    fn from(order: &Order) -> Self {
        let kind = match order.kind {
            OrderKind::Slack => order::Kind::Slack(Signal {}),
            OrderKind::Grant => order::Kind::Grant(Signal {}),
            OrderKind::Single => order::Kind::Single(Signal {}),
            OrderKind::Collect { keep } => order::Kind::Collect(keep),
            OrderKind::Read => order::Kind::Collect(u64::MAX),
            OrderKind::Locate { position } => order::Kind::Locate(position),
            OrderKind::Refuse { reach: None } => order::Kind::Refuse(Signal {}),
            OrderKind::Refuse { reach: Some(reach) } => order::Kind::Blocked(reach),
            OrderKind::Held { ceiling, asked_in } => order::Kind::Held(proto::Held { ceiling, asked_in }),
        };
        let Order { epoch, limit, cap, spent, adaptive, expiry, .. } = *order;
        let expiry = expiry.map(|Expiry { at_us, end_ms, forget_ms }| proto::Expiry { at_us, end_ms, forget_ms });
        Self {
            tracker: order.tracker.to_string(),
            epoch: epoch.0,
            limit,
            cap,
            spent,
            adaptive,
            expiry,
            kind: Some(kind),
            threshold: order.threshold,
            kept: order.is_kept,
            out_of_reach: order.is_out_of_reach,
            awaits_refusal: order.awaits_refusal,
        }
    }
}

impl TryFrom<proto::Order> for Order {
    type Error = Violation;

    fn try_from(order: proto::Order) -> Result<Self, Violation> {
        let proto::Order {
            tracker,
            epoch,
            limit,
            cap,
            spent,
            adaptive,
            expiry,
            kind,
            threshold,
            kept,
            out_of_reach,
            ..
        } = order;
        let kind = match kind.ok_or(MISSING)? {
            order::Kind::Slack(_) => OrderKind::Slack,
            order::Kind::Grant(_) => OrderKind::Grant,
            order::Kind::Single(_) => OrderKind::Single,
            order::Kind::Collect(u64::MAX) => OrderKind::Read,
            order::Kind::Collect(keep) => OrderKind::Collect { keep },
            order::Kind::Locate(position) => OrderKind::Locate { position },
            order::Kind::Refuse(_) => OrderKind::Refuse { reach: None },
            order::Kind::Blocked(reach) => OrderKind::Refuse { reach: Some(reach) },
            order::Kind::Held(proto::Held { ceiling, asked_in }) => OrderKind::Held { ceiling, asked_in },
        };
        let expiry = expiry.map(|proto::Expiry { at_us, end_ms, forget_ms }| Expiry { at_us, end_ms, forget_ms });
        Ok(Self {
            tracker: name(&tracker)?,
            kind,
            epoch: Epoch(epoch),
            limit,
            cap,
            spent,
            adaptive,
            threshold,
            is_kept: kept,
            is_out_of_reach: out_of_reach,
            awaits_refusal: order.awaits_refusal,
            expiry,
        })
    }
}
