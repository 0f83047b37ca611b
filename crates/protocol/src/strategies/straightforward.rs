//! The straightforward algorithm: no credit, and a message for each event.

use super::bounds::Distribution;
use super::framework::{Algorithm, Instance, Knowledge, Plan};

#[derive(Debug, Default)]
pub(super) struct Straightforward;

impl Algorithm for Straightforward {
    const KNOWLEDGE: Knowledge = Knowledge::None;

    fn plan(_: Instance, _: &Distribution) -> Option<Plan> {
        None
    }
}
