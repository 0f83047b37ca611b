//! Spreads independent jobs over the cores.

use std::num::NonZero;
use std::sync::Mutex;
use std::thread;

use rand::SeedableRng;
use rand::seq::SliceRandom;
use rand_pcg::Pcg64Mcg;

/// The result of `work` for each job, in the order of `jobs` however many cores there are.
pub(super) fn map<Job: Sync, Output: Send>(
    jobs: &[Job],
    work: impl Fn(&Job) -> Output + Sync,
    progress: &(dyn Fn(u64, u64) + Sync),
) -> Vec<Output> {
    const UNPOISONED: &str = "no other worker has panicked";
    // Jobs differ ten-thousandfold in length. Mixed, they finish at an even pace, so the count predicts the time left.
    let mut waiting: Vec<_> = jobs.iter().enumerate().collect();
    waiting.shuffle(&mut Pcg64Mcg::seed_from_u64(0));
    let waiting = Mutex::new(waiting);
    let next = || waiting.lock().expect(UNPOISONED).pop();
    let done = Mutex::new(Vec::with_capacity(jobs.len()));

    progress(0, jobs.len() as u64);
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, NonZero::get) {
            scope.spawn(|| {
                while let Some((index, job)) = next() {
                    let output = work(job);
                    let mut done = done.lock().expect(UNPOISONED);
                    done.push((index, output));
                    // Under the lock, so that the count never runs backwards.
                    progress(done.len() as u64, jobs.len() as u64);
                }
            });
        }
    });
    let mut done = done.into_inner().expect(UNPOISONED);
    done.sort_unstable_by_key(|&(index, _)| index);
    done.into_iter().map(|(_, output)| output).collect()
}
