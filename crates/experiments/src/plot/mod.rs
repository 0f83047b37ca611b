//! Two kinds of chart, written straight to SVG.

mod axis;
mod bars;
mod canvas;
mod lines;
mod style;

pub(super) use axis::Axis;
pub(super) use bars::{Bar, BarChart};
pub(super) use lines::{Dot, LineChart, Series};
pub(super) use style::Style;
