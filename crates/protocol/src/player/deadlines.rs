//! A queue of deadlines, so that finding what is due costs no walk over what is not.

use std::collections::BTreeSet;

/// Keys in the order of their times. The owner remembers each key's time, or can work it out.
#[derive(Debug)]
pub(super) struct Deadlines<K>(BTreeSet<(u64, K)>);

impl<K> Default for Deadlines<K> {
    fn default() -> Self {
        Self(BTreeSet::new())
    }
}

impl<K: Copy + Ord> Deadlines<K> {
    /// Moves `key` from one time to another. `None` is outside the queue.
    pub fn shift(&mut self, key: K, from: Option<u64>, to: Option<u64>) {
        if from != to {
            from.iter().for_each(|&at| _ = self.0.remove(&(at, key)));
            self.0.extend(to.map(|at| (at, key)));
        }
    }

    pub fn next(&self) -> Option<u64> {
        self.0.first().map(|&(at, _)| at)
    }

    pub fn first_due(&self, now: u64) -> Option<K> {
        self.due(now).next()
    }

    /// The keys whose time has come, earliest first.
    pub fn due(&self, now: u64) -> impl Iterator<Item = K> {
        self.0.iter().take_while(move |&&(at, _)| at <= now).map(|&(_, key)| key)
    }
}
