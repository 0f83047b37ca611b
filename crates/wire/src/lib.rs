//! What lies between Tallyline's processes: the generated gRPC code, its conversions, and the transport.
//!
//! This crate is internal to Tallyline and makes no promise of stability. The protos do.

pub mod api;
pub mod client;
pub mod host;
pub mod link;
mod secret;
#[cfg(feature = "server")]
pub mod server;

pub use secret::{FileError, Secret, read_small};

/// The code generated from `proto/tallyline/v1`.
#[allow(missing_docs)]
pub mod proto {
    tonic::include_proto!("tallyline.v1");
}
