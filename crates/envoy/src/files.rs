//! Reading and checking rule files.

use std::collections::BTreeSet;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde_saphyr::Spanned;
use tallyline_protocol::definition::{Definition, Mode};
use tallyline_protocol::message::MAX_RULES_BYTES;
use tallyline_protocol::number::parse_count;
use tallyline_protocol::{Name, quoted};

use crate::names::{self, Naming, Step};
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
    rules: Arc<Rules>,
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
        Ok(Self {
            definitions: builder.definitions,
            text: text.into(),
            count: builder.count,
            rules: builder.rules.into(),
        })
    }

    /// Finds descriptors that are limited both here and in `before`, but on another tracker or by another unit.
    /// Returns the old and the new name for an example of each.
    pub fn recounted_since(&self, before: &Self) -> BTreeSet<[Name; 2]> {
        self.rules.recounted_since(&before.rules)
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
    let explain = |error: serde_saphyr::Error| {
        let text = error.without_snippet().render_with_formatter(&serde_saphyr::UserMessageFormatter);
        let cause = text.rsplit_once(" at line ").map_or(&*text, |(cause, _)| cause);
        let line = error.location().map(|location| location.line());
        // Text that is pasted from a page often has one, and the parser's complaint is then about something else.
        let has_it = |line| {
            String::from_utf8_lossy(&bytes).lines().nth(line as usize - 1).is_some_and(|it| it.contains('\u{a0}'))
        };
        let is_pasted = line.filter(|&line| line > 0).is_some_and(has_it);
        (line, if is_pasted { "there is a no-break space here: replace it with a plain one" } else { cause }.to_owned())
    };
    // Templating tools leave empty documents, which this skips.
    let mut reader = &bytes[..];
    let mut documents = serde_saphyr::read_with_options::<_, yaml::File>(&mut reader, options);
    let file = documents.next().ok_or_else(|| plain("the file is empty: it needs a domain"))?.map_err(explain)?;
    match documents.next().transpose().map_err(explain)? {
        Some(second) => Err(blame(&second.domain, "a second document starts here: give each domain a file")),
        None => Ok(file),
    }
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
    /// An earlier wildcard takes every value of some step.
    is_hidden: bool,
}

impl Builder {
    fn add_file(&mut self, yaml::File { domain, descriptors }: &yaml::File) -> Result<(), Problem> {
        if domain.value.is_empty() {
            return Err(blame(domain, "the domain is empty"));
        }
        if self.rules.domains.contains_key(&domain.value) {
            return Err(blame(domain, format!("another file has the domain {}: join the two", quoted(&domain.value))));
        }
        let level = self.level(&Trail { domain: &domain.value, steps: Vec::new(), is_hidden: false }, descriptors)?;
        self.rules.domains.insert(domain.value.clone(), level);
        Ok(())
    }

    fn level(&mut self, above: &Trail<'_>, descriptors: &Option<Vec<Descriptor>>) -> Result<Level, Problem> {
        let mut level = Level::new();
        for descriptor in descriptors.iter().flatten() {
            let (key, value) = (&descriptor.key.value, descriptor.value.as_deref().unwrap_or_default());
            let (step, choices) = (step(descriptor, value)?, level.entry(key.clone()).or_default());
            let steps = [&above.steps[..], &[(key, step)]].concat();
            let hides = |pattern: &str| {
                Step::Value(pattern).start().zip(step.start()).is_some_and(|(wider, start)| start.starts_with(wider))
            };
            let is_hidden = match step {
                Step::AnyValue => {
                    descriptors.iter().flatten().any(|it| it.key.value == *key && it.value.as_deref() == Some("*"))
                }
                _ => choices.wildcards.iter().any(|(pattern, _)| hides(pattern)),
            };
            let trail = Trail { domain: above.domain, steps, is_hidden: above.is_hidden || is_hidden };
            let rule = descriptor.rate_limit.as_ref().map(|limit| self.rule(&trail, descriptor, limit)).transpose()?;
            let node = Node { rule, is_open: step.is_open(), below: self.level(&trail, &descriptor.descriptors)? };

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
        let (label, limit) = (names::stem(trail.domain, &trail.steps), limit(written)?);
        let Naming { stem, fixed, declared } = Naming::new(trail.domain, &trail.steps);
        let allows_override = allow_override.or(node.allow_override) == Some(true);

        let mode = if node.shadow_mode == Some(true) { Mode::Shadow } else { Mode::Enforce };
        // The template of a hidden rule would take trackers from the rule that hides it.
        if let Some((threshold, unit)) = limit.filter(|_| !trail.is_hidden)
            && let Some(window) = unit.window()
        {
            self.definitions.push((declared, Definition { threshold, window, mode, ..Definition::default() }));
        }
        for (_, window, _) in UNITS.into_iter().filter(|_| allows_override) {
            let prefix = names::own_limit_prefix(&label, window);
            let (threshold, threshold_at) = (u32::MAX.into(), Some(prefix.len()));
            let definition = Definition { threshold, threshold_at, window, mode, ..Definition::default() };
            self.definitions.push((names::template(&prefix), definition));
        }
        self.count += 1;
        Ok(Rule {
            label,
            stem,
            fixed,
            limit: limit.map(|(threshold, unit)| (threshold, unit.into())),
            name,
            replaces: replaces.map(|other| other.value.clone()).collect(),
            is_record: record.or(node.record) == Some(true),
            allows_override,
        })
    }
}

fn step<'a>(descriptor: &Descriptor, value: &'a str) -> Result<Step<'a>, Problem> {
    if descriptor.key.value.is_empty() {
        return Err(blame(&descriptor.key, "the key is empty"));
    }
    if let Some(mode) = descriptor.quota_mode.as_ref().filter(|mode| mode.value) {
        return Err(blame(mode, "quota_mode is not supported: a request is refused if any of its rules is spent"));
    }
    match descriptor.share_threshold.as_ref().filter(|share| share.value) {
        Some(_) if value.contains('*') => Ok(Step::Shared(value)),
        Some(share) => Err(blame(share, "share_threshold needs a value with a * in it")),
        None if value.is_empty() => Ok(Step::AnyValue),
        None => Ok(Step::Value(value)),
    }
}

/// `None` for a rule that is unlimited.
fn limit(written: &Spanned<RateLimit>) -> Result<Option<(u64, Unit)>, Problem> {
    let RateLimit { unit, requests_per_unit, unlimited, .. } = &written.value;
    let known = |word: &Spanned<String>| {
        Unit::from_str_name(&word.value.to_ascii_uppercase()).filter(|&it| it != Unit::Unknown)
    };
    match (unit, *unlimited == Some(true)) {
        (Some(word), true) if known(word).is_some() => Err(blame(word, "a rule that is unlimited has no unit")),
        (_, true) => Ok(None),
        (None, false) => Err(blame(written, "rate_limit needs a unit and requests_per_unit, or unlimited: true")),
        (Some(word), false) => {
            let advice = "is not a unit: use second, minute, hour, day, week, month or year";
            let unit = known(word).ok_or_else(|| blame(word, format!("{} {advice}", quoted(&word.value))))?;
            // With no number, envoyproxy/ratelimit refuses everything too.
            Ok(Some((requests_per_unit.as_ref().map_or(Ok(0), count)?, unit)))
        }
    }
}

fn count(written: &Spanned<String>) -> Result<u64, Problem> {
    let text = written.value.strip_prefix('+').unwrap_or(&written.value);
    match text.as_bytes() {
        [b'0', b'0'..=b'9', ..] => {
            Err(blame(written, "some programs read a number with a leading 0 as octal: remove it"))
        }
        _ => parse_count(text).map_err(|error| blame(written, error)),
    }
}
