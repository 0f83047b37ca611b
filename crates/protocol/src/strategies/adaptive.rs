//! `adaptive`: credit goes only to those who ask.

use super::{Proposal, Recall, Request, Strategy, View};
use crate::coordinator::book::Seat;

#[derive(Debug, Default)]
pub(super) struct Adaptive {}

impl Strategy for Adaptive {
    fn open(&mut self, _: &View<'_>) -> Vec<(Seat, u64)> {
        Vec::new()
    }

    fn request(&mut self, view: &View<'_>, _: Seat, request: Request) -> Proposal {
        let share = view.book.remainder() / (2 * view.book.accounts().len() as u64);
        Proposal::Credit(share.max(request.demand))
    }

    fn recall(&mut self, _: &View<'_>, _: Seat, _: u64, _: u8) -> Vec<Recall> {
        Vec::new()
    }

    fn close(&mut self, _: &View<'_>, _: bool) {}
}
