//! Records that wait for credit. They are already counted: the queue only remembers which event lies where.

use std::collections::VecDeque;

use super::disk::Counts;
use crate::message::Counted;

/// Events of one amount, from the end of the run before to `end`. A run with an id is one event.
type Run = Counted;

#[derive(Debug, Default)]
pub(super) struct Queue(VecDeque<Run>);

impl Queue {
    pub const EMPTY: Self = Self(VecDeque::new());

    /// The queue of a sealed meter, from the events that the journal has. It has only those with ids, so the gaps come
    /// back as nameless units. So does an event that the seal lies inside, as when a loss of power has spared a settle's
    /// slot and not its entry.
    pub fn restored(Counts { used, total, sealed_at, .. }: Counts, events: VecDeque<Counted>) -> Self {
        let (mut queue, mut position, nameless) = (Self::EMPTY, used, |end| Counted { end, amount: 1, id: None });
        for event in events.into_iter().filter(|event| event.end <= total && event.end != used && event.amount > 0) {
            let start = event.end.saturating_sub(event.amount);
            if start >= position && !sealed_at.is_some_and(|at| start < at && at < event.end) {
                if start > position {
                    queue.push(nameless(start), false);
                }
                position = event.end;
                queue.push(event, false);
            }
        }
        if total > position {
            queue.push(nameless(total), false);
        }
        queue
    }

    pub fn runs(&self) -> std::collections::vec_deque::Iter<'_, Run> {
        self.0.iter()
    }

    /// Adds an event. With `merge`, it takes no more room: it and the run before it become nameless units.
    pub fn push(&mut self, event: Counted, merge: bool) {
        match self.0.back_mut() {
            Some(last) if last.id.is_none() && event.id.is_none() && last.amount == event.amount => {
                last.end = event.end
            }
            Some(last) if merge => *last = Run { end: event.end, amount: 1, id: None },
            _ => self.0.push_back(event),
        }
    }

    /// Puts an event among the others, and moves those that follow it. The queue begins at `start`.
    pub fn insert(&mut self, start: u64, event: Counted) {
        let position = event.end - event.amount;
        let mut place = self.0.partition_point(|run| run.end <= position);
        if place.checked_sub(1).map_or(start, |before| self.0[before].end) < position {
            self.0.insert(place, Run { end: position, ..self.0[place].clone() });
            place += 1;
        }
        self.0.range_mut(place..).for_each(|run| run.end += event.amount);
        self.0.insert(place, event);
    }

    /// Removes whole events from `start`, where the queue begins, up to `limit`. Returns the last of them.
    pub fn take(&mut self, mut start: u64, limit: u64) -> Option<Counted> {
        let mut last = None;
        while let Some(run) = self.0.pop_front_if(|run| run.end <= limit) {
            start = run.end;
            last = Some(run);
        }
        let Some(run) = self.0.front() else {
            self.0 = VecDeque::new();
            return last;
        };
        let whole = limit.saturating_sub(start) / run.amount * run.amount;
        (whole > 0).then(|| Counted { end: start + whole, amount: run.amount, id: None }).or(last)
    }

    /// The event that takes the count to `position` or past it.
    pub fn find(&self, position: u64) -> Option<Counted> {
        let run = self.0.get(self.0.partition_point(|run| run.end < position))?;
        Some(Counted { end: run.end - (run.end - position) / run.amount * run.amount, ..run.clone() })
    }

    /// Drops the events past `end`. The queue begins at `start`.
    pub fn truncate(&mut self, start: u64, end: u64) {
        self.0.truncate(if end > start { self.0.partition_point(|run| run.end < end) + 1 } else { 0 });
        self.0.back_mut().into_iter().for_each(|run| run.end = run.end.min(end));
    }

    /// Drops the events up to `origin`, and counts the rest from there.
    pub fn rebase(&mut self, origin: u64) {
        self.0.retain(|run| run.end > origin);
        self.0.iter_mut().for_each(|run| run.end -= origin);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn event(end: u64, amount: u64, id: Option<&str>) -> Counted {
        Counted { end, amount, id: id.map(|id| id.parse().unwrap()) }
    }

    #[test]
    fn like_events_share_a_run_and_can_still_be_told_apart() {
        let mut queue = Queue::default();
        for event in [event(15, 5, None), event(20, 5, None), event(25, 5, None), event(32, 7, Some("x"))] {
            queue.push(event, false);
        }
        assert_eq!(queue.runs().len(), 2);
        assert_eq!(queue.find(16), Some(event(20, 5, None)));
        assert_eq!(queue.find(26), Some(event(32, 7, Some("x"))));
        assert_eq!(queue.take(10, 14), None);
        assert_eq!(queue.take(10, 24), Some(event(20, 5, None)));
        assert_eq!(queue.take(20, 31), Some(event(25, 5, None)));

        queue.push(event(35, 3, Some("y")), true);
        assert_eq!((queue.runs().len(), queue.find(30)), (1, Some(event(30, 1, None))));
    }

    #[test]
    fn an_event_that_is_put_inside_a_run_splits_it() {
        let mut queue = Queue::default();
        queue.push(event(25, 5, None), false);
        queue.insert(10, event(18, 3, Some("x")));
        assert!(queue.runs().eq(&[event(15, 5, None), event(18, 3, Some("x")), event(28, 5, None)]));
    }
}
