//! A simulation as a table with bars, and as a chart.

use super::simulate::{Row, Simulation};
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
    let row = |Row {
                   placement,
                   method,
                   figures,
                   ..
               }: &Row| {
        let figures = figures.as_ref()?;
        let [traffic, balance] = [figures.cross_rack_per_byte, figures.balance].map(|figure| format!("{figure:.2}"));
        let (risk, drawn) = (
            format!("{:.1e}", figures.chance_of_loss),
            bar(figures.seconds, longest(simulation), 24),
        );
        Some([
            placement.to_string(),
            method.to_string(),
            traffic,
            balance,
            risk,
            time(figures.seconds),
            drawn,
        ])
    };
    let notes = simulation.results.iter().filter_map(|row| {
        Some(format!(
            "\nWith {} placement, {} {}.",
            row.placement,
            row.method,
            row.unsuited.as_ref()?
        ))
    });
    let headings = [
        "PLACEMENT",
        "METHOD",
        ">CROSS-RACK",
        ">BALANCE",
        ">CHANCE OF LOSS",
        ">TIME",
        "",
    ];
    format!(
        "{}\n\n{}{}",
        simulation.title,
        table(headings, simulation.results.iter().filter_map(row)),
        notes.collect::<String>()
    )
}

/// Nothing that a user wrote goes into it, so nothing needs escaping.
pub(super) fn svg(simulation: &Simulation) -> String {
    let (mut shapes, mut y) = (String::new(), 40);
    for rows in simulation.results.chunk_by(|a, b| a.placement == b.placement) {
        y += 30;
        shapes += &format!(
            r#"<text x="20" y="{y}" font-weight="bold">{} placement</text>"#,
            rows[0].placement
        );
        for (method, figures) in rows.iter().filter_map(|row| Some((row.method, row.figures?))) {
            y += 22;
            let (width, colour) = (
                380.0 * figures.seconds / longest(simulation),
                if method == rows[0].method { "#2563c9" } else { "#9aa5b1" },
            );
            let label = format!(
                "{}, {:.2} cross-rack, balance {:.2}, risk {:.1e}",
                time(figures.seconds),
                figures.cross_rack_per_byte,
                figures.balance,
                figures.chance_of_loss
            );
            shapes += &format!(
                r#"<text x="150" y="{y}" text-anchor="end">{method}</text><rect x="160" y="{}" width="{width:.1}" height="16" fill="{colour}"/>"#,
                y - 12
            );
            shapes += &format!("<text x=\"{:.1}\" y=\"{y}\">{label}</text>\n", 168.0 + width);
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
