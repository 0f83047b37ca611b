//! The configuration file, with its trackers, templates and webhooks, and Envoy's rules beside it.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Read;
use std::ops::Range;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use tallyline_envoy::{RuleSet, RulesError};
use tallyline_protocol::Name;
use tallyline_protocol::coordinator::Warning;
use tallyline_protocol::definition::{Change, Definition};
use tallyline_protocol::number::{CountError, check_unambiguous, parse_count};
use tallyline_protocol::window::{Anchor, Window};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::outbound;
use crate::webhooks::Webhook;

const MAX_BYTES: u64 = 16 << 20;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default)]
    trackers: BTreeMap<Name, Spanned<Change>>,
    #[serde(default)]
    webhooks: BTreeMap<Name, WebhookEntry>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct WebhookEntry {
    url: Spanned<String>,
    secret_file: Spanned<PathBuf>,
    ca_file: Option<Spanned<PathBuf>>,
}

/// A configuration file that has passed every check.
#[derive(Clone, Debug, Default)]
pub struct Config {
    pub(crate) definitions: Vec<(Name, Definition)>,
    pub(crate) webhooks: Vec<Webhook>,
    /// Its definitions are among those above.
    pub(crate) rules: Option<RuleSet>,
    /// The entries that count for all time and do not say so.
    without_window: Vec<Name>,
}

/// What is wrong with a file, and where.
#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    /// The configuration file.
    #[error("{path:?}{}: {problem}", line.map(|line| format!(", line {line}")).unwrap_or_default())]
    File {
        /// Which.
        path: PathBuf,
        /// Where, if one line is to blame.
        line: Option<usize>,
        /// What.
        problem: String,
    },
    /// A rule file.
    #[error(transparent)]
    Rules(#[from] RulesError),
}

impl Config {
    /// Reads and checks a configuration file and Envoy's rules. The file may add settings to what a rule declares.
    /// Without `reads_secrets`, it leaves out the webhooks, once their addresses are checked.
    pub fn read(file: Option<&Path>, rules: Option<&Path>, reads_secrets: bool) -> Result<Self, ConfigError> {
        let rules = rules.map(RuleSet::read).transpose()?;
        let mut of_rules: BTreeMap<_, _> = rules.iter().flat_map(|rules| rules.definitions.iter().cloned()).collect();
        let mut config =
            file.map(|path| Self::read_file(path, &mut of_rules, reads_secrets)).transpose()?.unwrap_or_default();
        config.definitions.extend(of_rules);
        Ok(Self { rules, ..config })
    }

    /// The names that rules declare.
    pub(crate) fn names_of_rules(&self) -> BTreeSet<Name> {
        self.rules.iter().flat_map(|rules| &rules.definitions).map(|(name, _)| name.clone()).collect()
    }

    /// Paths in the file are relative to its folder. It takes what it adds to out of `of_rules`.
    fn read_file(
        path: &Path,
        of_rules: &mut BTreeMap<Name, Definition>,
        reads_secrets: bool,
    ) -> Result<Self, ConfigError> {
        let mut bytes = Vec::new();
        let read = std::fs::File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes));
        let bytes = tallyline_wire::without_mark(bytes);
        let error = |span: Option<Range<usize>>, problem: &dyn ToString| ConfigError::File {
            path: path.to_owned(),
            line: span.map(|span| 1 + bytes.iter().take(span.start).filter(|&&byte| byte == b'\n').count()),
            // The parser quotes keys as they are written, line breaks and all.
            problem: problem.to_string().split(char::is_control).collect::<Vec<_>>().join(" "),
        };
        if read.map_err(|cause| error(None, &cause))? as u64 > MAX_BYTES {
            return Err(error(None, &"the file is larger than 16 MiB"));
        }
        let not_utf8 = |at: usize| error(Some(at..at), &"the file is not UTF-8, as TOML must be: save it as UTF-8");
        let text = std::str::from_utf8(&bytes).map_err(|cause| not_utf8(cause.valid_up_to()))?;
        if let Some(at) = text.find('\0') {
            return Err(not_utf8(at));
        }
        let file: File = toml::from_str(text).map_err(|cause| {
            let advice = cause.span().and_then(|span| advice(text, span));
            error(cause.span(), &advice.unwrap_or(cause.message()))
        })?;
        let document = DeTable::parse(text).expect("it has just been read");
        if let Some((span, cause)) = document.get_ref().values().find_map(ambiguity) {
            return Err(error(Some(span), &cause));
        }

        pass_down(&file.trackers, of_rules);
        let mut config = Self::default();
        for (name, change) in file.trackers {
            let (span, Change { window, follows, .. }) = (change.span(), change.get_ref());
            if window.is_none() && follows.as_ref().is_none_or(|it| it.0.is_none()) && !of_rules.contains_key(&name) {
                config.without_window.push(name.clone());
            }
            let definition = change.into_inner().apply(of_rules.remove(&name).as_ref(), Anchor(None));
            let definition = definition.map_err(|cause| error(Some(span), &format!("tracker {name:?}: {cause}")))?;
            config.definitions.push((name, definition));
        }
        let beside = |file: &Spanned<PathBuf>| path.parent().unwrap_or(path).join(file.get_ref());
        for (name, WebhookEntry { url, secret_file, ca_file }) in file.webhooks {
            let blame = |span| move |cause: String| error(Some(span), &cause);
            let address = outbound::parse_url(url.get_ref()).map_err(blame(url.span()))?;
            if reads_secrets {
                let key = Webhook::read_key(&beside(&secret_file)).map_err(blame(secret_file.span()))?;
                let roots = outbound::roots(ca_file.as_ref().map(beside).as_deref());
                let roots = roots.map_err(blame(ca_file.map_or(url.span(), |file| file.span())))?;
                config.webhooks.push(Webhook::new(name, &address, key, &roots).map_err(blame(url.span()))?);
            }
        }
        Ok(config)
    }

    /// What it probably does not mean.
    pub fn warnings(&self) -> impl Iterator<Item = String> {
        let templates: Vec<_> = self.definitions.iter().filter(|(name, _)| name.is_template()).collect();
        let lost_windows = self.without_window.iter().filter_map(move |name| {
            let wider = templates.iter().filter(|(template, _)| template != name && template.matches(name));
            let (template, Definition { window, .. }) = wider.max_by_key(|(template, _)| template.len())?;
            (*window != Window::None).then(|| {
                format!(
                    "{name:?} counts for all time, since an entry does not take the window ({window}) of the template \
                     {template:?}: give it `window = \"{window}\"`, or `window = \"none\"` if that is meant"
                )
            })
        });
        let others = self.definitions.iter().filter_map(|(name, definition)| Warning::about(name, definition));
        others.map(|warning| warning.to_string()).chain(lost_windows)
    }

    /// How many trackers and templates it declares, how many webhooks, and how many rules.
    pub fn counts(&self) -> [usize; 3] {
        [self.definitions.len(), self.webhooks.len(), self.rules.as_ref().map_or(0, |rules| rules.count)]
    }
}

/// Gives each rule the settings that the file adds to the wider rules around it.
fn pass_down(changes: &BTreeMap<Name, Spanned<Change>>, of_rules: &mut BTreeMap<Name, Definition>) {
    let mut templates: Vec<_> = changes.iter().filter(|(name, _)| name.is_template()).collect();
    templates.sort_by_key(|(name, _)| name.len());
    for (template, change) in templates {
        let changed = of_rules.get(template).map(|rule| change.get_ref().clone().apply(Some(rule), Anchor(None)));
        // The caller reports a change that is wrong.
        let Some(Ok(wider)) = changed else { continue };
        for (_, rule) in of_rules.iter_mut().filter(|&(name, _)| name != template && template.matches(name)) {
            *rule = wider.under_rule(rule);
        }
    }
}

/// The cause of an error at `span`, where the parser's own complaint is about something else.
fn advice(text: &str, span: Range<usize>) -> Option<&'static str> {
    let line = text.get(text.get(..span.start)?.rfind('\n').map_or(0, |end| end + 1)..)?.lines().next()?;
    let value = line.split_once('=').and_then(|(_, value)| value.split('#').next()).unwrap_or_default();
    if text.get(span)?.contains('\u{a0}') {
        // Text that is pasted from a page often has one.
        Some("there is a no-break space here: replace it with a plain one")
    } else {
        let needs_quotes = parse_count(value).is_ok() && DeValue::parse(value.trim()).is_err();
        needs_quotes.then_some("TOML needs quotes around a number that is written like this")
    }
}

fn ambiguity(value: &Spanned<DeValue<'_>>) -> Option<(Range<usize>, CountError)> {
    match value.get_ref() {
        DeValue::Float(number) => check_unambiguous(number.as_str()).err().map(|cause| (value.span(), cause)),
        DeValue::Array(values) => values.iter().find_map(ambiguity),
        DeValue::Table(table) => table.values().find_map(ambiguity),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use tallyline_protocol::definition::Mark;

    use super::*;

    fn read(text: &[u8]) -> Result<Config, ConfigError> {
        let folder = tempfile::TempDir::new().unwrap();
        std::fs::write(folder.path().join("secret"), "hunter2\n").unwrap();
        std::fs::write(folder.path().join("tallyline.toml"), text).unwrap();
        Config::read(Some(&folder.path().join("tallyline.toml")), None, true)
    }

    #[test]
    fn a_file_from_windows_reads_like_any_other() {
        let text = "\u{feff}[trackers.\"api:*\"]\r\nthreshold = 1e6\r\nwindow = \"month\"\r\nmarks = [\"80%\", 5]\r\n";
        let (marks, window) = (vec![Mark::At(5), Mark::Share(8000)], Window::Month);
        let definition = Definition { threshold: 1_000_000, window, marks, ..Definition::default() };
        for bytes in [text.into(), Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes))] {
            assert_eq!(read(&bytes).unwrap().definitions, [("api:*".parse().unwrap(), definition.clone())]);
        }
    }

    #[test]
    fn an_error_names_its_line_and_its_cause() {
        let cases: [(&[u8], usize, &str); 17] = [
            (b"[trackers.a]\nthreshold = 500.000", 2, "ambiguous"),
            (b"[trackers.a]\nthreshold = '1M'\nmarks = [\n1.000]", 4, "ambiguous"),
            (b"[trackers.a]\nthreshold = 10k # a month", 2, "needs quotes"),
            (b"[trackers.a]\nthreshold = 1,000,000", 2, "needs quotes"),
            (b"[webhooks.a]\nurl = 'http://a:b@localhost:99999/'\nsecret_file = 'secret'", 2, "65535"),
            (b"[trackers.a]\nthreshold =\xc2\xa01", 2, "no-break space"),
            (b"[trackers.a]\nthreshold = 1\ntreshold = 2", 3, "unknown field `treshold`"),
            (b"\n[tracker.a]", 2, "unknown field `tracker`"),
            (b"[trackers.a]\nthreshold = -1", 2, "not a whole number"),
            (b"[trackers.a]\nthreshold = 1\nwindow = 'fortnight'", 3, "not a window"),
            (b"[trackers.a]\nthreshold = 1\ntimezone = 'Mars/Olympus'", 3, "not a time zone"),
            (b"\n\n[trackers.a]\nwindow = 'day'", 3, "needs a threshold"),
            (b"[trackers.a]\nthreshold = 1\n[trackers.a]", 3, "duplicate"),
            (b"\n[trackers.'']\nthreshold = 1", 2, "must not be empty"),
            (b"[webhooks.a]\nurl = 'ftp://localhost'\nsecret_file = 'secret'", 2, "http://"),
            (b"[webhooks.a]\nurl = 'http://localhost'\nsecret_file = 'absent'", 3, "absent"),
            (b"#\n# caf\xe9", 2, "UTF-8"),
        ];
        for (text, line, cause) in cases {
            let error = read(text).unwrap_err().to_string();
            assert!(error.contains(&format!(", line {line}: ")) && error.contains(cause), "{error}");
        }
    }
}
