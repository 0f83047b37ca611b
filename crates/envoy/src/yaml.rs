//! The shape of a rule file.

use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_saphyr::Spanned;

/// A key with no value is the same as none.
type List<T> = Option<Vec<T>>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct File {
    pub domain: Spanned<String>,
    pub descriptors: List<Descriptor>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Descriptor {
    pub key: Spanned<String>,
    pub value: Option<String>,
    pub rate_limit: Option<Spanned<RateLimit>>,
    pub descriptors: List<Descriptor>,
    pub shadow_mode: Option<bool>,
    pub share_threshold: Option<Spanned<bool>>,
    pub quota_mode: Option<Spanned<bool>>,
    /// Ours, like `allow_override`. Both may stand here or in `rate_limit`.
    pub record: Option<bool>,
    pub allow_override: Option<bool>,
    #[serde(rename = "detailed_metric")]
    _detailed_metric: Option<IgnoredAny>,
    #[serde(rename = "value_to_metric")]
    _value_to_metric: Option<IgnoredAny>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct RateLimit {
    pub unit: Option<Spanned<String>>,
    pub requests_per_unit: Option<Spanned<String>>,
    pub unlimited: Option<bool>,
    pub name: Option<String>,
    pub replaces: List<Replaces>,
    pub record: Option<bool>,
    pub allow_override: Option<bool>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Replaces {
    pub name: Spanned<String>,
}
