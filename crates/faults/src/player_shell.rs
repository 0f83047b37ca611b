//! Drives a player as its daemon does: one input, a flush, a sync where one is due, then answers and messages.

use std::ops::Range;

use rand::Rng;
use rand_pcg::Pcg64Mcg;
use tallyline_protocol::Now;
use tallyline_protocol::compat::Revision;
use tallyline_protocol::coordinator::Ending;
use tallyline_protocol::message::{Down, Generation, Hello, OrderKind, Rejection, Report, ReportKind, Up};
use tallyline_protocol::player::disk::Entry;
use tallyline_protocol::player::{Answer, Outbox, Player, Settings};

use super::checker::Heard;
use super::folder::{Folder, Tear};
use super::network::{Connection, Downward, Upward};
use super::oracle::Victim;
use super::plan::{LONGEST_IDLE_US, PATIENCE_US, Plan};
use super::request::Request;
use super::revisions;
use super::verdict::{Verdict, hold};
use super::world::{Step, World};

#[derive(Debug)]
pub(super) struct PlayerShell {
    pub machine: Option<Player<Folder>>,
    /// The folder, while no process has it.
    pub folder: Option<Folder>,
    pub connection: Option<usize>,
    pub frozen_until_us: u64,
    pub cut_until_us: u64,
    /// While it is slow.
    pub slow_us: Range<u64>,
    /// Where the process dies in the flush after its next event or order.
    pub doom: Option<Tear>,
    pub lost_power: bool,
    /// It is stopping, and dials only to say goodbye.
    pub is_draining: bool,
    pub revision: Revision,
    pub process: u64,
    clock_origin_us: u64,
    wall_origin_ms: u64,
    heard_us: u64,
    /// When it was last seen in step, once it has joined.
    in_step_us: Option<u64>,
    next_tick_us: Option<u64>,
    outbox: Outbox,
}

impl PlayerShell {
    pub fn new(player: usize, plan: &Plan, random: &mut Pcg64Mcg) -> Self {
        Self {
            machine: None,
            folder: Some(Folder::new(plan.players[player].clone(), Generation(0), plan.sync_mode)),
            connection: None,
            frozen_until_us: 0,
            cut_until_us: 0,
            slow_us: 0..0,
            doom: None,
            lost_power: false,
            is_draining: false,
            revision: plan.revisions[player],
            process: 0,
            clock_origin_us: 0,
            wall_origin_ms: random.random_range(0..10_000_000),
            heard_us: 0,
            in_step_us: None,
            next_tick_us: None,
            outbox: Outbox::default(),
        }
    }

    /// How late it gets what is sent now. The lag grows by degrees, so that the link never looks silent.
    pub fn lag_us(&self, now_us: u64) -> u64 {
        if self.slow_us.contains(&now_us) { (now_us - self.slow_us.start).min(self.slow_us.end - now_us) } else { 0 }
    }

    pub fn stalled_until_us(&self) -> u64 {
        self.frozen_until_us.max(self.cut_until_us).max(self.slow_us.end)
    }
}

impl World<'_> {
    pub fn player_now(&self, player: usize) -> Now {
        let shell = &self.players[player];
        Now { steady_us: shell.clock_origin_us + self.now_us, wall_ms: shell.wall_origin_ms + self.now_us / 1000 }
    }

    pub fn machine(&mut self, player: usize) -> &mut Player<Folder> {
        self.players[player].machine.as_mut().expect("the player is running")
    }

    pub fn is_in_step(&self, player: usize) -> bool {
        let shell = &self.players[player];
        let link = shell.connection.map(|connection| &self.connections[connection]);
        let is_linked = link.is_some_and(|link| !link.is_broken && link.token == self.coordinator.token);
        is_linked && !shell.is_draining && shell.machine.as_ref().is_some_and(Player::is_synced)
    }

    pub fn start_player(&mut self, player: usize) -> Verdict {
        let Some(folder) = self.players[player].folder.take() else { return Ok(()) };
        self.log(format_args!("p{player} starts"));
        self.oracle.faults.start(Victim::Player(player), self.now_us);
        self.players[player].process = self.next_number();
        self.players[player].clock_origin_us = self.random.random_range(0..10_000_000);
        let Plan { ask_ahead, idle_credit_us, .. } = self.plan;
        let mut settings =
            Settings { ask_ahead, idle_credit_us, longest_idle_us: LONGEST_IDLE_US, ..Settings::default() };
        if self.plan.short_queues {
            (settings.max_queued, settings.max_waiting, settings.max_holds) = (2, 3, 3);
        }
        let machine = folder.recover(self.player_now(player), settings);
        let now = self.player_now(player);
        self.checker.restart_holds(player, now);
        let must_renew = std::mem::take(&mut self.players[player].lost_power) && !self.plan.sync_mode;
        if must_renew {
            self.check(|checker| checker.check_remains(player, machine.snapshot()))?;
        }
        self.players[player].machine = Some(machine);
        if must_renew {
            self.renew(player)?;
        }
        self.within(self.plan.delay_us, Step::Dial(player));
        self.flush_player(player, None, None)
    }

    fn renew(&mut self, player: usize) -> Verdict {
        let (now, generation) = (self.player_now(player), Generation(self.next_number()));
        self.machine(player).renew(now, generation);
        self.checker.renew(player, generation);
        self.oracle.check_renewal(player)
    }

    /// Ends the process, and has it started again later.
    pub fn kill_player(&mut self, player: usize) {
        let shell = &mut self.players[player];
        let Some(machine) = shell.machine.take() else { return };
        shell.folder = Some(machine.disk().clone());
        (shell.doom, shell.next_tick_us, shell.frozen_until_us, shell.outbox) = (None, None, 0, Outbox::default());
        shell.is_draining = false;
        if let Some(connection) = shell.connection.take() {
            self.break_connection(connection);
        }
        self.clients.hang_up(player);
        self.oracle.abandon(|at, _| at == player);
        self.oracle.faults.end(Victim::Player(player));
        self.checker.stop(player);
        if self.players[player].revision != Revision::CURRENT && self.random.random() {
            self.note("player upgraded");
            self.players[player].revision = Revision::CURRENT;
        }
        self.within(self.plan.outage_us, Step::StartPlayer(player));
    }

    pub fn begin_drain(&mut self, player: usize) -> Verdict {
        let now = self.player_now(player);
        self.machine(player).leave(now);
        self.players[player].is_draining = true;
        self.oracle.faults.end(Victim::Player(player));
        self.oracle.note_stop(player);
        self.inform_oracle()?;
        self.flush_player(player, None, None)
    }

    pub fn stop_player(&mut self, player: usize) -> Verdict {
        self.begin_drain(player)?;
        if self.random.random() {
            self.within(self.plan.outage_us, Step::EndDrain { player, process: self.players[player].process });
            return Ok(());
        }
        self.end_drain(player)
    }

    pub fn end_drain(&mut self, player: usize) -> Verdict {
        if !self.players[player].is_draining {
            return Ok(());
        }
        self.machine(player).disk_mut().sync();
        if let Some(connection) = self.players[player].connection.take() {
            self.send_up(connection, Upward::Closed);
        }
        self.kill_player(player);
        Ok(())
    }

    pub fn dial(&mut self, player: usize) -> Verdict {
        let (now, shell) = (self.player_now(player), &mut self.players[player]);
        let (Some(machine), None) = (&mut shell.machine, shell.connection) else { return Ok(()) };
        let hello = Hello { revision: shell.revision, ..machine.connect(now, shell.process) };
        let connection = self.connections.len();
        (shell.connection, shell.heard_us) = (Some(connection), self.now_us);
        let (origin_us, token) = (shell.clock_origin_us, self.pick_coordinator());
        self.connections.push(Connection::new(player, &hello, token, origin_us));
        self.oracle.note_dial(player);
        self.witness(&hello);
        self.flush_player(player, None, None)?;
        self.machine(player).disk_mut().sync();
        self.send_up(connection, Upward::Hello(hello));
        Ok(())
    }

    fn drop_link(&mut self, player: usize) -> Verdict {
        let now = self.player_now(player);
        self.players[player].connection = None;
        self.machine(player).disconnect(now);
        self.after(2_000, Step::Dial(player));
        self.flush_player(player, None, None)
    }

    pub fn watch_link(&mut self, player: usize) -> Verdict {
        self.after(PATIENCE_US / 6, Step::WatchLink(player));
        if self.players[player].in_step_us.is_some_and(|at_us| self.now_us - at_us > PATIENCE_US / 2) {
            self.checker.allow_doubt();
        }
        let shell = &self.players[player];
        let Some(connection) = shell.connection else { return Ok(()) };
        if self.now_us - shell.heard_us < PATIENCE_US {
            return Ok(());
        }
        self.break_connection(connection);
        self.drop_link(player)
    }

    pub fn tick_player(&mut self, player: usize) -> Verdict {
        let now = self.player_now(player);
        let is_due = |machine: &&mut Player<_>| machine.next_tick_us().is_some_and(|at_us| at_us <= now.steady_us);
        let Some(machine) = self.players[player].machine.as_mut().filter(is_due) else { return Ok(()) };
        machine.tick(now);
        self.flush_player(player, None, None)
    }

    pub fn deliver_down(&mut self, connection: usize) -> Verdict {
        let player = self.connections[connection].player;
        let Some(item) = self.connections[connection].down.pop_front() else { return Ok(()) };
        if self.players[player].connection != Some(connection) {
            return Ok(());
        }
        self.log(format_args!("p{player} <-{connection}- {item:?}"));
        let (message, origin) = match item {
            Downward::Message(message, origin) => (message, origin),
            Downward::Closed(ending) => return self.link_ended(player, ending),
        };
        if self.is_repeated() {
            self.send_down(connection, Downward::Message(message.clone(), origin));
        }
        let is_new = message.seq > self.connections[connection].last_heard && !self.connections[connection].is_over;
        self.connections[connection].last_heard = message.seq.max(self.connections[connection].last_heard);
        // A read tells a player nothing of a count in which it has no part.
        let is_onlooker = matches!(&message.body, Down::Order(order)
            if order.kind == OrderKind::Read && order.limit == 0 && self.machine(player).find(&order.tracker).is_none());
        let origin = if is_onlooker { None } else { origin };
        let heard = is_new.then(|| Heard { body: message.body.clone(), origin });
        if matches!(message.body, Down::Listed { heard: Some(_), .. }) {
            self.note("link resumed");
        }
        if !matches!(message.body, Down::Ping { .. }) {
            self.arm_doom(player);
        }
        let now = self.player_now(player);
        let result = self.machine(player).receive(now, message);
        hold!(SoundLinks, "a player keeps its link", result.is_ok(), "p{player} ends its link: {result:?}");
        self.players[player].heard_us = self.now_us;
        if self.is_in_step(player) || self.players[player].in_step_us.is_none() {
            self.players[player].in_step_us = Some(self.now_us);
        }
        self.flush_player(player, heard, None)
    }

    fn link_ended(&mut self, player: usize, ending: Ending) -> Verdict {
        if self.machine(player).link().has_left() {
            self.note("goodbye stored");
            return self.end_drain(player);
        }
        self.drop_link(player)?;
        let is_retired = ending == Ending::Rejected(Rejection::Retired);
        let may_be_forgotten = !self.coordinator.store.forgotten.is_empty();
        if !self.is_restored && !may_be_forgotten && !self.checker.is_written_off(player) {
            hold!(SoundLinks, "a rejection has a cause", !is_retired, "p{player} is retired for no reason");
        }
        if is_retired {
            if may_be_forgotten {
                self.note("forgotten player came back");
            }
            self.note("retired player came back");
            self.renew(player)?;
        }
        self.flush_player(player, None, None)
    }

    /// Lets the next flush be the one that the process dies in, if it is doomed.
    pub fn arm_doom(&mut self, player: usize) {
        self.machine(player).disk_mut().tear = self.players[player].doom.take();
    }

    /// Ends a step in which the player has `heard` a message, or has answered an event `at_once`.
    pub fn flush_player(&mut self, player: usize, heard: Option<Heard>, at_once: Option<(Request, Answer)>) -> Verdict {
        let now = self.player_now(player);
        let PlayerShell { machine, outbox, .. } = &mut self.players[player];
        let Ok(effects) = machine.as_mut().expect("the player is running").ready().carry_out(outbox);
        let (messages, must_sync) = outbox.take(self.plan.sync_mode);
        let appended = std::mem::take(&mut self.machine(player).disk_mut().appended);
        let published = std::mem::take(&mut self.machine(player).disk_mut().published);
        self.witness((player, &appended, published, at_once.as_ref().map(|(_, answer)| answer)));
        self.witness((&effects.answers, &messages, effects.must_sync, &effects.dropped));
        self.check(|checker| checker.check_dated(player, &appended))?;
        let hands_over = appended.contains(&Entry::HandedOver(true));
        let mut answers = Vec::from_iter(at_once);
        for (ticket, answer) in &effects.answers {
            let request = self.clients.take_waiting(ticket.0);
            hold!(CountedOnce, "an acquire is answered once", request.is_some(), "{ticket:?} is answered twice");
            answers.extend(request.map(|request| (request, *answer)));
        }
        if heard.as_ref().is_some_and(|heard| matches!(heard.body, Down::Listed { .. })) {
            for message in &messages {
                if let Up::Report(report @ Report { kind: ReportKind::Resync, .. }) = &message.body {
                    self.checker.note_sealed(player, report);
                }
            }
        }
        if let Some(tear) = self.machine(player).disk().tear {
            self.log(format_args!("p{player} dies {tear:?}, with the answers {answers:?}"));
            self.note("player killed within a flush");
            for (tracker, amount) in &effects.dropped {
                self.oracle.check_dropped(tracker, *amount)?;
                self.oracle.lose_log();
            }
            // Only of an event with an id can the checker know whether a loss of power has spared it.
            let is_traceable = heard.is_none() && answers.iter().all(|(request, _)| request.id.is_some());
            let kept_nameless = self.machine(player).disk().kept_nameless;
            self.check(|checker| checker.check_torn_step(player, now, heard, answers, tear, kept_nameless))?;
            self.checker.hand_over(player, hands_over);
            if self.plan.sync_mode && is_traceable && self.random.random() {
                self.cut_power(player);
            } else if self.plan.sync_mode {
                self.machine(player).disk_mut().sync();
            }
            self.kill_player(player);
            return Ok(());
        }
        answers.iter().for_each(|(request, answer)| self.note_answer(player, request, *answer));
        for (tracker, amount) in &effects.dropped {
            self.note("count dropped with its tracker");
            self.oracle.check_dropped(tracker, *amount)?;
        }
        if self.machine(player).is_synced() {
            self.oracle.note_ready(player);
        }
        answers.iter().try_for_each(|(request, answer)| self.oracle.check_answer(request, *answer))?;
        self.check(|checker| checker.check_step(player, now, heard, &answers))?;
        self.checker.hand_over(player, hands_over);

        if Folder::compact(self.machine(player), 1 + appended.len()) {
            self.note("journal compacted");
        }
        if must_sync || (self.plan.sync_mode && !answers.is_empty()) {
            self.machine(player).disk_mut().sync();
        }
        for message in messages {
            if let Up::Report(report) = &message.body {
                if report.kind == ReportKind::Return {
                    self.note("idle credit returned");
                }
                self.check(|checker| checker.check_report(player, report))?;
            }
            if let Up::Dated(dated) = &message.body {
                self.checker.note_dated_sent(player, dated);
            }
            let connection = self.players[player].connection.expect("only a link has messages");
            revisions::check_up(self.connections[connection].revision, &message.body)?;
            self.connections[connection].is_over |= message.body == Up::Goodbye;
            self.send_up(connection, Upward::Message(message));
        }
        let next_tick_us = self.machine(player).next_tick_us();
        if std::mem::replace(&mut self.players[player].next_tick_us, next_tick_us) != next_tick_us
            && let Some(at_us) = next_tick_us
        {
            self.after(at_us.saturating_sub(now.steady_us), Step::TickPlayer(player));
        }
        Ok(())
    }
}
