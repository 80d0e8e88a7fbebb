//! Aligned columns.

use super::{BOLD, escaped};

/// The first row is the heading. Columns for which `is_text` holds align left, and others right.
pub fn table(rows: &[Vec<String>], is_text: impl Fn(usize) -> bool) -> String {
    let rows: Vec<Vec<_>> =
        rows.iter().map(|row| row.iter().map(|cell| escaped(cell)).collect()).collect();
    let width =
        |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<_> = (0..rows.first().map_or(0, Vec::len)).map(width).collect();
    let mut text = String::new();
    for (position, row) in rows.iter().enumerate() {
        let pad = |(column, (cell, &width))| match is_text(column) {
            true => format!("{cell:<width$}"),
            false => format!("{cell:>width$}"),
        };
        let line = row.iter().zip(&widths).enumerate().map(pad).collect::<Vec<_>>().join("  ");
        let style = if position == 0 { BOLD } else { anstyle::Style::new() };
        text += &format!("{style}{}{style:#}\n", line.trim_end());
    }
    text
}
