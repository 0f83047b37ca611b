//! A line chart in two panels, the `paper` count beside the `wire` count, with the legend below them.

use super::canvas::{Canvas, FAINT_INK, Lettering, MARGIN, Pixel, RULE};
use super::{Axis, Style};

const WIDTH: f64 = 960.0;
const HEADINGS: [&str; 2] = ["paper count", "wire count"];
const PANEL_LEFTS: [f64; 2] = [84.0, 524.0];
const PANEL_WIDTH: f64 = 400.0;
const PANEL_TOP: f64 = 92.0;
const PANEL_BOTTOM: f64 = 372.0;
const LEGEND_TOP: f64 = 440.0;
const LEGEND_COLUMNS: usize = 4;
const LEGEND_COLUMN_WIDTH: f64 = 244.0;
const LEGEND_ROW_HEIGHT: f64 = 22.0;
const LINE_WIDTH: f64 = 1.6;

#[derive(Clone, Copy, Debug)]
pub struct Dot {
    pub x: f64,
    pub y: f64,
    /// How far its whisker reaches each way.
    pub spread: f64,
}

#[derive(Debug)]
pub struct Series {
    pub label: String,
    pub style: Style,
    /// A run was stopped.
    pub truncated: bool,
    /// The unbroken lines in each panel.
    pub panels: [Vec<Vec<Dot>>; 2],
}

#[derive(Debug)]
pub struct LineChart {
    pub title: String,
    pub subtitle: String,
    pub x: Axis,
    pub y: Axis,
    pub series: Vec<Series>,
}

impl LineChart {
    pub fn to_svg(&self) -> String {
        let height = LEGEND_TOP + self.series.len().div_ceil(LEGEND_COLUMNS) as f64 * LEGEND_ROW_HEIGHT;
        let mut canvas = Canvas::new(WIDTH, height, &self.title, &self.subtitle);
        canvas.text((MARGIN + 8.0, (PANEL_TOP + PANEL_BOTTOM) / 2.0), Lettering::Upright, self.y.title);
        for &(value, ref label) in &self.y.ticks {
            canvas.text((PANEL_LEFTS[0] - 8.0, self.pixel(0, 0.0, value).1 + 4.0), Lettering::Right, label);
        }
        for panel in 0..HEADINGS.len() {
            self.draw_frame(&mut canvas, panel);
            for series in &self.series {
                series.panels[panel].iter().for_each(|dots| self.draw_line(&mut canvas, panel, dots, series.style));
            }
        }
        self.draw_legend(&mut canvas);
        canvas.finish()
    }

    fn draw_frame(&self, canvas: &mut Canvas, panel: usize) {
        let (left, right) = (PANEL_LEFTS[panel], PANEL_LEFTS[panel] + PANEL_WIDTH);
        canvas.text((left, PANEL_TOP - 12.0), Lettering::Heading, HEADINGS[panel]);
        canvas.text(((left + right) / 2.0, PANEL_BOTTOM + 39.0), Lettering::Centre, self.x.title);
        for &(value, ref label) in &self.x.ticks {
            let (x, _) = self.pixel(panel, value, 0.0);
            canvas.line((x, PANEL_TOP), (x, PANEL_BOTTOM), RULE, 1.0);
            canvas.text((x, PANEL_BOTTOM + 20.0), Lettering::Centre, label);
        }
        for &(value, _) in &self.y.ticks {
            let (_, y) = self.pixel(panel, 0.0, value);
            canvas.line((left, y), (right, y), RULE, 1.0);
        }
        canvas.line((left, PANEL_TOP), (left, PANEL_BOTTOM), FAINT_INK, 1.0);
        canvas.line((left, PANEL_BOTTOM), (right, PANEL_BOTTOM), FAINT_INK, 1.0);
    }

    fn draw_line(&self, canvas: &mut Canvas, panel: usize, dots: &[Dot], style: Style) {
        let pixel = |dot: Dot| self.pixel(panel, dot.x, dot.y);
        for (&from, &to) in dots.iter().zip(dots.iter().skip(1)) {
            let (inner, outer) = if self.shows(from) { (from, to) } else { (to, from) };
            if self.shows(inner) {
                let end = pixel(self.cut(inner, outer));
                canvas.line(pixel(inner), end, style.colour, LINE_WIDTH);
                // A series that runs along the frame, as `straightforward` does, would otherwise pass for it.
                if outer.x > self.x.high {
                    canvas.marker(end, style);
                }
            }
        }
        for &dot in dots.iter().filter(|&&dot| self.shows(dot)) {
            if dot.spread > 0.0 {
                let [bottom, top] = [dot.y - dot.spread, dot.y + dot.spread].map(|y| pixel(Dot { y, ..dot }));
                canvas.line(bottom, top, style.colour, 1.0);
            }
            canvas.marker(pixel(dot), style);
        }
        for &dot in dots.iter().filter(|dot| dot.x <= self.x.high && dot.y > self.y.high) {
            let (x, y) = pixel(Dot { y: self.y.high, ..dot });
            canvas.marker((x, y + 5.0), style);
            [-4.0, 4.0]
                .into_iter()
                .for_each(|side| canvas.line((x + side, y - 2.0), (x, y - 7.0), style.colour, LINE_WIDTH));
        }
    }

    fn draw_legend(&self, canvas: &mut Canvas) {
        for (index, series) in self.series.iter().enumerate() {
            let x = MARGIN + (index % LEGEND_COLUMNS) as f64 * LEGEND_COLUMN_WIDTH;
            let y = LEGEND_TOP + (index / LEGEND_COLUMNS) as f64 * LEGEND_ROW_HEIGHT;
            canvas.line((x, y - 4.0), (x + 26.0, y - 4.0), series.style.colour, LINE_WIDTH);
            canvas.marker((x + 13.0, y - 4.0), series.style);
            let dots = || series.panels.iter().flatten().flatten();
            let remark = if dots().any(|dot| dot.y > self.y.high) {
                " (∧ off the scale)"
            } else if series.truncated || dots().any(|&dot| !self.shows(dot)) {
                " (truncated)"
            } else {
                ""
            };
            canvas.text((x + 32.0, y), Lettering::Left, &format!("{}{remark}", series.label));
        }
    }

    fn shows(&self, dot: Dot) -> bool {
        dot.x <= self.x.high && dot.y <= self.y.high
    }

    /// Where the way from `inner` to `outer` leaves the panel, or `outer` if it does not. This goes by the values and
    /// not the pixels, since a steady rate such as `straightforward`'s is no straight line on a logarithmic scale.
    fn cut(&self, inner: Dot, outer: Dot) -> Dot {
        let reach = |from: f64, to: f64, high: f64| if to > high { (high - from) / (to - from) } else { 1.0 };
        let part = reach(inner.x, outer.x, self.x.high).min(reach(inner.y, outer.y, self.y.high));
        let between = |from: f64, to: f64| from * (1.0 - part) + to * part;
        Dot { x: between(inner.x, outer.x), y: between(inner.y, outer.y), spread: 0.0 }
    }

    fn pixel(&self, panel: usize, x: f64, y: f64) -> Pixel {
        let height = PANEL_BOTTOM - PANEL_TOP;
        (PANEL_LEFTS[panel] + self.x.fraction(x) * PANEL_WIDTH, PANEL_BOTTOM - self.y.fraction(y) * height)
    }
}
