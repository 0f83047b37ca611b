//! The operator: declares, changes, resets, tops up, deletes, reads and retires.

use rand::Rng;
use tallyline_protocol::Name;
use tallyline_protocol::coordinator::{Adjustment, Coordinator, Ticket};
use tallyline_protocol::definition::{Change, Definition};

use super::plan::name;
use super::verdict::{Verdict, hold};
use super::world::World;

impl World<'_> {
    /// Makes a call in commits of its own, so that the checker knows which definition each order was made under.
    pub fn operate(&mut self, call: impl FnOnce(&mut Self) -> Verdict) -> Verdict {
        if self.coordinator.frozen_until_us > self.now_us {
            return Ok(());
        }
        self.flush_coordinator()?;
        if self.coordinator.machine.is_some() {
            call(self)?;
        }
        // A change reaches one tracker with each commit, and the coordinator may die between two.
        (0..self.plan.trackers.len()).try_for_each(|_| self.flush_coordinator())
    }

    fn called(&mut self) -> &mut Coordinator {
        self.coordinator.machine.as_mut().expect("calls go to a running coordinator")
    }

    pub fn any_tracker(&mut self) -> usize {
        self.random.random_range(0..self.plan.trackers.len())
    }

    pub fn declare_missing(&mut self) -> Verdict {
        for tracker in 0..self.plan.trackers.len() {
            if self.oracle.definition(tracker).is_none() {
                let definition = self.plan.definition(&mut self.random, tracker);
                self.operate(|world| world.set(tracker, definition))?;
            }
        }
        Ok(())
    }

    pub fn set(&mut self, tracker: usize, definition: Definition) -> Verdict {
        let source = self.plan.trackers[tracker].source.clone();
        self.summary.note(definition.strategy.unwrap_or_default().as_str());
        self.change(&source, definition.clone().into(), &source, &definition)
    }

    /// Makes a change to `name`, by which the trackers of `source` come to have `definition`.
    pub fn change(&mut self, name: &Name, change: Change, source: &Name, definition: &Definition) -> Verdict {
        let (now, ticket) = (self.coordinator_now(), Ticket(self.next_number()));
        self.log(format_args!("{ticket:?} sets {name:?} to {definition:?}"));
        let result = self.called().set(now, ticket, name, change);
        hold!(Progress, "a sound definition is taken", result.is_ok(), "a sound definition is refused: {result:?}");
        self.checker.define(ticket, source, definition);
        self.oracle.define(ticket, source, definition);
        Ok(())
    }

    /// Resets or tops up some tracker, or retries an earlier call, which must change nothing.
    pub fn adjust_any(&mut self, adjustment: Adjustment) -> Verdict {
        let (now, ticket) = (self.coordinator_now(), Ticket(self.next_number()));
        let earlier = self.adjustments.last().cloned().filter(|_| self.random.random_bool(0.3));
        let fresh = (self.any_tracker(), adjustment, name(&format!("a{}", ticket.0)));
        let (tracker, adjustment, id) = earlier.clone().unwrap_or(fresh);
        let name = self.plan.trackers[tracker].name.clone();
        let result = self.called().adjust(now, ticket, &name, adjustment, Some(&id));
        hold!(
            Progress,
            "a sound adjustment is taken",
            result.is_ok() == self.oracle.definition(tracker).is_some(),
            "{adjustment:?} gets {result:?}"
        );
        let Some(status) = self.status(tracker).filter(|_| result.is_ok()) else { return Ok(()) };
        self.log(format_args!("{ticket:?} is {adjustment:?} of {name:?} under {id:?}"));
        self.adjustments.push((tracker, adjustment, id));
        let (what, effect) = match adjustment {
            _ if earlier.is_some() => ("reset or top-up retried", Adjustment::TopUp(0)),
            Adjustment::Reset => ("tracker reset", adjustment),
            Adjustment::TopUp(_) if status.current.span.is_some() => ("window topped up", adjustment),
            Adjustment::TopUp(_) => ("tracker topped up", adjustment),
        };
        self.note(what);
        self.checker.adjust(ticket, tracker, effect, &status.current);
        self.oracle.adjust(ticket, tracker, effect, &status.current);
        Ok(())
    }

    pub fn change_any(&mut self) -> Verdict {
        let tracker = self.any_tracker();
        let mut new = self.plan.definition(&mut self.random, tracker);
        let Some(old) = self.oracle.definition(tracker).cloned() else {
            self.note("tracker remade");
            return self.set(tracker, new);
        };
        // Alarms tell counts apart only by window number, so a tracker never returns to a kind of window.
        if self.checker.has_changed_windows(tracker) || self.random.random_bool(0.3) {
            (new.window, new.anchor) = (old.window, old.anchor);
        }
        if self.random.random() && old.marks.iter().all(|mark| mark.value(new.threshold) <= new.threshold) {
            new.marks = old.marks.clone();
        }
        if self.random.random_bool(0.15) {
            new = old.clone();
        }
        self.note(match new.threshold.cmp(&old.threshold) {
            _ if new.window != old.window => "windows changed",
            std::cmp::Ordering::Less => "threshold lowered",
            std::cmp::Ordering::Equal => "threshold kept",
            std::cmp::Ordering::Greater => "threshold raised",
        });
        self.set(tracker, new)
    }

    pub fn delete(&mut self, name: &Name) -> Verdict {
        let (now, ticket) = (self.coordinator_now(), Ticket(self.next_number()));
        if self.called().delete(now, ticket, name).is_ok() {
            self.adjustments.clear();
            self.log(format_args!("{ticket:?} deletes {name:?}"));
            self.note("tracker deleted");
            self.checker.delete(ticket, name);
            self.oracle.delete(ticket, name);
        }
        Ok(())
    }

    pub fn delete_any(&mut self) -> Verdict {
        let tracker = self.any_tracker();
        let planned = &self.plan.trackers[tracker];
        let name = if self.random.random() { planned.name.clone() } else { planned.source.clone() };
        self.delete(&name)?;
        if self.oracle.definition(tracker).is_none() && self.random.random_bool(0.7) {
            self.operate(|world| {
                world.note("tracker remade");
                let definition = world.plan.definition(&mut world.random, tracker);
                world.set(tracker, definition)
            })?;
        }
        Ok(())
    }

    pub fn read_any(&mut self) -> Verdict {
        let tracker = self.any_tracker();
        self.read(tracker)
    }

    pub fn read(&mut self, tracker: usize) -> Verdict {
        let (now, ticket) = (self.coordinator_now(), Ticket(self.next_number()));
        let name = self.plan.trackers[tracker].name.clone();
        if self.called().read_exactly(now, ticket, &name) {
            self.log(format_args!("{ticket:?} reads {name:?}"));
            self.note("exact read");
            self.checker.begin_read(ticket, tracker);
            self.oracle.begin_read(ticket, tracker, self.connected_players());
        }
        Ok(())
    }

    pub fn retire(&mut self, player: usize) -> Verdict {
        let (now, name) = (self.coordinator_now(), self.plan.players[player].clone());
        self.oracle.faults.retire(player, self.now_us);
        if self.called().retire(now, &name).is_ok() {
            self.note("player retired");
            self.checker.write_off(player);
            self.check_write_offs()?;
        }
        Ok(())
    }
}
