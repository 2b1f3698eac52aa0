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
    if error
        .downcast_ref::<io::Error>()
        .is_none_or(|error| error.kind() != io::ErrorKind::BrokenPipe)
    {
        let _ = writeln!(io::stderr(), "{} {error:#}", style("error:").for_stderr().red().bold());
    }
    ExitCode::FAILURE
}

/// Lines up columns. A heading that starts with `>` is set to the right, with its column.
pub(crate) fn table<const N: usize>(headings: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let head = headings.map(|heading| style(heading.trim_start_matches('>')).dim().to_string());
    let rows: Vec<[String; N]> = std::iter::once(head).chain(rows).collect();
    let widths: [usize; N] =
        std::array::from_fn(|at| rows.iter().map(|row| measure_text_width(&row[at])).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let side = |at: usize| {
            if headings[at].starts_with('>') {
                Alignment::Right
            } else {
                Alignment::Left
            }
        };
        let cells: Vec<_> = (0..N).map(|at| pad_str(&row[at], widths[at], side(at), None)).collect();
        cells.join("  ").trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

/// `value` of `most`, drawn in eighths of a character, at most `width` wide.
pub(crate) fn bar(value: f64, most: f64, width: usize) -> String {
    let eighths = (value / most.max(f64::MIN_POSITIVE) * 8.0 * width as f64).round() as usize;
    "█".repeat(eighths / 8) + ["", "▏", "▎", "▍", "▌", "▋", "▊", "▉"][eighths % 8]
}

/// A bar of bytes, which shows only on a terminal and leaves nothing behind.
pub(crate) fn progress(what: &'static str, total: u64) -> ProgressBar {
    let look = ProgressStyle::with_template("  {prefix:10} {bar:32.cyan/dim} {bytes} of {total_bytes}, {eta} left");
    let look = look
        .unwrap_or_else(|_| ProgressStyle::default_bar())
        .progress_chars("━╸─");
    ProgressBar::new(total)
        .with_style(look)
        .with_prefix(what)
        .with_finish(indicatif::ProgressFinish::AndClear)
}

pub(crate) fn count(number: u64, thing: &str) -> String {
    format!("{number} {thing}{}", if number == 1 { "" } else { "s" })
}
