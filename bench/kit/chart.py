"""Prints a benchmark's figures, and draws them in `target/bench`."""

from collections.abc import Mapping
from html import escape

from rig.processes import PROGRAMS

FOLDER = PROGRAMS.parent / "bench"
LEFT, WIDTH, ROW = 300, 380, 26


def chart(name: str, title: str, bars: Mapping[str, float]) -> None:
    """Bars whose label starts with Reweave are in colour."""
    print(f"\n{title}")
    shapes = []
    for row, (label, value) in enumerate(bars.items(), start=2):
        share, y = value / max(bars.values()), row * ROW
        figure = f"{value:,.0f}" if value >= 100 else f"{value:#.3g}"
        print(f"  {label:46} {figure:>7} {'█' * round(30 * share)}", flush=True)
        colour = "#0b7285" if label.startswith("Reweave") else "#adb5bd"
        shapes += [
            f'<text x="{LEFT - 8}" y="{y}" text-anchor="end">{escape(label)}</text>',
            f'<rect x="{LEFT}" y="{y - 14}" width="{share * WIDTH:.0f}" height="18" fill="{colour}"/>',
            f'<text x="{LEFT + share * WIDTH + 6:.0f}" y="{y}">{figure}</text>',
        ]
    head = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{LEFT + WIDTH + 70}" height="{ROW * (len(bars) + 2)}"',
        'font-family="sans-serif" font-size="13">',
        '<rect width="100%" height="100%" fill="white"/>',
        f'<text x="16" y="24" font-weight="bold">{escape(title)}</text>',
    ]
    FOLDER.mkdir(exist_ok=True)
    (FOLDER / f"{name}.svg").write_text("\n".join([*head, *shapes, "</svg>\n"]))
