//! What the coordinator and a player say to each other. `proto/tallyline/v1/link.proto` is its encoding.
//!
//! A link is ordered and may break at any point. Counts are cumulative and every message is numbered, so one that is
//! repeated, or that crosses another, does no harm.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::compat::{Ability, Revision};
use crate::window::{Anchor, Calendar, Span, Window, Zone};
use crate::{MAX_COUNT, Name};

/// The most that [`Down::Rules`] holds, which keeps it within one frame.
pub const MAX_RULES_BYTES: usize = 2 << 20;

/// The random identity of one coordinator's store.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClusterId(pub u64);

impl std::fmt::Display for ClusterId {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{:016x}", self.0)
    }
}

/// The random identity of one unbroken history of a player's data folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Generation(pub u64);

/// The identity of one count: one window of one tracker. It is never reused, so credit cannot outlive its count.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Epoch(pub u64);

impl Epoch {
    /// What a player reports before it has heard of any count.
    pub const NONE: Self = Self(0);
}

/// A player's first words on a link.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hello {
    /// The player's name.
    pub name: Name,
    /// The history of its folder.
    pub generation: Generation,
    /// Random for each process, to tell a reconnection from a twin.
    pub process: u64,
    /// The cluster that its folder belongs to, once it has joined one.
    pub cluster: Option<ClusterId>,
    /// The number of the last order that this generation has seen.
    pub last_order: u64,
    /// What the player can do.
    pub revision: Revision,
    /// The number of the last deletion that it knows of, if a coordinator has given it one.
    pub last_deletion: Option<u64>,
    /// Set until a new generation has first been in step.
    pub predecessor: Option<Predecessor>,
    /// How many messages the process has sent on earlier links, if it can resume.
    pub sent_before: Option<u64>,
}

/// The generation that a player's folder had before. It can show a store to be stale, as the player's own can.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Predecessor {
    /// Which.
    pub generation: Generation,
    /// The number of the last order that it saw.
    pub last_order: u64,
}

/// Why the coordinator turns a player away.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Rejection {
    /// The two sides disagree on the cluster's id.
    #[error(
        "the player's data folder belongs to another cluster: if the coordinator lost its folder, restore it; \
         otherwise correct --coordinator, or give the player a new --data-dir"
    )]
    OtherCluster,
    /// Another folder is connected under the name.
    #[error("a player of that name is already connected: give each player its own --id")]
    NameInUse,
    /// Another process is connected with the same folder. It may be a dead one whose link has yet to time out.
    #[error("a player of that name is already connected from a copy of this data folder")]
    Twin,
    /// The generation is written off. The player starts a new one and tries again.
    #[error("this generation of the player was written off or forgotten")]
    Retired,
    /// The player has seen orders that the coordinator's store has not.
    #[error(
        "the player is ahead of the coordinator's store, as after a restore from backup, so granting has stopped: \
         restore the newest folder, or run `tallyline retire` to go on with the counts that the player has"
    )]
    Ahead,
}

/// A message with its place in the link.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Envelope<T> {
    /// One more than that of the message before.
    pub seq: u64,
    /// The last `seq` that the sender had handled when it wrote this.
    pub ack: u64,
    /// The sender's steady clock.
    pub clock_us: u64,
    /// The message.
    pub body: T,
}

/// From a player to the coordinator.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Up {
    /// News of one tracker.
    Report(Report),
    /// Records that belong to no count.
    Dated(Dated),
    /// Part of a goodbye: holds for the coordinator to free as they expire.
    Holds(Vec<StandingHold>),
    /// The player has reported every count, and holds no credit.
    Resynced,
    /// Like `Resynced`, from a player that is stopping.
    Goodbye,
    /// The answer to a `Ping`, or to a page of the first list of names.
    Pong,
    /// Asks for `Quiet`.
    Barrier,
    /// Asks where a tracker stands, and for no credit.
    Peek(Name),
}

/// From the coordinator to a player.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Down {
    /// Accepts a `Hello`.
    Welcome {
        /// The cluster that the player now belongs to.
        cluster: ClusterId,
        /// How long a silence means that the link is dead.
        patience_ms: u64,
        /// How many trackers the cluster may hold.
        max_trackers: u64,
        /// What the coordinator can do.
        revision: Revision,
    },
    /// Names of trackers and templates. Those before `Listed` are the whole list, and later ones add to it.
    Defined(Vec<Name>),
    /// Part of the first list: names that have been deleted since the player's last deletion, and are in use again.
    /// Each stands for the trackers that no better name in the list stands for.
    Reborn(Vec<Name>),
    /// Part of the first list, on a link that resumes: the trackers whose credit has been called back meanwhile.
    Swept(Vec<Name>),
    /// Ends the first list. The player answers with its counts and `Resynced`.
    ///
    /// If the number is higher than the player's own, this is an order as far as `last_order` goes.
    Listed {
        /// The number of the cluster's last deletion.
        last_deletion: Option<u64>,
        /// Set if the link resumes: the store has this many of the process's messages. The player reports only the
        /// counts that it has spoken of since, or that wait for something, and keeps the credit of the others.
        heard: Option<u64>,
        /// Set if the last goodbye handed holds over: those that expire by this time are freed, and the others stand.
        /// This is then an order as far as `last_order` goes.
        freed_to_ms: Option<u64>,
    },
    /// The player is in step.
    Synced,
    /// A tracker or template is gone, and its counts and credit with it.
    Deleted {
        /// Which.
        name: Name,
        /// The deletion's number. With one, this is an order as far as `last_order` goes.
        number: Option<u64>,
    },
    /// The tracker could not be made from its template, because the cluster holds too many.
    Full(Name),
    /// Instructions for one tracker.
    Order(Order),
    /// Sets the policy of some names. In the first list, those that are left out have [`Policy::Enforce`].
    Policies {
        /// Trackers and templates.
        names: Vec<Name>,
        /// Their policy.
        policy: Policy,
    },
    /// Sets the windows of some names. In the first list, those that are left out have none.
    Schedules {
        /// Trackers and templates.
        schedules: Vec<(Name, Schedule)>,
        /// The coordinator's wall clock.
        wall_ms: u64,
    },
    /// Replaces the rules by which a gateway's requests find their trackers. The state machines only carry the text.
    /// A player keeps the last that it got, even if a first list has none.
    Rules(Arc<str>),
    /// A count has ended, and is kept in the history. The player answers with `Close`.
    ///
    /// From [`Revision::HOLDS`] it may take the count out of its meter, so it is an order as far as `last_order` goes.
    Ended {
        /// Whose.
        tracker: Name,
        /// Which.
        epoch: Epoch,
    },
    /// Answers `Peek`. There are no figures if the tracker is not defined.
    Peeked(Name, Option<Figures>),
    /// Asks for a `Pong`.
    Ping {
        /// The coordinator's wall clock, by which players end windows and drop past ones. It is 0 until they are in step.
        wall_ms: u64,
    },
    /// No order or report is in flight.
    Quiet,
}

/// What a player does with an acquire that it has no credit for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Policy {
    /// It asks for credit.
    #[default]
    Enforce,
    /// It asks, and admits the acquire if the credit cannot be reached.
    AdmitIfUnavailable,
    /// It admits the acquire at once.
    Shadow,
}

/// How the time of a tracker or a template is cut into windows.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Schedule {
    /// The kind of window.
    pub window: Window,
    /// Its time zone.
    pub zone: Zone,
    /// An instant at which one starts.
    pub anchor_ms: Option<u64>,
    /// Ended counts go into the history.
    pub is_kept: bool,
}

impl Schedule {
    pub(crate) fn span_at(&self, wall_ms: u64) -> Option<Span> {
        Calendar::new(self.window, &self.zone, Anchor(self.anchor_ms)).span_at(wall_ms)
    }
}

/// Records that no order has bound to a count, before their window ended or their player stopped.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Dated {
    /// Their tracker.
    pub tracker: Name,
    /// Who counted them.
    pub generation: Generation,
    /// It rises within a generation, so that a repeat can be told.
    pub number: u64,
    /// An instant of their window, by the coordinator's wall clock as the player reckons it.
    pub at_ms: u64,
    /// Their sum.
    pub amount: u64,
    /// The last deletion that the player knew of. A tracker whose life began later is another.
    pub last_deletion: u64,
}

/// A hold that stands when its player stops.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StandingHold {
    /// Its tracker.
    pub tracker: Name,
    /// The count in which it has pinned credit.
    pub epoch: Epoch,
    /// How much.
    pub amount: u64,
    /// How long it has yet to last.
    pub left_ms: u64,
    /// When that is, by the player's wall clock.
    pub expires_ms: u64,
}

/// Where a tracker stands, for one player.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Figures {
    /// The current count, or none if nothing has used it.
    pub epoch: Epoch,
    /// N.
    pub threshold: u64,
    /// As in [`Order::cap`].
    pub cap: u64,
    /// When the window ends, by the coordinator's wall clock.
    pub end_ms: Option<u64>,
}

/// One counted event, placed in its player's cumulative count.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counted {
    /// The count just after it.
    pub end: u64,
    /// What it counted.
    pub amount: u64,
    /// The caller's id for it.
    pub id: Option<Name>,
}

impl Counted {
    /// Whether this is the event that took the count to `position`, or past it.
    pub(crate) fn spans(&self, position: u64) -> bool {
        self.end.saturating_sub(self.amount) < position && position <= self.end
    }
}

/// Credit that a player has set aside. It lies within the player's limit, and is no part of its count.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Pinned {
    /// All of it: for holds, and briefly for events that wait for credit on another tracker.
    pub all: u64,
    /// The part that a collection has found. When such a pin ends, its credit goes back and the player says so at once.
    pub collected: u64,
    /// Some of it is pinned briefly, so it is worth waiting for.
    pub is_brief: bool,
}

/// An acquire that was refused because the count is spent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    /// The caller's id for it.
    pub id: Option<Name>,
}

/// A player's whole state for one tracker.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    /// The tracker.
    pub tracker: Name,
    /// What prompted the report.
    pub kind: ReportKind,
    /// The count that the figures belong to.
    pub epoch: Epoch,
    /// The events that credit has covered.
    pub used: u64,
    /// `used`, plus the records that wait for credit.
    pub total: u64,
    /// The limit that the player now keeps to.
    pub limit: u64,
    /// The amount that cannot go on without more credit, or 0.
    pub want: u64,
    /// Nobody waits for `want`: it is the amount of an acquire that was unavailable at once.
    pub is_impatient: bool,
    /// The credit that would serve everything that waits, and what is expected within a few round trips.
    pub demand: u64,
    /// The part of `demand` that is only expected.
    pub lead: u64,
    /// What the player counts in ten seconds, or 0 until it has seen a rate.
    pub traffic: u64,
    /// The latest event, or the one that a `Locate` asked for.
    pub event: Option<Counted>,
    /// What is pinned.
    pub pinned: Pinned,
    /// How many acquires were exhausted since the last report.
    pub refused: u64,
    /// The first refusal since an order asked to hear of one.
    pub refusal: Option<Refusal>,
}

impl Down {
    /// What is left of the message for a player of `revision`.
    pub(crate) fn for_revision(self, revision: Revision) -> Option<Self> {
        let needs = match self {
            Self::Deleted { name, .. } if !revision.has(Ability::NumberedDeletions) => {
                return Some(Self::Deleted { name, number: None });
            }
            Self::Policies { .. } => Ability::Policies,
            Self::Schedules { .. } => Ability::Dates,
            Self::Rules(_) => Ability::Rules,
            _ => return Some(self),
        };
        revision.has(needs).then_some(self)
    }
}

impl Up {
    /// Whether a resynchronisation or a goodbye can have very many of its kind.
    pub(crate) fn comes_in_bulk(&self) -> bool {
        match self {
            Self::Report(report) => matches!(report.kind, ReportKind::Resync | ReportKind::Close { .. }),
            _ => matches!(self, Self::Dated(_) | Self::Holds(_)),
        }
    }

    /// Whether a player may say this. It `is_live` once it has resynchronised.
    pub(crate) fn check(&self, is_live: bool) -> Result<(), Violation> {
        Err(Violation(match self {
            Self::Report(Report { tracker, .. }) | Self::Dated(Dated { tracker, .. }) if tracker.is_template() => {
                "a report names a template"
            }
            Self::Report(report) if !report.is_consistent() => "a report's figures contradict each other",
            Self::Report(_) if !is_live && !self.comes_in_bulk() => {
                "a player asked for credit before it had resynchronised"
            }
            Self::Resynced if is_live => "a player resynchronised twice",
            Self::Peek(_) if !is_live => "a player peeked before it had resynchronised",
            _ => return Ok(()),
        }))
    }
}

impl Report {
    fn is_consistent(&self) -> bool {
        let event_fits = self.event.as_ref().is_none_or(|event| event.end <= self.total);
        let pins_fit = self.pinned.collected <= self.pinned.all && self.pinned.all <= MAX_COUNT;
        self.used <= self.total.min(self.limit) && self.want <= MAX_COUNT && event_fits && pins_fit
    }

    /// One that has no credit, and asks for nothing.
    pub(crate) fn of_total(tracker: Name, kind: ReportKind, epoch: Epoch, total: u64) -> Self {
        Self {
            tracker,
            kind,
            epoch,
            used: total,
            total,
            limit: total,
            want: 0,
            is_impatient: false,
            demand: 0,
            lead: 0,
            traffic: 0,
            event: None,
            pinned: Pinned::default(),
            refused: 0,
            refusal: None,
        }
    }

    /// Whether the player now stays silent on this tracker until it gets an order.
    pub(crate) fn awaits_order(&self) -> bool {
        matches!(self.kind, ReportKind::Notify | ReportKind::Ask | ReportKind::Counter)
            && (self.want > 0 || self.total > self.used)
    }
}

/// What prompts a report.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReportKind {
    /// The paper's notification: the credit of this round has run out.
    Notify,
    /// Any other request for credit.
    Ask,
    /// A record that no credit covers. It has happened, so it needs no answer.
    Tell,
    /// The answer to `Collect` or `Read`.
    Counter,
    /// The answer to a single grant or to `Locate`.
    Confirm,
    /// Credit that has lain idle goes back. It needs no answer.
    Return,
    /// A pin has ended, or an acquire was refused. It needs no answer.
    Notice,
    /// Part of a resynchronisation or a goodbye.
    Resync,
    /// The last word on a past window, or on a count that an earlier generation kept. While it has pins, another follows.
    Close {
        /// Who kept the count.
        generation: Generation,
        /// Its window's [`Expiry::forget_ms`], or 0 if it has none. A restored store knows the window by this, since
        /// it may never have heard of the epoch. The first revision does not say.
        forget_ms: Option<u64>,
    },
}

/// The coordinator's whole word on one tracker for one player.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Order {
    /// The tracker.
    pub tracker: Name,
    /// What to do beyond taking the figures.
    pub kind: OrderKind,
    /// The count that the figures belong to.
    pub epoch: Epoch,
    /// The player may count up to here.
    pub limit: u64,
    /// No credit will ever take it past here, so it refuses what would need more.
    pub cap: u64,
    /// The threshold's alarm has fired, and records need be reported only now and then.
    pub spent: bool,
    /// The tracker is not held to the paper's rounds, so the player may ask ahead, and may `Tell`.
    pub adaptive: bool,
    /// N. The first revision does not say.
    pub threshold: Option<u64>,
    /// The count goes into the history, so the player must not drop it without a last word.
    pub is_kept: bool,
    /// The credit that is out of the player's reach is not expected back soon.
    pub is_out_of_reach: bool,
    /// An alarm waits for the first refusal.
    pub awaits_refusal: bool,
    /// When the count ends, if it has a window.
    pub expiry: Option<Expiry>,
}

/// What an order asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OrderKind {
    /// Starts a round.
    Slack,
    /// More credit.
    Grant,
    /// Credit for one event, which gives back what it leaves. The player confirms at once, even if no event waits.
    Single,
    /// Report, and give back all unused credit but `keep`.
    Collect {
        /// The credit that the player may hold on to.
        keep: u64,
    },
    /// Report, and go on as before.
    Read,
    /// Name the event that took the player's count to `position`.
    Locate {
        /// A place in the player's cumulative count.
        position: u64,
    },
    /// No more credit for now.
    Refuse {
        /// Set while unreachable credit is in the way: only amounts up to this are worth asking for.
        reach: Option<u64>,
    },
    /// No more credit, since holds are in the way. This answers only the acquires that were already waiting.
    Held {
        /// The player's count and its own holds can come to this much, beside those of the others.
        ceiling: u64,
        /// The player's report after which the others were asked for their holds.
        asked_in: u64,
    },
}

/// The end of a window.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Expiry {
    /// By the player's steady clock, and never late: it is counted from a reading that the player sent earlier.
    pub at_us: u64,
    /// By the coordinator's wall clock.
    pub end_ms: u64,
    /// When the coordinator stops caring for the window's count, by its wall clock.
    pub forget_ms: u64,
}

impl Expiry {
    /// The length of the window, which `forget_ms` lies nine eighths of past its end.
    pub fn length_ms(&self) -> u64 {
        let afterlife_ms = self.forget_ms.saturating_sub(self.end_ms);
        afterlife_ms - afterlife_ms / 9
    }
}

/// A peer said something that the protocol does not allow. It ends that link and no other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("protocol violation: {0}")]
pub struct Violation(pub &'static str);

/// One end's numbering of a link.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Sequence {
    pub sent: u64,
    pub received: u64,
    /// The last of ours that the peer has handled.
    pub acked: u64,
}

impl Sequence {
    pub fn wrap<T>(&mut self, clock_us: u64, body: T) -> Envelope<T> {
        self.sent += 1;
        Envelope { seq: self.sent, ack: self.received, clock_us, body }
    }

    /// Whether `message` is new, and not a repeat.
    pub fn accept<T>(&mut self, message: &Envelope<T>) -> Result<bool, Violation> {
        if message.seq <= self.received {
            return Ok(false);
        }
        if message.seq - self.received > 1 {
            return Err(Violation("a message was skipped"));
        }
        if !(self.acked..=self.sent).contains(&message.ack) {
            return Err(Violation("an acknowledgement is out of turn"));
        }
        (self.received, self.acked) = (message.seq, message.ack);
        Ok(true)
    }
}
