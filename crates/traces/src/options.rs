//! The flags that say how to read a trace.

use std::num::NonZeroU32;

use encoding_rs::Encoding;
use jiff::tz::TimeZone;

/// How to read trace files. What is not given is detected.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct ReadOptions {
    /// Keep each event's time, which takes eight more bytes an event.
    #[arg(skip)]
    pub keep_times: bool,
    /// Deal the events that name no player to players at random.
    #[arg(skip)]
    pub deal: Option<Deal>,
    /// The format of the files, packed or not [default: detected from the content]
    #[arg(long, value_enum, ignore_case = true)]
    pub format: Option<Format>,

    /// The column that names each event's player, or a path such as request.host; several files without one are a player each [default: player]
    #[arg(long, value_name = "NAME")]
    pub player_column: Option<String>,

    /// The column that puts the events in order; repeat it to join columns [default: time, or a name like timestamp]
    #[arg(long = "time-column", value_name = "NAME")]
    pub time_columns: Vec<String>,

    /// The column that says how much each event counts; repeat it to add columns [default: each counts 1]
    #[arg(long = "amount-column", value_name = "NAME")]
    pub amount_columns: Vec<String>,

    /// Skip and count the rows that lack a column in use, where by default the first is an error
    #[arg(long)]
    pub skip_incomplete: bool,

    /// How to read a date such as 01/02/2024 [default: detected from the other dates]
    #[arg(long, value_enum, ignore_case = true, value_name = "ORDER")]
    pub date_order: Option<DateOrder>,

    /// The zone of times that state none, such as Europe/Paris or +02:00 [default: UTC]
    #[arg(long, value_name = "ZONE", value_parser = parse_time_zone, allow_hyphen_values = true)]
    pub time_zone: Option<TimeZone>,

    /// The mark before a fraction, which settles a number such as 1.000 [default: detected]
    #[arg(long, value_enum, ignore_case = true, value_name = "MARK")]
    pub decimal_mark: Option<DecimalMark>,

    /// The character between columns, or "tab" [default: detected among comma, semicolon, tab and |]
    #[arg(long, value_name = "CHARACTER", value_parser = parse_delimiter)]
    pub delimiter: Option<u8>,

    /// The encoding of files with no byte-order mark, such as shift_jis [default: UTF-8, UTF-16 or Windows-1252]
    #[arg(long, value_name = "NAME", value_parser = parse_encoding)]
    pub encoding: Option<&'static Encoding>,
}

/// How to give players to the events that name none.
#[derive(Clone, Copy, Debug)]
pub struct Deal {
    /// How many players there are. They are called p1, p2 and so on.
    pub players: NonZeroU32,
    /// The same seed deals the same files in the same way.
    pub seed: u64,
}

/// The layout of a trace file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// A header, then rows of delimited values
    Csv,
    /// The same, with tabs
    Tsv,
    /// One JSON object a line
    #[value(alias = "ndjson")]
    Jsonl,
    /// Apache's and nginx's common, combined and virtual-host logs
    AccessLog,
    /// Envoy's and Istio's default logs
    Envoy,
    /// The logs of AWS's Application Load Balancer
    Alb,
    /// W3C extended logs, as from IIS and CloudFront
    W3c,
    /// The binary records of the 1998 World Cup access logs
    #[value(name = "worldcup")]
    WorldCup,
}

/// The order of the numbers in a date that does not start with a four-digit year.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum DateOrder {
    /// Month, day, year
    #[value(name = "mdy", alias = "month-first")]
    MonthFirst,
    /// Day, month, year
    #[value(name = "dmy", alias = "day-first")]
    DayFirst,
    /// Year, month, day
    #[value(name = "ymd", alias = "year-first")]
    YearFirst,
}

/// The mark between a number's whole part and its fraction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum DecimalMark {
    /// 1,000 is a thousand
    Point,
    /// 1.000 is a thousand
    Comma,
}

fn parse_time_zone(text: &str) -> Result<TimeZone, &'static str> {
    jiff::fmt::temporal::DateTimeParser::new()
        .parse_time_zone(text)
        .map_err(|_| "give a name such as Europe/Paris or an offset such as +02:00")
}

fn parse_delimiter(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        &[byte] if !matches!(byte, b'"' | b'\r' | b'\n') => Ok(byte),
        _ => Err("give \"tab\" or one ASCII character other than a quote or a line end"),
    }
}

fn parse_encoding(text: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(text.as_bytes())
        .ok_or("give a name such as utf-8, utf-16le, windows-1250 or shift_jis")
}
