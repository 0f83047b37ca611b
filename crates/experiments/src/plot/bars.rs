//! A bar chart of ratios: a solid bar for the `paper` count, which a pale one carries on to the `wire` count.

use super::Style;
use super::canvas::{Canvas, FAINT_INK, Lettering, MARGIN};

const WIDTH: f64 = 840.0;
const BARS_LEFT: f64 = 136.0;
const BARS_TOP: f64 = 94.0;
const ROW_HEIGHT: f64 = 30.0;
const BAR_HEIGHT: f64 = 20.0;
/// Each panel has its figures in a column to the right of its bars.
const FIGURES_WIDTH: f64 = 112.0;
const PALE: f64 = 0.3;

#[derive(Debug)]
pub struct Bar {
    pub label: String,
    pub style: Style,
    pub paper: f64,
    pub wire: f64,
}

#[derive(Debug)]
pub struct BarChart {
    pub title: String,
    pub subtitle: String,
    /// At least one heading with its bars. Every panel has the same labels in the same order.
    pub panels: Vec<(String, Vec<Bar>)>,
}

impl BarChart {
    pub fn to_svg(&self) -> String {
        let labelled = &self.panels[0].1;
        let top_of = |row: usize| BARS_TOP + row as f64 * ROW_HEIGHT;
        let bottom = top_of(labelled.len());
        let mut canvas = Canvas::new(WIDTH, bottom + 56.0, &self.title, &self.subtitle);
        for (row, bar) in labelled.iter().enumerate() {
            canvas.text((BARS_LEFT - 10.0, top_of(row) + 15.0), Lettering::Right, &bar.label);
        }

        let panel_width = (WIDTH - BARS_LEFT) / self.panels.len() as f64;
        let longest = self.panels.iter().flat_map(|(_, bars)| bars).map(|bar| bar.wire).fold(1.0, f64::max);
        let unit = (panel_width - FIGURES_WIDTH) / longest;
        for (index, (heading, bars)) in self.panels.iter().enumerate() {
            let left = BARS_LEFT + index as f64 * panel_width;
            canvas.text((left, BARS_TOP - 12.0), Lettering::Heading, heading);
            canvas.line((left + unit, BARS_TOP - 4.0), (left + unit, bottom - 4.0), FAINT_INK, 1.0);
            canvas.text((left + unit, bottom + 10.0), Lettering::Centre, "1");
            for (row, bar) in bars.iter().enumerate() {
                canvas.rectangle((left, top_of(row)), (bar.wire * unit, BAR_HEIGHT), bar.style.colour, PALE);
                canvas.rectangle((left, top_of(row)), (bar.paper * unit, BAR_HEIGHT), bar.style.colour, 1.0);
                let figures = format!("{:.2} / {:.2}", bar.paper, bar.wire);
                canvas.text((left + longest * unit + 8.0, top_of(row) + 15.0), Lettering::Left, &figures);
            }
        }

        let keys = [(MARGIN, 1.0, "paper: the messages that the paper counts"), (380.0, PALE, "wire: every message")];
        for (x, opacity, meaning) in keys {
            canvas.rectangle((x, bottom + 26.0), (22.0, 12.0), FAINT_INK, opacity);
            canvas.text((x + 28.0, bottom + 37.0), Lettering::Left, meaning);
        }
        canvas.finish()
    }
}
