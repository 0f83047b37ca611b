//! An event whose input is checked.

use std::time::Duration;

use tallyline_protocol::player::disk::Slot;
use tallyline_protocol::player::{Operation, Part, Parts};
use tallyline_protocol::{MAX_COUNT, Name, quoted};

use crate::Error;

const LONGEST_TTL: Duration = Duration::from_secs(24 * 60 * 60);

/// The tracker that an event is for.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Target<'a> {
    Slot(Slot),
    #[cfg_attr(not(feature = "daemon"), expect(dead_code))]
    Named(&'a str),
}

#[derive(Debug)]
pub(crate) enum Event<'a> {
    /// An acquire or a record on one tracker.
    Plain {
        target: Target<'a>,
        operation: Operation,
        amount: u64,
        id: Option<Name>,
    },
    AcquireAll {
        parts: Parts,
        id: Option<Name>,
    },
    RecordAll {
        parts: Parts,
        id: Option<Name>,
    },
    Reserve {
        parts: Parts,
        id: Name,
        ttl_ms: u64,
    },
    Settle {
        parts: Parts,
        id: Name,
    },
}

impl<'a> Event<'a> {
    pub fn plain(target: Target<'a>, operation: Operation, amount: u64, id: Option<&str>) -> Result<Self, Error> {
        if let Target::Named(name) = target {
            check_tracker_name(name)?;
        }
        Ok(Self::Plain { target, operation, amount: check_amount(amount)?, id: id.map(event_id).transpose()? })
    }

    pub fn reserve(parts: Parts, id: Name, ttl: Duration) -> Result<Self, Error> {
        let (ttl_ms, most) = (ttl.as_millis(), LONGEST_TTL.as_millis());
        if !(1..=most).contains(&ttl_ms) {
            return Err(Error::invalid(format!("ttl_ms: {ttl_ms} is not a whole number from 1 to {most}")));
        }
        Ok(Self::Reserve { parts, id, ttl_ms: ttl_ms as u64 })
    }
}

pub(crate) fn event_id(text: &str) -> Result<Name, Error> {
    Name::new(text).map_err(|error| Error::invalid(format!("id: {error}")))
}

pub(crate) fn one_part(tracker: &str, amount: u64) -> Result<Parts, Error> {
    Ok(Parts::one(tracker_name(tracker)?, check_amount(amount)?))
}

pub(crate) fn parts(all: &[(&str, u64)]) -> Result<Parts, Error> {
    let part = |(index, &(tracker, amount)): (usize, &(&str, u64))| {
        let part = tracker_name(tracker).and_then(|tracker| Ok(Part { tracker, amount: check_amount(amount)? }));
        part.map_err(|error| Error::invalid(format!("all[{index}].{error}")))
    };
    Parts::new(all.iter().enumerate().map(part).collect::<Result<_, _>>()?).map_err(Error::invalid)
}

/// Checks the name of the tracker that an event is for.
fn check_tracker_name(text: &str) -> Result<(), Error> {
    Name::check(text).map_err(|error| Error::invalid(format!("tracker: {error}")))?;
    if text.ends_with('*') {
        return Err(Error::invalid(format!(
            "tracker: {} is a template, and an event must name a tracker",
            quoted(text)
        )));
    }
    Ok(())
}

pub(crate) fn tracker_name(text: &str) -> Result<Name, Error> {
    check_tracker_name(text).map(|()| Name::new(text).expect("checked"))
}

fn check_amount(amount: u64) -> Result<u64, Error> {
    let too_large = || Error::invalid(format!("amount: {amount} is not a whole number from 0 to {MAX_COUNT}"));
    if amount <= MAX_COUNT { Ok(amount) } else { Err(too_large()) }
}
