//! Reading and checking rule files.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde_saphyr::Spanned;
use tallyline_protocol::definition::{Definition, Mode};
use tallyline_protocol::message::MAX_RULES_BYTES;
use tallyline_protocol::number::parse_count;
use tallyline_protocol::{Name, quoted};

use crate::names::{self, Step};
use crate::proto::rate_limit::Unit;
use crate::rules::{Level, Node, Rule, Rules};
use crate::unit::UNITS;
use crate::yaml::{self, Descriptor, RateLimit};

const MAX_FILE_BYTES: u64 = 4 << 20;

/// Rule files that have passed every check.
#[derive(Clone, Debug)]
pub struct RuleSet {
    /// The trackers and templates that the rules count on.
    pub definitions: Vec<(Name, Definition)>,
    /// The [`Rules`], for players.
    pub text: Arc<str>,
    /// How many rules there are.
    pub count: usize,
}

/// What is wrong with a rule file, and where.
#[derive(Debug, thiserror::Error)]
#[error("{path:?}{}: {problem}", line.map(|line| format!(", line {line}")).unwrap_or_default())]
pub struct RulesError {
    path: PathBuf,
    line: Option<u64>,
    problem: String,
}

/// A line, if one is to blame, and the cause.
type Problem = (Option<u64>, String);

fn blame<T>(place: &Spanned<T>, problem: impl ToString) -> Problem {
    (Some(place.defined.line()), problem.to_string())
}

fn plain(problem: impl ToString) -> Problem {
    (None, problem.to_string())
}

impl RuleSet {
    /// Reads a file, or each file of a folder but the hidden ones.
    pub fn read(path: &Path) -> Result<Self, RulesError> {
        let within = |path: &Path| {
            let path = path.to_owned();
            |(line, problem): Problem| RulesError { path, line, problem: problem.replace(char::is_control, " ") }
        };
        let mut builder = Builder::default();
        for file in files(path).map_err(within(path))? {
            parse(&file).and_then(|parsed| builder.add_file(&parsed)).map_err(within(&file))?;
        }
        let text = serde_json::to_string(&builder.rules).expect("rules have only string keys");
        if text.len() > MAX_RULES_BYTES {
            let advice = "the rules come to more than 2 MiB: give single customers their limits with `tracker set`";
            return Err(within(path)(plain(advice)));
        }
        Ok(Self { definitions: builder.definitions, text: text.into(), count: builder.count })
    }
}

fn files(path: &Path) -> Result<Vec<PathBuf>, Problem> {
    if !path.is_dir() {
        return Ok(vec![path.to_owned()]);
    }
    let entries = path.read_dir().and_then(Iterator::collect::<Result<Vec<_>, _>>).map_err(plain)?;
    // Kubernetes keeps a second copy of a ConfigMap's files under hidden names.
    let shown = entries.iter().filter(|entry| !entry.file_name().as_encoded_bytes().starts_with(b"."));
    let mut files: Vec<_> = shown.map(|entry| entry.path()).filter(|path| !path.is_dir()).collect();
    files.sort();
    if files.is_empty() { Err(plain("the folder holds no rule file")) } else { Ok(files) }
}

fn parse(path: &Path) -> Result<yaml::File, Problem> {
    let mut bytes = Vec::new();
    let read = std::fs::File::open(path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes));
    if read.map_err(plain)? as u64 > MAX_FILE_BYTES {
        return Err(plain("the file is larger than 4 MiB"));
    }
    // Many rules may rightly share one anchor. The limit on nodes still stops a file that expands without end.
    let budget = serde_saphyr::budget! { enforce_alias_anchor_ratio: false };
    let options = serde_saphyr::options! { budget: budget, with_snippet: false };
    serde_saphyr::from_reader_with_options(&bytes[..], options).map_err(|error| {
        let text = error.without_snippet().render_with_formatter(&serde_saphyr::UserMessageFormatter);
        let cause = text.rsplit_once(" at line ").map_or(&*text, |(cause, _)| cause);
        (error.location().map(|location| location.line()), cause.to_owned())
    })
}

#[derive(Default)]
struct Builder {
    rules: Rules,
    definitions: Vec<(Name, Definition)>,
    count: usize,
}

/// The way from a domain down to a node.
struct Trail<'a> {
    domain: &'a str,
    steps: Vec<(&'a str, Step<'a>)>,
    /// Some step leaves its value open.
    is_open: bool,
}

impl Builder {
    fn add_file(&mut self, yaml::File { domain, descriptors }: &yaml::File) -> Result<(), Problem> {
        if domain.value.is_empty() {
            return Err(blame(domain, "the domain is empty"));
        }
        if self.rules.domains.contains_key(&domain.value) {
            return Err(blame(domain, format!("another file has the domain {}: join the two", quoted(&domain.value))));
        }
        let level = self.level(&Trail { domain: &domain.value, steps: Vec::new(), is_open: false }, descriptors)?;
        self.rules.domains.insert(domain.value.clone(), level);
        Ok(())
    }

    fn level(&mut self, above: &Trail<'_>, descriptors: &Option<Vec<Descriptor>>) -> Result<Level, Problem> {
        let mut level = Level::new();
        for descriptor in descriptors.iter().flatten() {
            let (key, value) = (&descriptor.key.value, descriptor.value.as_deref().unwrap_or_default());
            let (step, is_open) = step(descriptor, value)?;
            let steps = [&above.steps[..], &[(key, step)]].concat();
            let trail = Trail { domain: above.domain, steps, is_open: above.is_open || is_open };
            let rule = descriptor.rate_limit.as_ref().map(|limit| self.rule(&trail, descriptor, limit)).transpose()?;
            let node = Node { rule, is_open, below: self.level(&trail, &descriptor.descriptors)? };

            let choices = level.entry(key.clone()).or_default();
            let is_repeated = if value.is_empty() {
                choices.any.replace(node).is_some()
            } else if value.contains('*') {
                choices.wildcards.push((value.to_owned(), node));
                choices.wildcards.iter().filter(|(pattern, _)| pattern == value).count() > 1
            } else {
                choices.exact.insert(value.to_owned(), node).is_some()
            };
            if is_repeated {
                return Err(blame(&descriptor.key, format!("the key {} is here twice with one value", quoted(key))));
            }
        }
        Ok(level)
    }

    fn rule(&mut self, trail: &Trail<'_>, node: &Descriptor, written: &Spanned<RateLimit>) -> Result<Rule, Problem> {
        let RateLimit { name, replaces, record, allow_override, .. } = &written.value;
        let name = name.clone().unwrap_or_default();
        let replaces = replaces.iter().flatten().map(|it| &it.name);
        if let Some(other) = replaces.clone().find(|other| other.value.is_empty() || other.value == name) {
            return Err(blame(other, "replaces needs the name of another rule"));
        }
        let (stem, limit) = (names::stem(trail.domain, &trail.steps), limit(written)?);
        let allows_override = allow_override.or(node.allow_override) == Some(true);

        let mode = if node.shadow_mode == Some(true) { Mode::Shadow } else { Mode::Enforce };
        if let Some((threshold, window)) = limit.and_then(|(threshold, unit)| Some((threshold, unit.window()?))) {
            let name =
                if trail.is_open { names::template(&format!("{stem}:")) } else { names::tracker(stem.clone(), &[]) };
            self.definitions.push((name, Definition { threshold, window, mode, ..Definition::default() }));
        }
        for (_, window, _) in UNITS.into_iter().filter(|_| allows_override) {
            let prefix = names::own_limit_prefix(&stem, window);
            let (threshold, threshold_at) = (u32::MAX.into(), Some(prefix.len()));
            let definition = Definition { threshold, threshold_at, window, mode, ..Definition::default() };
            self.definitions.push((names::template(&prefix), definition));
        }
        self.count += 1;
        Ok(Rule {
            stem,
            limit: limit.map(|(threshold, unit)| (threshold, unit.into())),
            name,
            replaces: replaces.map(|other| other.value.clone()).collect(),
            is_record: record.or(node.record) == Some(true),
            allows_override,
        })
    }
}

/// Also returns whether each value has a count of its own.
fn step<'a>(descriptor: &Descriptor, value: &'a str) -> Result<(Step<'a>, bool), Problem> {
    if descriptor.key.value.is_empty() {
        return Err(blame(&descriptor.key, "the key is empty"));
    }
    if let Some(mode) = descriptor.quota_mode.as_ref().filter(|mode| mode.value) {
        return Err(blame(mode, "quota_mode is not supported: a request is refused if any of its rules is spent"));
    }
    match descriptor.share_threshold.as_ref().filter(|share| share.value) {
        Some(_) if value.contains('*') => Ok((Step::Shared(value), false)),
        Some(share) => Err(blame(share, "share_threshold needs a value with a * in it")),
        None if value.is_empty() => Ok((Step::AnyValue, true)),
        None => Ok((Step::Value(value), value.contains('*'))),
    }
}

/// `None` for a rule that is unlimited.
fn limit(written: &Spanned<RateLimit>) -> Result<Option<(u64, Unit)>, Problem> {
    let RateLimit { unit, requests_per_unit, unlimited, .. } = &written.value;
    match (unit, *unlimited == Some(true)) {
        (None, true) => Ok(None),
        (Some(unit), true) => Err(blame(unit, "a rule that is unlimited has no unit")),
        (None, false) => Err(blame(written, "rate_limit needs a unit and requests_per_unit, or unlimited: true")),
        (Some(word), false) => {
            let unit = Unit::from_str_name(&word.value.to_ascii_uppercase()).filter(|&unit| unit != Unit::Unknown);
            let advice = "is not a unit: use second, minute, hour, day, week, month or year";
            let unit = unit.ok_or_else(|| blame(word, format!("{} {advice}", quoted(&word.value))))?;
            // With no number, envoyproxy/ratelimit refuses everything too.
            let count = requests_per_unit.as_ref().map(|it| parse_count(&it.value).map_err(|error| blame(it, error)));
            Ok(Some((count.unwrap_or(Ok(0))?, unit)))
        }
    }
}
