//! `backup` and `store copy`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Result, bail};
use serde_json::json;
use tallyline_coordinator::{DatabaseUrl, Hidden, Import, Location, copy};
use tallyline_wire::proto::BackupRequest;
use tonic::Response;

use super::examples;
use crate::output::{Output, count};
use crate::remote::CoordinatorOptions;
use crate::usage;

#[derive(Debug, clap::Args)]
pub struct Backup {
    /// The file to write, which must not exist
    file: PathBuf,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    coordinator: CoordinatorOptions,
}

impl Backup {
    pub async fn run(self) -> Result<ExitCode> {
        let mut import = Import::begin(&Location::Backup(self.file.clone()))?;
        let (remote, mut coordinator) = self.coordinator.connect().await?;
        let mut pages = remote.call(coordinator.backup(BackupRequest {})).await?;
        while let Some(page) = remote.call(async { pages.message().await.map(Response::new) }).await? {
            let is_last = page.last;
            import.receive(page)?;
            if is_last {
                let rows = import.finish()?;
                let text = format!("wrote {} records to {:?}", count(rows), self.file);
                return self.output.print(&json!({ "records": rows }), |_| text);
            }
        }
        bail!("the coordinator stopped before the backup was whole")
    }
}

#[derive(Debug, clap::Subcommand)]
pub enum Store {
    /// Copy a whole cluster that is stopped, so that its players can carry on with their folders
    #[command(after_help = examples!(
        "tallyline store copy --from tallyline-data/coordinator --to postgres://tallyline@db.example.com/quotas",
        "tallyline store copy --from monday.backup --to tallyline-data/restored"
    ))]
    Copy {
        /// A data folder, a backup, or a database's URL
        #[arg(long, value_name = "STORE")]
        from: Hidden,
        /// The same, and empty; a new path is a backup if it has an extension, and otherwise a folder
        #[arg(long, value_name = "STORE")]
        to: Hidden,
        /// The database's password, in the place of the URL's or PGPASSWORD
        #[arg(long, env = "TALLYLINE_STORE_PASSWORD_FILE", value_name = "FILE")]
        store_password_file: Option<PathBuf>,
        #[command(flatten)]
        output: Output,
    },
}

impl Store {
    pub fn run(self) -> Result<ExitCode> {
        let Self::Copy { from, to, store_password_file, output } = self;
        let locate = |Hidden(text): Hidden| match DatabaseUrl::is_meant(&text) {
            true => DatabaseUrl::new(&text, store_password_file.as_deref()).map(Location::Database).map_err(usage),
            false => Ok(Location::of_path(Path::new(&text))),
        };
        let rows = copy(&locate(from)?, &locate(to)?)?;
        output.print(&json!({ "records": rows }), |_| format!("copied {} records", count(rows)))
    }
}
