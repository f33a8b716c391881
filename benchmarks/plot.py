"""Draw the speed table of docs/performance.md."""

import re
from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).resolve().parents[1] / "docs"
ROW = re.compile(r"(?m)^\| (.+?) \| (.+?) \| .+? \| ([\d.]+) \| ([\d.]+)–([\d.]+) \|.+\| (.+) \|$")


def main() -> None:
    rows = ROW.findall((DOCS / "performance.md").read_text(encoding="utf-8"))[::-1]
    figure = Figure((10, 0.26 * len(rows) + 1), layout="constrained")
    axes = figure.subplots()
    for place, (_, _, median, low, high, _) in enumerate(rows):
        axes.plot([float(low), float(high)], [place, place], color="C0")
        axes.plot(float(median), place, "o", color="C0")
    labels = [f"{work}, against {other} ({cpu})".replace("`", "") for work, other, *_, cpu in rows]
    axes.set_yticks(range(len(rows)), labels, fontsize=8)
    axes.axvline(1, color="0.3")
    axes.grid(alpha=0.3)
    axes.set_xlabel("Speed-up: median and quartiles")
    figure.savefig(DOCS / "images" / "performance.png", dpi=100)


if __name__ == "__main__":
    main()
