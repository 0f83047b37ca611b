//! One HTML page that holds the figures and the tables, and loads nothing.

use super::figures::{Figure, Figures};
use super::grid::Grid;
use super::table::Table;
use super::tables::Tables;
use super::text::{counted, grouped, markup};

const HEAD: &str = r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>Tallyline experiments</title>
<style>
:root { color-scheme: light dark; }
body { font: 16px/1.5 system-ui, sans-serif; max-width: 960px; margin: 2rem auto; padding: 0 1rem; }
h2 { margin-top: 2.5rem; }
li { overflow-wrap: anywhere; }
svg { display: block; max-width: 100%; height: auto; margin: 1rem 0; }
summary { cursor: pointer; }
.table { max-height: 32rem; overflow: auto; }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums; }
th { position: sticky; top: 0; background: Canvas; vertical-align: bottom; }
th, td { padding: 2px 6px; text-align: right; border-bottom: 1px solid #8884; }
td { white-space: nowrap; }
:is(th, td):nth-child(-n + 2) { text-align: left; }
</style>
<h1>Tallyline experiments</h1>
<p>Section 6 of <cite>Learning Based Distributed Tracking</cite> (Wu, Gan and Zhang, KDD 2020), on Tallyline's own
state machines. The <b>paper</b> count has the messages that the paper counts: slacks, notifications, requests for
counters, and counters. The <b>wire</b> count has every message about the tracker. For <code>adaptive</code> the two
are the same. The <code>-known</code> strategies are told the true shares.</p>
"#;

const HEADLINE: &str = "In the table, <i>to cmy</i> divides by the paper count of <code>cmy</code>, and <i>to best</i> by \
    the least paper count among <code>cmy</code>, <code>static-learned</code> and <code>dynamic-learned</code>.";
const ROUNDS: &str = "Each marker is the end of a round. The plots show one seed, and the table all of them.";
const THRESHOLDS: &str = "On these axes a cost that grows like log N is a straight line.";
const PLAYERS: &str = "Both axes are logarithmic.";
const TRACES: &str = "A trace's total is its threshold, and its frequencies are the shares. A strategy that never \
    leaves CMY lies on the line of <code>cmy</code>.";
const LEDGERS: &str = "The line breaks where a new window, threshold or store begins another count. A ledger does not \
    say what its last round has tracked, so the line ends level.";

pub(super) fn render(grid: &Grid, tables: &Tables, figures: &Figures, notes: &[String]) -> String {
    let mut page = HEAD.to_owned();
    page += &format!(
        "<p>The default point is N = {}, k = {}, with {}. Longer runs have fewer, and the tables say how many. A run of \
        <code>straightforward</code> or <code>uniform-slack</code> stops at {} paper messages and is marked as \
        truncated, so its counts are lower bounds. A legend also says so of a line that leaves its plot.</p>\n",
        grouped(grid.default.threshold),
        grid.default.players,
        counted(grid.seeds, "seed"),
        grouped(grid.message_cap),
    );
    page += &section("In short", HEADLINE, std::slice::from_ref(&figures.headline), &tables.headline);
    page += &section("Round by round", ROUNDS, &figures.rounds, &tables.defaults);
    page += &section("Messages against the threshold", THRESHOLDS, &figures.thresholds, &tables.thresholds);
    page += &section("Messages against the number of players", PLAYERS, &figures.players, &tables.players);
    page += &section("Traces", TRACES, &figures.traces, &tables.traces);
    page += &section("Ledgers", LEDGERS, &figures.ledgers, &tables.ledgers);
    if !notes.is_empty() {
        page += &format!(
            "<ul>{}</ul>\n",
            notes.iter().map(|note| format!("<li>{}</li>", markup(note))).collect::<String>()
        );
    }
    page + "</html>\n"
}

fn section(heading: &str, introduction: &str, figures: &[Figure], table: &Table) -> String {
    if figures.is_empty() {
        return String::new();
    }
    let plots: String = figures.iter().map(|figure| figure.svg.as_str()).collect();
    let (file, table) = (table.file, table.to_html());
    format!(
        "<h2>{heading}</h2>\n<p>{introduction}</p>\n{plots}<details><summary>The table, also in {file}</summary>{table}</details>\n"
    )
}
