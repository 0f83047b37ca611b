//! UniSlk: everyone gets ⌊N/k⌋, and the first to use it up ends the round. It costs O(k² log(N/k)).

use super::bounds::Distribution;
use super::framework::{Algorithm, Instance, Knowledge, Plan};

#[derive(Debug, Default)]
pub(super) struct UniformSlack;

impl Algorithm for UniformSlack {
    const KNOWLEDGE: Knowledge = Knowledge::None;

    fn plan(Instance { n, k, .. }: Instance, _: &Distribution) -> Option<Plan> {
        Some(Plan { slacks: vec![n / k; k as usize], step: 0, notifications: 1 })
    }
}
