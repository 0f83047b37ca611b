use crate::{assert_refused, gzip, order, read, read_files};

const CLEAN: &str = "time,player\n3,Zoë\n1,b\n2,Zoë\n1,c\n";
const ORDER: &str = "b c Zoë Zoë";

fn world_cup_record(seconds: u32, server: u8) -> Vec<u8> {
    [&seconds.to_be_bytes()[..], &[0; 15], &[server]].concat()
}

#[test]
fn events_are_in_time_order_and_players_in_file_order() {
    assert_eq!(order(read(CLEAN, "")), ORDER);
    assert_eq!(read(CLEAN, "").unwrap().players(), ["Zoë", "b", "c"]);
    assert_eq!(order(read("player\nb\n#a\nb", "")), "b #a b");
}

#[test]
fn layout_does_not_change_the_trace() {
    for text in [
        CLEAN.replace(',', ";"),
        CLEAN.replace(',', "\t"),
        CLEAN.replace(',', " | "),
        CLEAN.replace('\n', "\r\n"),
        CLEAN.replace('\n', "\r"),
        CLEAN.replace('\n', "\n\n , \n"),
        CLEAN.replace('\n', ",,\n"),
        CLEAN.replace(",b", ", \"b\""),
        CLEAN.replace("time,player", "\" TIME \", Player"),
        CLEAN.replace("1,c", "\u{feff}time,player\n1,c"),
        format!("\u{feff}{CLEAN}\u{1a}"),
        format!("# {CLEAN}"),
        format!("Player\n\"Visits, by day\nExported:,2024-05-06\n\n{CLEAN}"),
        format!("sep=;\n{}", CLEAN.replace(',', ";")),
    ] {
        assert_eq!(order(read(&text, "")), ORDER, "{text:?}");
    }
    assert_eq!(order(read(CLEAN.replace(',', ":"), "--delimiter :")), ORDER);
}

#[test]
fn encoding_does_not_change_the_trace() {
    for text in [CLEAN.to_owned(), format!("\u{feff}{CLEAN}")] {
        for to_bytes in [u16::to_le_bytes, u16::to_be_bytes] {
            assert_eq!(order(read(text.encode_utf16().flat_map(to_bytes).collect::<Vec<_>>(), "")), ORDER);
        }
    }
    assert_eq!(order(read(encoding_rs::WINDOWS_1252.encode(CLEAN).0, "")), ORDER);
    assert_eq!(order(read(b"player\n\xe4\xe0\n", "--encoding windows-1251")), "да");
}

#[test]
fn quoted_values_hold_delimiters_quotes_and_lines() {
    let text = "\"long\nnote\",player\n\"one\n\n\"\"two\"\"\",\"a,\"\"b\"\"\"\n,c\n";
    assert_eq!(order(read(text, "")), "a,\"b\" c");
}

#[test]
fn an_exact_column_name_wins_over_a_similar_one() {
    assert_eq!(order(read("Host,host\na,b\n", "--player-column host")), "b");
    assert_eq!(order(read("Host Name\na\n", "--player-column host_name")), "a");
}

#[test]
fn gzip_is_found_by_content_and_read_to_its_last_member() {
    assert_eq!(order(read([gzip(&CLEAN[..14]), gzip(&CLEAN[14..])].concat(), "")), ORDER);
}

#[test]
fn gzip_that_is_cut_anywhere_is_refused() {
    let whole = gzip(CLEAN);
    for length in 2..whole.len() {
        assert_refused(read(&whole[..length], ""), &["gzip"]);
    }
    let long = gzip(format!("player\n{}", "a\n".repeat(100_000)));
    assert_refused(read(&long[..long.len() - 1], ""), &["gzip"]);
}

#[test]
fn json_lines_keep_large_numbers_exact() {
    let text = r#"{"Time": 1700000000000000002, "player": "\u00e9", "n": 9223372036854775807, "other": [null]}

        {"n": "2", "player": 7, "Time": 1700000000000000001}"#;
    assert_eq!(order(read(text, "")), "7 é");
    assert_eq!(read(text, "--amount-column n").unwrap().totals(), [i64::MAX as u64, 2]);
}

#[test]
fn world_cup_records_name_their_server() {
    let records = [world_cup_record(898_000_001, 200), world_cup_record(898_000_000, 10)].concat();
    assert_eq!(order(read(&records, "--format worldcup")), "10 200");
    assert_eq!(order(read(gzip(&records), "")), "10 200");
    assert_refused(read(&records[..33], ""), &["record 2", "13 of its 20"]);
    assert_refused(read(&records, "--amount-column size"), &["--amount-column"]);
    assert_refused(read("player\nabcdefghijkl\n", "--format worldcup"), &["--format"]);
}

#[test]
fn files_without_a_player_column_are_a_player_each() {
    let packed = gzip("time\n2\n3\n");
    let files = [("west.CSV.gz", &packed[..]), ("10.0.0.1", b"{\"time\":1}\n{\"time\":2}"), ("idle.tsv", b"time\n")];
    assert_eq!(order(read_files(&files, "")), "10.0.0.1 west 10.0.0.1 west");
    assert_eq!(read_files(&files, "").unwrap().players(), ["west", "10.0.0.1", "idle"]);
    assert_eq!(order(read_files(&[("a", b"Title\nurl,verb\n/,GET\n"), ("b", b"url\n/\n/\n")], "")), "a b b");
}

#[test]
fn files_with_a_player_column_share_players() {
    let files = [("one", &b"time,player\n2,a\n1,b\n"[..]), ("two", b"player;time\na;1\n")];
    assert_eq!(order(read_files(&files, "")), "b a a");
}
