//! Rows of text, as CSV or as HTML.

use super::text::{csv_field, markup};

#[derive(Debug)]
pub(super) struct Table {
    pub file: &'static str,
    /// The names of the columns, with commas between them.
    pub header: &'static str,
    pub rows: Vec<Vec<String>>,
}

impl Table {
    pub fn to_csv(&self) -> String {
        let line = |row: &Vec<String>| row.iter().map(|cell| csv_field(cell)).collect::<Vec<_>>().join(",") + "\n";
        format!("{}\n{}", self.header, self.rows.iter().map(line).collect::<String>())
    }

    pub fn to_html(&self) -> String {
        let header: String =
            self.header.split(',').map(|name| format!("<th>{}</th>", name.replace('_', " "))).collect();
        let line = |row: &Vec<String>| {
            format!("<tr>{}</tr>\n", row.iter().map(|cell| format!("<td>{}</td>", markup(cell))).collect::<String>())
        };
        let body: String = self.rows.iter().map(line).collect();
        format!("<div class=\"table\"><table><thead><tr>{header}</tr></thead><tbody>\n{body}</tbody></table></div>")
    }
}
