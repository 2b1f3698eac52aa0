//! Figures as text, and times to rebuild as bars.

use std::fmt::Write;

pub(super) fn time(seconds: f64) -> String {
    let (size, unit) = [(86_400.0, "d"), (3600.0, "h"), (60.0, "min")]
        .into_iter()
        .find(|&(size, _)| seconds >= 2.0 * size)
        .unwrap_or((1.0, "s"));
    format!("{:.1} {unit}", seconds / size)
}

pub(super) fn two_places(figure: Option<f64>) -> String {
    figure.map(|figure| format!("{figure:.2}")).unwrap_or_default()
}

/// Nothing that a user wrote goes into it, so nothing needs escaping.
pub(super) struct Chart {
    pub(super) title: String,
    pub(super) bars: Vec<Bar>,
}

pub(super) struct Bar {
    /// Bars with the same one stand together under it.
    pub(super) heading: String,
    pub(super) name: String,
    pub(super) seconds: f64,
    pub(super) remark: String,
    pub(super) stands_out: bool,
}

impl Chart {
    pub(super) fn svg(&self) -> String {
        let longest = self
            .bars
            .iter()
            .map(|bar| bar.seconds)
            .fold(f64::MIN_POSITIVE, f64::max);
        let mut shapes = String::new();
        let mut y = 40;
        for bars in self.bars.chunk_by(|a, b| a.heading == b.heading) {
            y += 30;
            let _ = write!(
                shapes,
                r#"<text x="20" y="{y}" font-weight="bold">{}</text>"#,
                bars[0].heading
            );
            for bar in bars {
                y += 22;
                shapes += &bar.svg(y, 380.0 * bar.seconds / longest);
            }
        }

        format!(
            r##"<svg xmlns="http://www.w3.org/2000/svg" width="1080" height="{}" font-family="sans-serif" font-size="13" fill="#1f2933">
<rect width="100%" height="100%" fill="white"/><text x="20" y="34" font-size="17" font-weight="bold">{}</text>
{shapes}</svg>
"##,
            y + 24,
            self.title
        )
    }
}

impl Bar {
    fn svg(&self, y: usize, width: f64) -> String {
        let Self { name, remark, .. } = self;
        let top = y - 12;
        let colour = if self.stands_out { "#2563c9" } else { "#9aa5b1" };
        let name = format!(r#"<text x="150" y="{y}" text-anchor="end">{name}</text>"#);
        let bar = format!(r#"<rect x="160" y="{top}" width="{width:.1}" height="16" fill="{colour}"/>"#);
        let figures = format!(
            r#"<text x="{:.1}" y="{y}">{}, {remark}</text>"#,
            168.0 + width,
            time(self.seconds)
        );
        format!("{name}{bar}{figures}\n")
    }
}
