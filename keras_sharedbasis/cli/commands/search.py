"""`sharedbasis search`."""

from typing import Any

from keras_sharedbasis.cli.printing import print_metrics, print_table
from keras_sharedbasis.config.search_settings import SearchSettings
from keras_sharedbasis.config.weight_sources import check_weights_exist
from keras_sharedbasis.utils.onednn import request_onednn
from keras_sharedbasis.utils.startup import require_tensorflow

_ONLY_IN_THE_TABLE = ("val_top1_low", "val_top1_high", "on_front", "ties_with_best")


def run(settings: SearchSettings) -> None:
    check_weights_exist(settings.weights)
    request_onednn()
    require_tensorflow("search")
    from keras_sharedbasis.tuning.run import search

    metrics = search(settings)
    if "candidates" in metrics:  # a worker has none, nor a search that an earlier release finished
        _print_candidates(metrics)
    print_metrics({key: value for key, value in metrics.items() if key not in _ONLY_IN_THE_TABLE})


def _print_candidates(metrics: dict[str, Any]) -> None:
    results = sorted(metrics["candidates"], key=lambda result: result["parameters"])
    rows = []
    for result in filter(None, (*results, metrics["baseline"])):
        marks = {
            "winner": result["trial"] == metrics["trial"],
            "tie": result["ties_with_best"] and sum(r["ties_with_best"] for r in results) > 1,
            "front": result["on_front"],
        }
        rows.append(
            (
                result["model"],
                result["trial"],
                f"{result['parameters']:,}",
                f"{result['macs']:,}",
                f"{result['val_top1']:.2%}",
                f"{result['val_top1_low']:.1%} to {result['val_top1_high']:.1%}",
                ", ".join(mark for mark, holds in marks.items() if holds),
            )
        )
    print_table(("model", "trial", "parameters", "MACs", "top-1", "95% interval", ""), rows)
    if (ties := sum(result["ties_with_best"] for result in results)) > 1:
        print(f"The validation images cannot tell {ties} candidates apart. The smallest wins.")
