//! Compiles the service's proto with protox, so that no `protoc` is needed.

use std::path::PathBuf;
use std::{env, fs};

use prost::Message;
use prost_types::field_descriptor_proto::Type;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=../../proto/envoy");
    let mut descriptors = protox::compile(["envoy/service/ratelimit/v3/rls.proto"], ["../../proto"])?;
    fs::write(PathBuf::from(env::var("OUT_DIR")?).join("descriptors.bin"), descriptors.encode_to_vec())?;

    // A value is often a client's header, which need not be UTF-8. It must be counted, and not fail the call.
    let messages = descriptors.file.iter_mut().flat_map(|file| &mut file.message_type);
    let entries = messages.flat_map(|message| &mut message.nested_type).filter(|nested| nested.name() == "Entry");
    for field in entries.flat_map(|entry| &mut entry.field).filter(|field| field.name() == "value") {
        field.set_type(Type::Bytes);
    }
    Ok(tonic_prost_build::configure().build_transport(false).compile_fds(descriptors)?)
}
