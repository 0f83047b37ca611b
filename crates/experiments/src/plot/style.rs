//! How series are told apart: by colour and by marker, so that either is enough.

/// The colours are Okabe and Ito's, which people with any common colour blindness can tell apart, and a brown.
/// The order follows the strategies, so that a static algorithm is the lighter partner of its dynamic one.
const STYLES: [Style; 8] = [
    Style { colour: "#7b3f00", marker: "M-4.5 0H4.5M0 -4.5V4.5" },
    Style { colour: "#cc79a7", marker: "M-3.5 -3.5L3.5 3.5M-3.5 3.5L3.5 -3.5" },
    // Large, so that it shows from under the strategies that fall back on `cmy`.
    Style { colour: "#000000", marker: "M-3.4 -3.4H3.4V3.4H-3.4Z" },
    Style { colour: "#56b4e9", marker: "M0 -3.6L3.4 2.6H-3.4Z" },
    Style { colour: "#0072b2", marker: "M0 3.6L3.4 -2.6H-3.4Z" },
    Style { colour: "#e69f00", marker: "M0 -3.8L3.2 0L0 3.8L-3.2 0Z" },
    Style { colour: "#d55e00", marker: "M0 -4L1 -1L4 0L1 1L0 4L-1 1L-4 0L-1 -1Z" },
    Style { colour: "#009e73", marker: "M-3.2 0A3.2 3.2 0 0 0 3.2 0A3.2 3.2 0 0 0 -3.2 0Z" },
];

#[derive(Clone, Copy, Debug)]
pub struct Style {
    pub(super) colour: &'static str,
    /// An SVG path around the origin.
    pub(super) marker: &'static str,
}

impl Style {
    /// Past the eighth, the colours come round again with other markers.
    pub fn nth(index: usize) -> Self {
        let (turn, place) = (index / STYLES.len(), index % STYLES.len());
        Self { colour: STYLES[place].colour, marker: STYLES[(place + turn) % STYLES.len()].marker }
    }
}
