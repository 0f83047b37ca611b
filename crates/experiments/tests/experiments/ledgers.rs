//! Ledgers as live clusters leave them, and files that are none.

use tallyline_experiments::Error;

use crate::{Folder, column, entry};

#[test]
fn a_ledger_may_hold_restarts_torn_lines_and_many_trackers() {
    let torn = &entry("api", 2, 40, true)[..45];
    let restarts = [
        &entry("api", 1, 100, true),
        &entry("other", 7, 5, true),
        &entry("api", 1, 100, false),
        torn,
        &entry("api", 2, 40, true),
        torn,
        "\r\n\n",
        &entry("api", 1, 100, true),
        torn,
        "\0\0\0",
    ];
    let mut crowd: String = (0..10).map(|tracker| entry(&format!("quiet {tracker}"), 1, 100, true)).collect();
    crowd.extend((1..=250).map(|round| entry("windowed", round, 100, true)));

    let folder = Folder::new();
    let (restarts, crowd) = (folder.write("restarts", restarts.concat()), folder.write("crowd", crowd));
    let report = folder.run(&["--ledger", &restarts, "--ledger", &crowd]).unwrap();

    let api = folder.rows("ledger-rounds.csv", &[("tracker", "api")]);
    assert_eq!(column(&api, "round"), ["1", "2", "1", "end"]);
    assert_eq!(column(&api, "remainder"), ["100", "40", "100", "100"]);
    assert_eq!(column(&api, "paper_so_far"), ["0", "1", "2", "3"]);
    assert_eq!(column(&api, "wire_so_far"), ["0", "2", "3", "4"]);
    let busiest = folder.rows("ledgers.csv", &[("ledger", &crowd)]);
    assert_eq!((busiest.len(), &*busiest[0]["tracker"], &*busiest[0]["wire"]), (8, "windowed", "250"));
    let notes = [
        format!("{restarts}: 3 torn entries are left out, the first on line 4."),
        format!("{crowd}: only the 8 busiest of 11 trackers are shown."),
        format!("{crowd}: only the last 200 of 250 rounds of \"windowed\" are shown."),
    ];
    assert_eq!(report.notes, notes);
}

#[test]
fn a_bad_line_is_refused_with_its_file_and_number() {
    let good = entry("api", 1, 100, true);
    let cases = [
        ("time,player\n".to_owned(), "\"time,player\" is not a JSON object"),
        ("{\"time\":1,\"player\":\"a\"}\n".to_owned(), "missing field `tracker`"),
        (good.replace("true", "\"yes\""), "expected a boolean"),
        (good.replace("\"round\":1", "\"round\":-1"), "expected u64"),
        (good.replace("api", "\\u001b[2J"), "control character"),
        (good.replace("true", &format!("\"{}\"", "y".repeat(9_000))), "expected a boolean"),
        (good.replace("api", &"x".repeat(1 << 20)), "longer than 65536 bytes"),
    ];
    for (bad, reason) in cases {
        let folder = Folder::new();
        let ledger = folder.write("bad.jsonl", format!("{good}{bad}{good}"));
        let message = folder.run(&["--ledger", &ledger]).unwrap_err().to_string();
        assert!(message.contains("bad.jsonl\", line 2: ") && message.contains(reason), "{message}");
        assert!(message.len() < 300 && !message.contains(char::is_control), "{message}");
        assert!(!folder.out().exists());
    }
}

#[test]
fn a_ledger_must_exist_and_hold_an_entry() {
    let folder = Folder::new();
    for content in ["", "\n\n", "{\"time\":"] {
        assert!(matches!(folder.run(&["--ledger", &folder.write("ledger", content)]), Err(Error::EmptyLedger(_))));
    }
    assert!(matches!(folder.run(&["--ledger", folder.out().to_str().unwrap()]), Err(Error::Ledger { .. })));
}
