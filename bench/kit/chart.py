"""Prints a benchmark's figures, and draws them in `target/bench`."""

from collections.abc import Mapping
from html import escape

from rig.processes import PROGRAMS

FOLDER = PROGRAMS.parent / "bench"
LEFT, WIDTH, ROW = 300, 380, 26
COLOURS = ["#0b7285", "#e8590c", "#868e96"]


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
    _write(name, title, ROW * (len(bars) + 2), shapes)


def curves(name: str, title: str, claim: str, lines: Mapping[str, Mapping[str, float]]) -> None:
    """A line for each method over the same points, and under them what a paper claims."""
    points = list(next(iter(lines.values())))
    print(f"\n{title}\n  The paper: {claim}\n  {'':18}" + "".join(f"{point:>16}" for point in points))
    most = max(value for line in lines.values() for value in line.values())
    xs = [60 + at * WIDTH // max(len(points) - 1, 1) for at in range(len(points))]
    shapes = [f'<text x="{x}" y="270" text-anchor="middle">{escape(p)}</text>' for x, p in zip(xs, points, strict=True)]
    shapes += [f'<path d="M40 250h{WIDTH + 40}" stroke="#adb5bd"/>']
    for row, ((label, line), colour) in enumerate(zip(lines.items(), COLOURS, strict=False)):
        print(f"  {label:18}" + "".join(f"{value:#16.3g}" for value in line.values()), flush=True)
        spots = [(x, 250 - 190 * value / most, value) for x, value in zip(xs, line.values(), strict=True)]
        path = " ".join(f"{x},{y:.0f}" for x, y, _ in spots)
        shapes += [f'<polyline points="{path}" fill="none" stroke="{colour}" stroke-width="2"/>']
        shapes += [f'<text x="{x}" y="{y - 6:.0f}" fill="{colour}">{value:#.3g}</text>' for x, y, value in spots]
        shapes += [f'<text x="{WIDTH + 130}" y="{70 + 20 * row}" fill="{colour}">{escape(label)}</text>']
    shapes += [f'<text x="16" y="300">The paper: {escape(claim)}</text>']
    _write(name, title, 320, shapes)


def _write(name: str, title: str, height: int, shapes: list[str]) -> None:
    head = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{LEFT + WIDTH + 70}" height="{height}"',
        'font-family="sans-serif" font-size="13">',
        '<rect width="100%" height="100%" fill="white"/>',
        f'<text x="16" y="24" font-weight="bold">{escape(title)}</text>',
    ]
    FOLDER.mkdir(exist_ok=True)
    (FOLDER / f"{name}.svg").write_text("\n".join([*head, *shapes, "</svg>\n"]))
