//! How long an acquire waits while a player with many trackers and ids compacts its journal.

use std::os::unix::fs::MetadataExt;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::future::try_join_all;
use tallyline_player::Outcome;
use tokio::runtime::Runtime;

use crate::report;
use crate::rig::Rig;
use crate::scale::name;

const TRACKERS: usize = 100_000;
const IDS: u64 = 1_000_000;
const COMPACTIONS: usize = 3;

pub fn run() -> Result<()> {
    Runtime::new()?.block_on(async {
        let rig = Rig::near()?;
        rig.set("api:*", 1_000_000).await?;
        rig.set("default", 1 << 50).await?;
        let player = rig.embed("app").await?;
        for start in (0..TRACKERS).step_by(500) {
            let touch = async |index| player.tracker(&name(index))?.acquire(1).await;
            try_join_all((start..start + 500).map(touch)).await?;
        }

        let (tracker, folder) = (player.tracker("default")?, rig.data_dir("app"));
        let journal = || folder.join("journal").metadata().map(|metadata| metadata.ino());
        let (mut count, mut compactions, mut last_journal) = (0, 0, journal()?);
        let [mut during, mut between] = [Duration::ZERO; 2];
        while compactions < COMPACTIONS {
            let mut longest = Duration::ZERO;
            for _ in 0..1000 {
                let (id, started) = (count.to_string(), Instant::now());
                ensure!(tracker.acquire_with_id(1, &id).await? == Outcome::Admitted);
                (longest, count) = (longest.max(started.elapsed()), count + 1);
            }
            let is_drafted = folder.join("journal.new").exists();
            let is_replaced = std::mem::replace(&mut last_journal, journal()?) != last_journal;
            // Only once the player has all the ids that it may does a snapshot have its full size.
            if count > IDS {
                let worst = if is_drafted || is_replaced { &mut during } else { &mut between };
                (*worst, compactions) = (longest.max(*worst), compactions + usize::from(is_replaced));
            }
        }
        rig.check_total("default", count).await?;
        let label = format!("{TRACKERS} trackers, {IDS} ids: the longest acquire");
        report::time(&format!("{label} at other times"), between);
        report::at_most(&format!("{label} in a compaction, in ms"), during.as_secs_f64() * 1000.0, 10.0);
        Ok(())
    })
}
