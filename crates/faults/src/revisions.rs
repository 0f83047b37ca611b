//! Links on which one end is of an older build.
//!
//! Both machines are of this build. The greeting and the welcome are rewritten on their way, so each end takes the
//! other for the older one, and must send nothing that such a peer would misread.

use tallyline_protocol::message::{Down, Order, OrderKind, Report, ReportKind, Revision, Up};

use super::verdict::{Verdict, hold};

pub(super) fn check_down(revision: Revision, message: &Down) -> Verdict {
    let needed = match message {
        Down::Schedules { .. } | Down::Listed { freed_to_ms: Some(_), .. } => Revision::DATES,
        Down::Rules(_) => Revision::RULES,
        Down::Order(Order { kind: OrderKind::Held { .. }, .. }) => Revision::HOLDS,
        Down::Policies { .. } | Down::Ended { .. } | Down::Peeked(..) => Revision::FLEETS,
        Down::Reborn(_) | Down::Deleted { number: Some(_), .. } | Down::Listed { last_deletion: Some(_), .. } => {
            Revision::DELETIONS
        }
        _ => Revision::FIRST,
    };
    if revision < Revision::CURRENT {
        hold!(SoundLinks, "an older player understands", needed <= revision, "{revision:?} gets {message:?}");
    }
    Ok(())
}

pub(super) fn check_up(revision: Revision, message: &Up) -> Verdict {
    let needed = match message {
        Up::Dated(_) | Up::Holds(_) => Revision::DATES,
        Up::Report(report) if report.kind == ReportKind::Notice || report.pinned.all > 0 => Revision::HOLDS,
        Up::Report(Report { kind: ReportKind::Return, .. }) | Up::Peek(_) => Revision::FLEETS,
        _ => Revision::FIRST,
    };
    if revision < Revision::CURRENT {
        hold!(SoundLinks, "an older coordinator understands", needed <= revision, "{revision:?} gets {message:?}");
    }
    Ok(())
}
