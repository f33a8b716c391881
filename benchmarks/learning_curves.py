"""Draw the training and validation top-1 of finished runs, epoch by epoch."""

import json
from pathlib import Path

import tyro
from matplotlib.figure import Figure


def main(runs: tuple[Path, ...], /, output: Path) -> None:
    figure = Figure((7, 4), layout="constrained")
    axes = figure.subplots()
    for number, run in enumerate(runs):
        metrics = json.loads((run / "metrics.json").read_text("utf-8"))
        epochs = [row["epoch"] for row in metrics["history"]]
        for score, split, line in (("val_top1", "validation", "-"), ("top1", "training", ":")):
            percentages = [100 * row[score] for row in metrics["history"]]
            axes.plot(epochs, percentages, f"C{number}{line}", label=f"{metrics['model']}, {split}")
    axes.set(xlabel="Epoch", ylabel="Top-1 (%)")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(output, dpi=100)


if __name__ == "__main__":
    tyro.cli(main, description=__doc__)
