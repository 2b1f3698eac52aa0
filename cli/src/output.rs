//! Results go to standard output, as text or as one JSON document. Progress and errors go to standard error.

use std::{
    io::{self, Write},
    process::ExitCode,
};

use anyhow::Result;
use console::{Alignment, measure_text_width, pad_str, style};
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

#[derive(Clone, Copy, Default, PartialEq, clap::ValueEnum)]
pub(crate) enum Output {
    #[default]
    Text,
    Json,
}

impl Output {
    pub(crate) fn print<T: Serialize>(self, result: &T, text: impl FnOnce(&T) -> String) -> Result<()> {
        let text = if self == Self::Json {
            serde_json::to_string(result)?
        } else {
            text(result)
        };
        Ok(writeln!(io::stdout(), "{}", text.trim_end())?)
    }

    /// Prints a line of narration, which JSON output keeps off standard output.
    pub(crate) fn say(self, line: impl std::fmt::Display) {
        let _ = if self == Self::Json {
            writeln!(io::stderr(), "{line}")
        } else {
            writeln!(io::stdout(), "{line}")
        };
    }
}

pub(crate) fn fail(error: &anyhow::Error) -> ExitCode {
    // A reader such as `head` has all that it wants.
    let io_error = error.downcast_ref::<io::Error>();
    let reader_has_gone = io_error.is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe);
    if !reader_has_gone {
        let _ = writeln!(io::stderr(), "{} {error:#}", style("error:").for_stderr().red().bold());
    }
    ExitCode::FAILURE
}

/// Lines up columns. A heading that starts with `>` is set to the right, with its column.
pub(crate) fn table<const N: usize>(headings: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    table_of(&Vec::from_iter(0..N), headings, rows)
}

/// The same without the columns in which no row has anything.
pub(crate) fn table_without_blanks<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let rows = Vec::from_iter(rows);
    let is_filled = |&column: &usize| rows.iter().any(|row| !row[column].is_empty());
    table_of(&Vec::from_iter((0..N).filter(is_filled)), headings, rows)
}

fn table_of<const N: usize>(
    columns: &[usize],
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let head = headings.map(|heading| style(heading.trim_start_matches('>')).dim().to_string());
    let rows: Vec<[String; N]> = std::iter::once(head).chain(rows).collect();
    let alignments = headings.map(|heading| {
        if heading.starts_with('>') {
            Alignment::Right
        } else {
            Alignment::Left
        }
    });

    let mut widths = [0; N];
    for row in &rows {
        for (width, cell) in widths.iter_mut().zip(row) {
            *width = measure_text_width(cell).max(*width);
        }
    }

    let mut text = String::new();
    for row in &rows {
        let pad = |column: usize| pad_str(&row[column], widths[column], alignments[column], None);
        let cells: Vec<_> = columns.iter().copied().map(pad).collect();
        text += cells.join("  ").trim_end();
        text += "\n";
    }
    text
}

/// `value` of `most`, drawn in eighths of a character, at most `width` wide.
pub(crate) fn bar(value: f64, most: f64, width: usize) -> String {
    let eighths = (value / most.max(f64::MIN_POSITIVE) * 8.0 * width as f64).round() as usize;
    "█".repeat(eighths / 8) + ["", "▏", "▎", "▍", "▌", "▋", "▊", "▉"][eighths % 8]
}

/// A bar of bytes, which shows only on a terminal and leaves nothing behind.
pub(crate) fn progress(what: &'static str, total: u64) -> ProgressBar {
    let template = "  {prefix:10} {bar:32.cyan/dim} {bytes} of {total_bytes}, {eta} left";
    let look = ProgressStyle::with_template(template)
        .unwrap_or_else(|_| ProgressStyle::default_bar())
        .progress_chars("━╸─");
    ProgressBar::new(total)
        .with_style(look)
        .with_prefix(what)
        .with_finish(indicatif::ProgressFinish::AndClear)
}

/// The same for work whose size is not known, with a message.
pub(crate) fn spinner(what: &'static str) -> ProgressBar {
    let look = ProgressStyle::with_template("  {prefix:10} {spinner} {wide_msg}");
    ProgressBar::new_spinner()
        .with_style(look.unwrap_or_else(|_| ProgressStyle::default_spinner()))
        .with_prefix(what)
        .with_finish(indicatif::ProgressFinish::AndClear)
}

/// Such as "1 chunk" or "2 chunks".
pub(crate) fn count(number: u64, thing: &str) -> String {
    format!("{number} {thing}{}", if number == 1 { "" } else { "s" })
}
