//! StcSlk-KwnDst (section 4.1): each slack is a Bernstein bound on the player's count.

use super::bounds::{Distribution, static_plan};
use super::framework::{Algorithm, Instance, Knowledge, Plan};

#[derive(Debug, Default)]
pub(super) struct StaticKnown;

impl Algorithm for StaticKnown {
    const KNOWLEDGE: Knowledge = Knowledge::Given;

    fn plan(instance: Instance, shares: &Distribution) -> Option<Plan> {
        // Equation 2.
        Some(static_plan(instance, shares, |mu| mu * (1.0 - mu)))
    }
}
