//! CMY: a notification for every ⌊N/2k⌋ events, and the k-th ends the round. It costs O(k log(N/k)).

use super::bounds::Distribution;
use super::framework::{Algorithm, Instance, Knowledge, Plan};

#[derive(Debug, Default)]
pub(super) struct Cmy;

impl Algorithm for Cmy {
    const KNOWLEDGE: Knowledge = Knowledge::None;

    fn plan(instance: Instance, _: &Distribution) -> Option<Plan> {
        Some(plan(instance))
    }
}

/// A round of CMY, which the data-dependent algorithms also fall back on.
pub(super) fn plan(Instance { n, k, .. }: Instance) -> Plan {
    let slack = n / (2 * k);
    Plan { slacks: vec![slack; k as usize], step: slack, notifications: k }
}
