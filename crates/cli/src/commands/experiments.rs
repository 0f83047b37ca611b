//! `experiments`.

use std::process::ExitCode;

use anyhow::Result;
use tallyline_experiments::{self as experiments, Ratios};

use crate::output::{Output, progress_bar, table};

#[derive(Debug, clap::Args)]
pub struct Experiments {
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    options: experiments::Options,
}

impl Experiments {
    pub fn run(self) -> Result<ExitCode> {
        let bar = progress_bar(0);
        let report = experiments::run(&self.options, &|done, total| {
            bar.set_length(total);
            bar.set_position(done);
        })?;
        drop(bar);
        super::play::print_notes(&report.trace_notes);
        self.output.print(&report, |report| {
            let page = self.options.out.join("index.html");
            let ratios = [("synthetic", &report.headline.synthetic), ("traces", &report.headline.traces)];
            let rows = ratios.into_iter().flat_map(|(events, ratios)| ratios.iter().map(move |ratios| row(events, ratios)));
            format!(
                "Messages as a multiple of CMY's paper count, and of the best of cmy and the learned algorithms:\n\n{}\n\
                 {}Wrote {} files. Open {page:?}.",
                table(["EVENTS", "STRATEGY", ">PAPER/CMY", ">WIRE/CMY", ">WIRE/BEST"], rows),
                report.notes.iter().map(|note| format!("{note}\n")).collect::<String>(),
                report.files.len(),
            )
        })
    }
}

fn row(events: &str, ratios: &Ratios) -> [String; 5] {
    let [paper, wire, best] =
        [ratios.paper_to_cmy, ratios.wire_to_cmy, ratios.wire_to_best].map(|it| format!("{it:.2}"));
    [events.to_owned(), ratios.strategy.to_string(), paper, wire, best]
}
