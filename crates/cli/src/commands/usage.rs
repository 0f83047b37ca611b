//! `usage`.

use std::io::{BufWriter, Write};
use std::process::ExitCode;

use anyhow::Result;
use tallyline_protocol::Name;
use tallyline_wire::proto::{self, DeleteUsageRequest, ListUsageRequest};

use crate::output::{Output, count, range, table};
use crate::remote::CoordinatorOptions;

const ROWS_PER_CALL: u64 = 1000;

#[derive(Debug, clap::Args)]
pub struct Usage {
    /// Only this tracker
    #[arg(long, value_name = "NAME", allow_hyphen_values = true)]
    tracker: Option<Name>,
    /// Only the trackers whose names hold this text
    #[arg(long, value_name = "TEXT", conflicts_with = "tracker", allow_hyphen_values = true)]
    search: Option<String>,
    /// Only counts that ended after this time, such as 2026-11-01T00:00:00Z
    #[arg(long, value_name = "TIME")]
    from: Option<String>,
    /// Only counts that ended at this time or before
    #[arg(long, value_name = "TIME")]
    to: Option<String>,
    /// Print CSV, in which a name that a spreadsheet would take for a formula starts with an apostrophe
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    /// Erase the whole history of --tracker
    #[arg(long, requires = "tracker", conflicts_with_all = ["from", "to", "csv"])]
    erase: bool,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    coordinator: CoordinatorOptions,
}

impl Usage {
    pub async fn run(self) -> Result<ExitCode> {
        let (remote, mut coordinator) = self.coordinator.connect().await?;
        let tracker = self.tracker.as_deref().unwrap_or_default().to_owned();
        if self.erase {
            let erased = remote.call(coordinator.delete_usage(DeleteUsageRequest { tracker })).await?;
            return self.output.print(&erased, |erased| format!("erased {} rows", count(erased.deleted)));
        }
        let [search, from, to] = [self.search, self.from, self.to].map(Option::unwrap_or_default);
        let request = ListUsageRequest { tracker, search, from, to, after: String::new(), limit: Some(ROWS_PER_CALL) };
        // Nothing is printed until all is read, so that a failure leaves no file that looks whole.
        let (mut usage, mut next) = (Vec::new(), Some(String::new()));
        while let Some(after) = next {
            let page = remote.call(coordinator.list_usage(ListUsageRequest { after, ..request.clone() })).await?;
            usage.extend(page.usage);
            next = page.next;
        }
        if self.csv {
            write_csv(&usage)?;
            return Ok(ExitCode::SUCCESS);
        }
        self.output.print(&proto::ListUsageResponse { usage, next: None }, |all| text(&all.usage))
    }
}

fn text(rows: &[proto::Usage]) -> String {
    let cells = |row: &proto::Usage| {
        [
            row.tracker.clone(),
            row.window_start.clone().unwrap_or_else(|| "-".to_owned()),
            row.window_end.clone(),
            if row.unbounded { format!("{} or more", count(row.at_least)) } else { range(row.at_least, row.at_most) },
            count(row.threshold),
            if row.r#final { "yes" } else { "no" }.to_owned(),
        ]
    };
    table(["TRACKER", "FROM", "TO", ">TOTAL", ">THRESHOLD", "FINAL"], rows.iter().map(cells))
}

fn write_csv(rows: &[proto::Usage]) -> std::io::Result<()> {
    let mut out = BufWriter::new(std::io::stdout().lock());
    writeln!(out, "tracker,epoch,window_start,window_end,threshold,at_least,at_most,final")?;
    for row in rows {
        let proto::Usage { epoch, window_end, threshold, at_least, at_most, r#final: is_final, .. } = row;
        let (name, start) = (cell(&row.tracker), row.window_start());
        writeln!(out, "{name},{epoch},{start},{window_end},{threshold},{at_least},{at_most},{is_final}")?;
    }
    out.flush()
}

/// A name as a cell that stays text. One that starts with an apostrophe gets another, so that no two names look alike.
fn cell(name: &str) -> String {
    let guard = if name.trim_start().starts_with(['=', '+', '-', '@', '\'']) { "'" } else { "" };
    // Spreadsheets in many countries split at semicolons.
    match name.contains([',', ';', '"']) || name.trim() != name {
        true => format!("\"{guard}{}\"", name.replace('"', "\"\"")),
        false => format!("{guard}{name}"),
    }
}

#[cfg(test)]
mod tests {
    use super::cell;

    #[test]
    fn a_name_stays_one_cell_of_text() {
        let names = ["api:a", "=1+1", "+1", "-1", "@a", "'=1", " =1", "a,\"b\"", "a;=1"];
        let cells = ["api:a", "'=1+1", "'+1", "'-1", "'@a", "''=1", "\"' =1\"", "\"a,\"\"b\"\"\"", "\"a;=1\""];
        assert_eq!(names.map(cell), cells);
    }
}
