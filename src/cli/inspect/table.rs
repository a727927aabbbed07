//! Aligned tables whose rows end in a bar.

use std::fmt;

const BAR_WIDTH: u128 = 20;
const EIGHTHS: [&str; 8] = ["", "▏", "▎", "▍", "▌", "▋", "▊", "▉"];

/// Cells are ASCII, so that their length is their width.
pub struct Table<const COLUMNS: usize> {
    pub title: String,
    pub headings: [&'static str; COLUMNS],
    /// This many columns hold text and are set to the left. The others hold figures.
    pub text_columns: usize,
    /// Each with the quantity that its bar shows.
    pub rows: Vec<([String; COLUMNS], u64)>,
}

impl<const COLUMNS: usize> fmt::Display for Table<COLUMNS> {
    /// A table with no rows is left out.
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Some(greatest) = self.rows.iter().map(|row| row.1.max(1)).max() else { return Ok(()) };
        let headings = (self.headings.map(String::from), 0);
        let rows = || std::iter::once(&headings).chain(&self.rows);
        let widths: [usize; COLUMNS] =
            std::array::from_fn(|column| rows().map(|row| row.0[column].len()).max().unwrap_or(0));
        write!(out, "\n\n{}", self.title)?;
        for (cells, quantity) in rows() {
            writeln!(out)?;
            for (column, (cell, width)) in cells.iter().zip(widths).enumerate() {
                if column < self.text_columns {
                    write!(out, "  {cell:<width$}")?;
                } else {
                    write!(out, "  {cell:>width$}")?;
                }
            }
            let eighths =
                (u128::from(*quantity) * BAR_WIDTH * 8).div_ceil(greatest.into()) as usize;
            if eighths > 0 {
                write!(out, "  {}{}", "█".repeat(eighths / 8), EIGHTHS[eighths % 8])?;
            }
        }
        Ok(())
    }
}
