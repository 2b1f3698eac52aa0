//! A simulation as a table with bars, and as a chart.

use super::results::{Figures, Simulation};
use crate::output::{bar, table};

fn time(seconds: f64) -> String {
    let (size, unit) = [(86_400.0, "d"), (3600.0, "h"), (60.0, "min")]
        .into_iter()
        .find(|&(size, _)| seconds >= 2.0 * size)
        .unwrap_or((1.0, "s"));
    format!("{:.1} {unit}", seconds / size)
}

fn longest(simulation: &Simulation) -> f64 {
    simulation
        .results
        .iter()
        .filter_map(|row| Some(row.figures?.seconds))
        .fold(f64::MIN_POSITIVE, f64::max)
}

pub(super) fn text(simulation: &Simulation) -> String {
    let longest = longest(simulation);
    let mut rows = Vec::new();
    let mut notes = String::new();
    for row in &simulation.results {
        if let Some(figures) = &row.figures {
            rows.push([
                row.placement.to_string(),
                row.method.to_string(),
                format!("{:.2}", figures.cross_rack_per_byte),
                format!("{:.2}", figures.balance),
                format!("{:.1e}", figures.chance_of_loss),
                time(figures.seconds),
                bar(figures.seconds, longest, 24),
            ]);
        }
        if let Some(why) = &row.unsuited {
            notes += &format!("\nWith {} placement, {} {why}.", row.placement, row.method);
        }
    }

    let headings = [
        "PLACEMENT",
        "METHOD",
        ">CROSS-RACK",
        ">BALANCE",
        ">CHANCE OF LOSS",
        ">TIME",
        "",
    ];
    format!("{}\n\n{}{notes}", simulation.title, table(headings, rows))
}

/// Nothing that a user wrote goes into it, so nothing needs escaping.
pub(super) fn svg(simulation: &Simulation) -> String {
    let longest = longest(simulation);
    let mut shapes = String::new();
    let mut y = 40;
    for rows in simulation.results.chunk_by(|a, b| a.placement == b.placement) {
        let placement = rows[0].placement;
        y += 30;
        shapes += &format!(r#"<text x="20" y="{y}" font-weight="bold">{placement} placement</text>"#);

        for row in rows {
            let Some(figures) = &row.figures else { continue };
            y += 22;
            let top = y - 12;
            let width = 380.0 * figures.seconds / longest;
            let colour = if row.method == rows[0].method {
                "#2563c9"
            } else {
                "#9aa5b1"
            };
            shapes += &format!(r#"<text x="150" y="{y}" text-anchor="end">{}</text>"#, row.method);
            shapes += &format!(r#"<rect x="160" y="{top}" width="{width:.1}" height="16" fill="{colour}"/>"#);
            shapes += &format!(r#"<text x="{:.1}" y="{y}">{}</text>"#, 168.0 + width, label(figures));
            shapes += "\n";
        }
    }

    format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="920" height="{}" font-family="sans-serif" font-size="13" fill="#1f2933">
<rect width="100%" height="100%" fill="white"/><text x="20" y="34" font-size="17" font-weight="bold">{}</text>
{shapes}</svg>
"##,
        y + 24,
        simulation.title
    )
}

fn label(figures: &Figures) -> String {
    format!(
        "{}, {:.2} cross-rack, balance {:.2}, risk {:.1e}",
        time(figures.seconds),
        figures.cross_rack_per_byte,
        figures.balance,
        figures.chance_of_loss
    )
}
