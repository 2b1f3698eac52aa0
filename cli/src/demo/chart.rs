use console::style;
use reweave_control::{LinkBytes, Report};
use reweave_types::Size;

use crate::output::bar;

const WIDTH: usize = 20;

/// Each rack's traffic in both repairs, on one scale.
pub(super) fn draw(ours: &Report, conventional: &Report) -> String {
    if ours.bytes == 0 {
        return "\nThe files are empty, so there was nothing to rebuild.".into();
    }
    let busiest = |report: &Report| {
        report
            .racks
            .values()
            .map(|link| link.up.max(link.down))
            .max()
            .unwrap_or(0) as f64
    };
    let most = busiest(ours).max(busiest(conventional));
    let line = |label: &str, left: String, right: String| format!("  {label:9} {left}   {}\n", right.trim_end());
    let cell = |bytes: u64| format!("{:>9} {:WIDTH$}", Size(bytes), bar(bytes as f64, most, WIDTH));
    let heading = |text: &str| style(format!("{text:0$}", WIDTH + 10)).bold();

    let mut text = "\n".to_owned()
        + &line(
            "Uplink",
            heading("Reweave, as counted").cyan().to_string(),
            style("Conventional, as planned").bold().to_string(),
        );
    for (rack, link) in &ours.racks {
        let LinkBytes { up, down } = conventional.racks.get(rack).copied().unwrap_or_default();
        for (label, left, right) in [
            (format!("{rack} up"), link.up, up),
            (format!("{:1$} down", "", rack.len()), link.down, down),
        ] {
            text += &line(&label, style(cell(left)).cyan().to_string(), cell(right));
        }
    }
    let per_byte = |report: &Report| report.cross_rack_bytes as f64 / report.bytes as f64;
    text + &format!(
        "\n  {} bytes crossed racks for each one rebuilt, against {:.1}.\n  The busiest link, which sets the time of a repair, carried {} less.",
        style(format!("{:.1}", per_byte(ours))).cyan().bold(),
        per_byte(conventional),
        style(format!(
            "{:.0}%",
            100.0 * (1.0 - busiest(ours) / busiest(conventional).max(1.0))
        ))
        .cyan()
        .bold(),
    )
}
