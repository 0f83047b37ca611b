//! What a run writes.

use std::fs;
use std::sync::Mutex;

use tallyline_experiments::simulator::{Run, Setup, simulate};
use tallyline_experiments::{self as experiments, Error};
use tallyline_protocol::strategies::StrategyName;
use tallyline_traces::synthetic::{Distribution, players};

use crate::{Folder, column, entry};

/// At the default point of the quick grid.
fn directly(distribution: Distribution, strategy: StrategyName, seed: u64) -> Run {
    simulate(&Setup::new(players(16), distribution.shares(16), strategy, 1 << 16), distribution.events(16, seed))
        .unwrap()
}

#[test]
fn a_quick_run_writes_what_a_direct_simulation_gives() {
    let (folder, calls) = (Folder::new(), Mutex::new(Vec::new()));
    let progress = |done, total| calls.lock().unwrap().push((done, total));
    let report = experiments::run(&folder.options(&["--seeds", "2"]), &progress).unwrap();

    let calls = calls.into_inner().unwrap();
    let total = calls[0].1;
    assert_eq!(calls, (0..=total).map(|done| (done, total)).collect::<Vec<_>>());
    assert_eq!(report.files[..2], ["index.html", "headline.svg"].map(|name| folder.out().join(name)));
    assert_eq!(report.files.len(), fs::read_dir(folder.out()).unwrap().count());
    let page = folder.read("index.html");
    assert_eq!(page.matches("<svg").count(), 1 + 3 * 4);
    assert!(["src=", "href=", "url(", "NaN"].iter().all(|unwanted| !page.contains(unwanted)));

    let runs = [1, 2].map(|seed| directly(Distribution::Zipfian, StrategyName::StaticKnown, seed).ledger);
    let wanted = [("workload", "zipfian"), ("strategy", "static-known"), ("threshold", "65536"), ("players", "16")];
    for table in ["distributions.csv", "thresholds.csv", "players.csv"] {
        let row = &folder.rows(table, &wanted)[0];
        let [first, second] = [0, 1].map(|run| runs[run].messages);
        assert_eq!(row["runs"], "2");
        assert_eq!(row["paper_mean"], format!("{:.1}", (first.paper + second.paper) as f64 / 2.0));
        assert_eq!(row["wire_sd"], format!("{:.1}", first.wire.abs_diff(second.wire) as f64 / 2_f64.sqrt()));
        assert_eq!(row["wire_max"], first.wire.max(second.wire).to_string());
    }
    let curve = folder.rows("rounds.csv", &wanted[..2]);
    let remainders = runs[0].by_round.iter().map(|round| round.remainder).chain([0]);
    assert_eq!(column(&curve, "remainder"), remainders.map(|remainder| remainder.to_string()).collect::<Vec<_>>());
    assert_eq!(curve.last().unwrap()["wire_so_far"], runs[0].messages.wire.to_string());

    let ratio = |distribution| {
        let sum =
            |strategy| (1..=2).map(|seed| directly(distribution, strategy, seed).ledger.messages.paper).sum::<u64>();
        sum(StrategyName::DynamicKnown) as f64 / sum(StrategyName::Cmy) as f64
    };
    let expected = Distribution::ALL.map(ratio).iter().product::<f64>().powf(0.25);
    let ratios = report.headline.synthetic.iter().find(|ratios| ratios.strategy == StrategyName::DynamicKnown);
    assert!((ratios.unwrap().paper_to_cmy - expected).abs() < 1e-9);

    let capped = folder.rows("thresholds.csv", &[("workload", "uniform"), ("strategy", "straightforward")]);
    assert_eq!(column(&capped, "paper_max"), ["1040", "2000", "2000", "2000"]);
    assert_eq!(column(&capped, "truncated_runs"), ["0", "1", "1", "1"]);
}

#[test]
fn users_names_stay_text() {
    let folder = Folder::new();
    let traces = ["<img src=x onerror=alert(1)>&.csv", "=1+1,\"x\"\u{1b}.csv"];
    let traces = traces.map(|name| folder.write(name, "player\n<b>one</b>\n<b>two</b>\n"));
    let ledger =
        folder.write("<i>.jsonl", entry("../../</title><script>\u{ffff}", 1, 100, true) + &entry("@A1", 1, 100, true));
    let report = folder.run(&[&traces[0], &traces[1], "--ledger", &ledger]).unwrap();

    for path in &report.files {
        let name = path.strip_prefix(folder.out()).unwrap().to_str().unwrap();
        assert!(name.chars().all(|character| character.is_ascii_alphanumeric() || "-.".contains(character)), "{name}");
        let content = folder.read(name);
        for raw in ["<img", "<script", "<b>one", "<i>.jsonl", "&.csv", "\u{1b}", "\u{ffff}"] {
            assert!(name.ends_with(".csv") || !content.contains(raw), "{name} holds {raw:?}");
        }
    }
    assert!(folder.read("index.html").contains("&lt;img src=x onerror=alert(1)&gt;&amp;.csv"));
    assert!(folder.read("ledger-1-title-script.svg").contains("../../&lt;/title&gt;&lt;script&gt;"));
    assert!(folder.read("traces.csv").contains("\n\"'=1+1,\"\"x\"\"\u{fffd}.csv\",cmy,2,2,"));
    assert!(folder.read("ledgers.csv").contains(",'@A1,"));
}

#[test]
fn files_of_one_player_each_merge_into_one_trace() {
    let folder = Folder::new();
    let (a, b) = (folder.write("a.csv", "time\n1\n3\n5\n"), folder.write("b.csv", "time\n2\n4\n"));
    folder.run(&["--merge", &a, &b]).unwrap();
    let rows = folder.rows("traces.csv", &[("strategy", "straightforward")]);
    let cells = ["workload", "threshold", "players", "paper_max"].map(|name| column(&rows, name).concat());
    assert_eq!(cells, ["a.csv and 1 more", "5", "2", "7"]);
}

#[test]
fn extreme_amounts_give_finite_figures() {
    let folder = Folder::new();
    let nothing = folder.write("nothing.csv", "player,size\na,0\nb,0\n");
    let huge = folder.write("huge.csv", "player,size\na,1\nb,9223372036854775807\na,9223372036854775807\n");
    let report = folder.run(&["--amount-column", "size", &nothing, &huge]).unwrap();
    assert!(report.headline.traces.iter().all(|ratios| ratios.wire_to_best.is_finite()));
    assert!(!folder.read("index.html").contains("NaN"));
    assert_eq!(folder.rows("traces.csv", &[("truncated_runs", "1")]), []);
}

#[test]
fn a_bad_trace_or_folder_is_found_before_anything_is_simulated() {
    let folder = Folder::new();
    let run = |arguments: &[&str]| experiments::run(&folder.options(arguments), &|_, _| panic!("it has begun"));
    assert!(matches!(run(&[&folder.write("empty.csv", "")]), Err(Error::Trace(_))));
    folder.write("out", "a file");
    assert!(matches!(run(&[]), Err(Error::Write { .. })));
}
