//! The few SVG elements that the charts need. All text is escaped here.

use super::Style;
use crate::text::{markup, shortened};

pub(super) const INK: &str = "#1f2328";
pub(super) const FAINT_INK: &str = "#59636e";
pub(super) const RULE: &str = "#e1e4e8";
pub(super) const MARGIN: f64 = 20.0;

/// Pixels from the left and from the top.
pub(super) type Pixel = (f64, f64);

#[derive(Clone, Copy)]
pub(super) enum Lettering {
    Title,
    Subtitle,
    Heading,
    Left,
    Centre,
    Right,
    /// Centred, and read from the bottom up.
    Upright,
}

pub(super) struct Canvas(String);

impl Canvas {
    /// An opaque card, which reads the same on a light page as on a dark one.
    pub fn new(width: f64, height: f64, title: &str, subtitle: &str) -> Self {
        let mut canvas = Self(format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" role=\"img\" width=\"{width}\" height=\"{height}\" \
            viewBox=\"0 0 {width} {height}\" font-family=\"Helvetica, Arial, sans-serif\" font-size=\"13\" \
            fill=\"{INK}\">\n<title>{}: {}</title>\n\
            <rect width=\"{width}\" height=\"{height}\" rx=\"8\" fill=\"#ffffff\" stroke=\"{RULE}\"/>\n",
            markup(title),
            markup(subtitle),
        ));
        canvas.text((MARGIN, 30.0), Lettering::Title, &shortened(title, 48));
        canvas.text((MARGIN, 50.0), Lettering::Subtitle, &shortened(subtitle, 120));
        canvas
    }

    pub fn text(&mut self, (x, y): Pixel, lettering: Lettering, text: &str) {
        let attributes = match lettering {
            Lettering::Title => r#" font-size="17" font-weight="bold""#,
            Lettering::Subtitle => &format!(r#" fill="{FAINT_INK}""#),
            Lettering::Heading => r#" font-weight="bold""#,
            Lettering::Left => "",
            Lettering::Centre => r#" text-anchor="middle""#,
            Lettering::Right => r#" text-anchor="end""#,
            Lettering::Upright => &format!(r#" text-anchor="middle" transform="rotate(-90 {x:.1} {y:.1})""#),
        };
        self.element(format!(r#"<text x="{x:.1}" y="{y:.1}"{attributes}>{}</text>"#, markup(text)));
    }

    pub fn line(&mut self, (x1, y1): Pixel, (x2, y2): Pixel, colour: &str, width: f64) {
        self.element(format!(
            r#"<path d="M{x1:.1} {y1:.1}L{x2:.1} {y2:.1}" stroke="{colour}" stroke-width="{width}"/>"#
        ));
    }

    pub fn rectangle(&mut self, (x, y): Pixel, (width, height): Pixel, colour: &str, opacity: f64) {
        let size = format!(r#"width="{width:.1}" height="{height:.1}""#);
        self.element(format!(r#"<rect x="{x:.1}" y="{y:.1}" {size} fill="{colour}" fill-opacity="{opacity}"/>"#));
    }

    pub fn marker(&mut self, (x, y): Pixel, Style { colour, marker }: Style) {
        let paint = format!(r#"fill="{colour}" stroke="{colour}" stroke-width="1.4""#);
        self.element(format!(r#"<path transform="translate({x:.1} {y:.1})" d="{marker}" {paint}/>"#));
    }

    pub fn finish(self) -> String {
        self.0 + "</svg>\n"
    }

    fn element(&mut self, element: String) {
        self.0 += &element;
        self.0.push('\n');
    }
}
