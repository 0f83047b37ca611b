//! What both daemons' gRPC services have in common: health, reflection and deadlines.

use std::time::{Duration, Instant};

use axum::Router;
use tonic::metadata::MetadataMap;
use tonic::service::Routes;
use tonic_health::pb::health_server::HealthServer;

use crate::Health;

/// For a request to the health or reflection service, which holds no more than a name. Anyone may ask for health.
const MAX_NAME_BYTES: usize = 1024;

/// The most that is left for an answer to travel back in.
const LONGEST_MARGIN: Duration = Duration::from_millis(100);

const STANDARD: [&str; 3] =
    ["grpc.health.v1.Health", "grpc.reflection.v1.ServerReflection", "grpc.reflection.v1alpha.ServerReflection"];

/// Health and reflection, and the means to say whether the daemon is ready. `services` are the daemon's own, each with
/// the encoded descriptors that it is among.
pub fn standard_services(services: &[(&'static str, &'static [u8])]) -> (Health, Routes) {
    use tonic_reflection::pb::{v1, v1alpha};

    let reflection = || {
        let standard = [tonic_health::pb::FILE_DESCRIPTOR_SET, v1::FILE_DESCRIPTOR_SET, v1alpha::FILE_DESCRIPTOR_SET];
        let builder = tonic_reflection::server::Builder::configure().include_reflection_service(false);
        services.iter().copied().chain(STANDARD.into_iter().zip(standard)).fold(
            builder,
            |builder, (name, descriptors)| {
                builder.register_encoded_file_descriptor_set(descriptors).with_service_name(name)
            },
        )
    };
    let v1 = reflection().build_v1().expect("the descriptors are built in");
    let v1alpha = reflection().build_v1alpha().expect("the descriptors are built in");
    let health = Health::new(services.iter().map(|&(name, _)| name));
    let routes = Routes::from(Router::new())
        .add_service(HealthServer::new(health.clone()).max_decoding_message_size(MAX_NAME_BYTES))
        .add_service(v1.max_decoding_message_size(MAX_NAME_BYTES))
        .add_service(v1alpha.max_decoding_message_size(MAX_NAME_BYTES));
    (health, routes)
}

/// When a call that has just come must be answered by, for the answer to arrive within its `grpc-timeout`.
pub fn deadline(metadata: &MetadataMap) -> Option<Instant> {
    let timeout = parse_timeout(metadata.get("grpc-timeout")?.to_str().ok()?)?;
    Instant::now().checked_add(timeout - (timeout / 5).min(LONGEST_MARGIN))
}

fn parse_timeout(text: &str) -> Option<Duration> {
    let (digits, unit) = text.split_at_checked(text.len().checked_sub(1)?)?;
    let unit = match unit {
        "H" => Duration::from_hours(1),
        "M" => Duration::from_mins(1),
        "S" => Duration::from_secs(1),
        "m" => Duration::from_millis(1),
        "u" => Duration::from_micros(1),
        "n" => Duration::from_nanos(1),
        _ => return None,
    };
    unit.checked_mul(digits.parse().ok()?)
}
