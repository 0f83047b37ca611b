//! DynSlk-LrnDst (section 5): dynamic slacks on shares that a first round of CMY has bounded.

use super::bounds::{Distribution, dynamic_plan};
use super::framework::{Algorithm, Instance, Knowledge, Plan};

#[derive(Debug, Default)]
pub(super) struct DynamicLearned;

impl Algorithm for DynamicLearned {
    const KNOWLEDGE: Knowledge = Knowledge::Learned;

    fn plan(instance: Instance, shares: &Distribution) -> Option<Plan> {
        Some(dynamic_plan(instance, shares))
    }
}
