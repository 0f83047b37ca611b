//! DynSlk-KwnDst (section 4.2): each player gets its expected count, and all share the room for deviations.

use super::bounds::{Distribution, dynamic_plan};
use super::framework::{Algorithm, Instance, Knowledge, Plan};

#[derive(Debug, Default)]
pub(super) struct DynamicKnown;

impl Algorithm for DynamicKnown {
    const KNOWLEDGE: Knowledge = Knowledge::Given;

    fn plan(instance: Instance, shares: &Distribution) -> Option<Plan> {
        Some(dynamic_plan(instance, shares))
    }
}
