use crate::{assert_noted, assert_refused, notes, read, read_files};

#[test]
fn a_plain_table_has_no_notes() {
    assert_eq!(notes(read("time,player,n\n2025-06-05T07:00:00Z,a,1\n", "--amount-column n")), "");
    assert_eq!(notes(read("player,address\na,10.1.20.3\n", "")), "");
}

#[test]
fn a_likely_name_gives_the_time() {
    for name in ["Timestamp", "@timestamp", "ts", "created_at", "date"] {
        assert_noted(read(format!("{name},player\n2025-06-06,a\n2025-06-05,b\n"), ""), "b a", &[name]);
        let json = format!("{{\"{name}\": 2, \"player\": \"a\"}}\n{{\"{name}\": 1, \"player\": \"b\"}}");
        assert_noted(read(json, ""), "b a", &[name]);
    }
}

#[test]
fn a_guessed_time_that_fails_leaves_the_order_of_the_file() {
    for last in ["never", "", "1/2/2025"] {
        let text = format!("date,player\n2025-06-06,a\n2025-01-15,b\n{last},c\n");
        assert_noted(read(text, ""), "a b c", &["keep the order", "\"date\"", "line 4"]);
    }
    let files = [("a", &b"verb\nGET\n"[..]), ("b", b"ts\n1\n")];
    assert_noted(read_files(&files, ""), "a b", &["\"ts\"", "does not order"]);
}

#[test]
fn each_other_guess_is_noted() {
    for (text, flags, part) in [
        (&b"player,seen\na,2025-06-05 10:00\n"[..], "", "\"seen\" has times"),
        (b"player,date,time\na,2025-06-05,235959\n", "", "\"date\" has times"),
        (b"player,Amount\na,5\n", "", "\"Amount\" is ignored"),
        (b"player,n\na,\"1,500\"\n", "--amount-column n", "thousands"),
        (b"My \x1b[2J report\nplayer,n\na,1\n", "", "title"),
        (b"player,n\na,1\nplayer,n\n", "", "header comes again"),
        (b"player,time\na,2025-06-05T10:00Z\nb,2025-06-05T11:00\n", "", "--time-zone"),
        (b"player,time\na,1750000000\nb,1750000001000\n", "", "another unit"),
        (b"player\nweb\nWeb.\n", "", "\"web\" and \"Web.\""),
        (b"player\nWEB\nWeb\n", "", "different players"),
        (b"player\nZo\xeb\n", "", "Windows-1252"),
    ] {
        let notes = notes(read(text, flags));
        assert!(notes.contains(part) && !notes.contains(char::is_control), "{notes:?} lacks {part:?}");
    }
    let files = [("a", &b"time\n1/2/2025\n"[..]), ("b", b"time\n20/1/2025\n"), ("c", b"")];
    assert_noted(read_files(&files, ""), "b a", &["day first", "empty"]);
}

#[test]
fn a_row_of_data_is_not_a_header() {
    for text in [
        "GET,/cart\nPUT,/user\n",
        "web-1,ok\nweb-22,slow\n",
        "ann,GET\nbob,GET\n",
        "Jun 5 07:00:01 gate sshd[1]: accepted\nJun 5 07:00:02 gate cron: ran\n",
        "2025-06-05,player\n2025-06-06,coach\n",
    ] {
        assert_refused(read_files(&[("a", text.as_bytes()), ("b", text.as_bytes())], ""), &["a, line 1", "header"]);
    }
    let words = [("a", &b"verb\nGET\n"[..]), ("b", b"verb\nPUT\n")];
    assert_noted(read_files(&words, ""), "a b", &["\"verb\" is taken for a header", "2 such"]);
}

#[test]
fn a_cell_full_of_another_delimiter_is_not_taken_for_the_header() {
    let agents =
        "timestamp,agent\n2024-03-15T14:05:00Z,Mozilla (Windows; Win64; x64)\n2024-03-15T14:05:01Z,Edge (a; b; c)\n";
    let prompts = "model\tprompt\ngpt\thello\ngpt\tbye\ngpt\tred, green, blue\ngpt\tbye\n";
    let twice = |text: &str| read_files(&[("a", text.as_bytes()), ("b", text.as_bytes())], "");
    assert_eq!([agents, prompts].map(|text| twice(text).unwrap().events().count()), [4, 8]);
}

#[test]
fn rows_that_may_be_no_events_and_events_that_may_be_rows_are_noted() {
    assert_noted(read("player|path\na|/x\nb|/y\n(2 rows)\n", ""), "a b", &["line 4", "count of rows"]);
    assert_noted(read("player,bytes\na,1\nTotal,1\n", ""), "a Total", &["line 3", "a sum"]);
    assert_noted(
        read("player\tquery\na\t\"red\nb\tsocks\nc\ttv 55\"\nd\that\n", ""),
        "a d",
        &["line 3", "quoted", "2 such"],
    );
    assert_eq!(notes(read("player,query\na,\"two\nlines\"\n", "")), "");
}

#[test]
fn times_that_the_first_object_lacks_are_noted() {
    let text =
        "{\"player\":\"a\"}\n{\"player\":\"c\",\"ts\":\"2024-03-16\"}\n{\"player\":\"b\",\"ts\":\"2024-03-15\"}\n";
    assert_noted(read(text, ""), "a c b", &["line 2", "does not order"]);
}

#[test]
fn a_time_in_the_hour_that_comes_twice_is_noted() {
    let at = |time| read(format!("time,player\n2024-10-27 {time},a\n"), "--time-zone Europe/Paris");
    assert_noted(at("02:20"), "a", &["came twice"]);
    assert_eq!(["01:59", "03:00", "02:20+01:00"].map(|time| notes(at(time))), [""; 3]);
}

#[test]
fn a_list_or_a_quoted_pair_is_one_added_field() {
    let line = r#"192.0.2.1 - - [15/Mar/2024:14:05:02 +0000] "GET / HTTP/1.1" 200 1 "-" "curl" a:80, b:80 : c:80 uct="0.0, 0.1" x=1, y=2 end"#;
    for (column, value) in [(1, "a:80, b:80 : c:80"), (2, "uct=\"0.0, 0.1\""), (3, "x=1,"), (5, "end")] {
        assert_noted(read(line, &format!("--player-column extra{column}")), value, &[]);
    }
}
