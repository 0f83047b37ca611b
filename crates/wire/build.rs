//! Compiles the protos with protox, so that no `protoc` is needed.

use std::path::PathBuf;
use std::{env, fs};

use prost::Message;

/// The messages that the HTTP routes and `--json` print as they are.
const JSON: &[&str] = &[
    "AcceptClockResponse",
    "Alarm",
    "Answer",
    "Cluster",
    "DeleteTrackerResponse",
    "DeleteUsageResponse",
    "Holder",
    "ListAlarmsResponse",
    "ListTrackersResponse",
    "ListUsageResponse",
    "Member",
    "Messages",
    "PastWindow",
    "RetirePlayerResponse",
    "Round",
    "SkipAlarmsResponse",
    "Standing",
    "Tracker",
    "Usage",
];

/// The messages that the HTTP routes read from a query string.
const QUERIES: &[&str] = &["DeleteUsageRequest", "ListAlarmsRequest", "ListTrackersRequest", "ListUsageRequest"];

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let root = "../../proto";
    println!("cargo::rerun-if-changed={root}");
    let files = ["link", "player", "coordinator"].map(|name| format!("tallyline/v1/{name}.proto"));
    let descriptors = protox::compile(files, [root])?;
    fs::write(PathBuf::from(env::var("OUT_DIR")?).join("descriptors.bin"), descriptors.encode_to_vec())?;

    let mut builder = tonic_prost_build::configure()
        .build_transport(false)
        .btree_map(".")
        .field_attribute(".tallyline.v1.Tracker.marks", r#"#[serde(serialize_with = "crate::api::marks_as_written")]"#)
        .field_attribute(".tallyline.v1.Answer.outcome", "#[serde(skip)]");
    for message in ["Answer", "Standing"] {
        let attribute = r#"#[serde(rename = "window_end", serialize_with = "crate::events::as_time")]"#;
        builder = builder.field_attribute(format!(".tallyline.v1.{message}.window_end_ms"), attribute);
    }
    let answer = descriptors.file.iter().flat_map(|file| &file.message_type).find(|it| it.name() == "Answer");
    for field in answer.iter().flat_map(|it| &it.field).filter(|field| field.proto3_optional()) {
        let path = format!(".tallyline.v1.Answer.{}", field.name());
        builder = builder.field_attribute(path, r#"#[serde(skip_serializing_if = "Option::is_none")]"#);
    }
    let json = JSON.iter().map(|name| (name, "#[derive(serde::Serialize)]"));
    let queries =
        QUERIES.iter().map(|name| (name, "#[derive(serde::Deserialize)] #[serde(default, deny_unknown_fields)]"));
    for (name, attribute) in json.chain(queries) {
        builder = builder.message_attribute(format!(".tallyline.v1.{name}"), attribute);
    }
    Ok(builder.compile_fds(descriptors)?)
}
