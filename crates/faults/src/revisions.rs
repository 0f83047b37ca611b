//! Links on which one end is of an older build.
//!
//! Both machines are of this build. The greeting and the welcome are rewritten on their way, so each end takes the
//! other for the older one, and must send nothing that such a peer would misread. The numbers here are apart from
//! those of `compat`, so that a mistake there shows.

use tallyline_protocol::compat::Revision;
use tallyline_protocol::message::{Down, Order, OrderKind, Report, ReportKind, Up};

use super::verdict::{Verdict, hold};

pub(super) fn check_down(revision: Revision, message: &Down) -> Verdict {
    let needed = match message {
        Down::Swept(_) | Down::Schedules { .. } | Down::Listed { freed_to_ms: Some(_), .. } => 5,
        Down::Rules(_) => 4,
        Down::Order(Order { kind: OrderKind::Held { .. }, .. }) => 3,
        Down::Policies { .. } | Down::Ended { .. } | Down::Peeked(..) => 2,
        Down::Reborn(_) | Down::Deleted { number: Some(_), .. } | Down::Listed { last_deletion: Some(_), .. } => 1,
        _ => 0,
    };
    if revision != Revision::CURRENT {
        hold!(SoundLinks, "an older player understands", needed <= revision.0, "{revision:?} gets {message:?}");
    }
    Ok(())
}

pub(super) fn check_up(revision: Revision, message: &Up) -> Verdict {
    let needed = match message {
        Up::Dated(_) | Up::Holds(_) => 5,
        Up::Report(report) if report.kind == ReportKind::Notice || report.pinned.all > 0 => 3,
        Up::Report(Report { kind: ReportKind::Return, .. }) | Up::Peek(_) => 2,
        _ => 0,
    };
    if revision != Revision::CURRENT {
        hold!(SoundLinks, "an older coordinator understands", needed <= revision.0, "{revision:?} gets {message:?}");
    }
    Ok(())
}
