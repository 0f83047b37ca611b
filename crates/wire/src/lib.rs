//! What lies between Tallyline's processes: the generated gRPC code, its conversions, and dialling.
//!
//! This crate is internal to Tallyline and makes no promise of stability. The protos do.

pub mod api;
pub mod client;
mod events;
pub mod host;
pub mod link;
mod resolver;
mod secret;
mod settings;
mod tls;

pub use secret::{FileError, Secret, read_small, without_mark};

/// The code generated from `proto/tallyline/v1`.
#[allow(missing_docs)]
pub mod proto {
    tonic::include_proto!("tallyline.v1");

    /// The protos themselves, for reflection.
    pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));
}
