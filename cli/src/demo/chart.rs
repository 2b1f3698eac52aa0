//! The chart of the demo's repair beside a conventional one.

use console::style;
use reweave_control::Report;
use reweave_types::Size;

use crate::output::bar;

const WIDTH: usize = 20;

/// Each rack's traffic in both repairs, on one scale.
pub(super) fn draw(ours: &Report, conventional: &Report) -> String {
    if ours.bytes == 0 {
        return "\nThe files are empty, so there was nothing to rebuild.".into();
    }
    format!("\n{}\n{}", uplinks(ours, conventional), conclusion(ours, conventional))
}

fn uplinks(ours: &Report, conventional: &Report) -> String {
    let most = busiest_link(ours).max(busiest_link(conventional));
    let cell = |bytes: u64| format!("{:>9} {:WIDTH$}", Size(bytes), bar(bytes as f64, most, WIDTH));
    let our_cell = |bytes: u64| style(cell(bytes)).cyan().to_string();

    let our_heading = format!("{:1$}", "Reweave, as counted", WIDTH + 10);
    let our_heading = style(our_heading).bold().cyan().to_string();
    let their_heading = style("Conventional, as planned").bold().to_string();
    let mut text = line("Uplink", &our_heading, &their_heading);

    for (rack, link) in &ours.racks {
        let theirs = conventional.racks.get(rack).copied().unwrap_or_default();
        let indent = " ".repeat(rack.len());
        text += &line(&format!("{rack} up"), &our_cell(link.up), &cell(theirs.up));
        text += &line(&format!("{indent} down"), &our_cell(link.down), &cell(theirs.down));
    }
    text
}

fn line(label: &str, left: &str, right: &str) -> String {
    format!("  {label:9} {left}   {}\n", right.trim_end())
}

fn conclusion(ours: &Report, conventional: &Report) -> String {
    let per_byte = |report: &Report| report.cross_rack_bytes as f64 / report.bytes as f64;
    let highlight = |text: String| style(text).cyan().bold();
    let percent_saved = 100.0 * (1.0 - busiest_link(ours) / busiest_link(conventional).max(1.0));
    format!(
        "  {} bytes crossed racks for each one rebuilt, against {:.1}.\n  \
         The busiest link, which sets the time of a repair, carried {} less.",
        highlight(format!("{:.1}", per_byte(ours))),
        per_byte(conventional),
        highlight(format!("{percent_saved:.0}%")),
    )
}

fn busiest_link(report: &Report) -> f64 {
    let loads = report.racks.values().map(|link| link.up.max(link.down));
    loads.max().unwrap_or(0) as f64
}
