//! StcSlk-LrnDst (section 5): static slacks on shares that a first round of CMY has bounded.

use super::bounds::{Distribution, static_plan};
use super::framework::{Algorithm, Instance, Knowledge, Plan};

#[derive(Debug, Default)]
pub(super) struct StaticLearned;

impl Algorithm for StaticLearned {
    const KNOWLEDGE: Knowledge = Knowledge::Learned;

    fn plan(instance: Instance, shares: &Distribution) -> Option<Plan> {
        // Equation 7, which drops the factor 1 − μ because μ̂ only bounds μ from above.
        Some(static_plan(instance, shares, |mu| mu))
    }
}
