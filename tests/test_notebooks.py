from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pytest
from jupyter_client import AsyncKernelManager

from support import CIFAR10_TEST, ROOT, hub_weights, needs_shared

NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))

# What each notebook must have found. It is run in the notebook's kernel, after the last cell.
RESULTS = {
    "1_quick_start": """
assert history["val_accuracy"][-1] > 0.8
assert loaded.evaluate(val, verbose=0)[1] > 0.8
assert sb.profile(model).parameters < 0.65 * sb.profile(baseline).parameters
assert exported.bytes < 1.05 * 4 * sb.profile(model).parameters
""",
    "2_your_own_network": """
assert strategy.num_replicas_in_sync == 2 and history["val_accuracy"][-1] > 0.3
assert sb.profile(model).parameters < 0.5 * sb.profile(my_network()).parameters
for cosines in sb.cosine_similarities(model).values():
    assert (cosines["basis"] - np.eye(len(cosines["basis"]))).max() < 0.3
assert top1[1] > top1[0] - 0.08
""",
    "3_rank_search": """
assert found["trials"] == 5 and sb.profile(winner).parameters <= 10_000
assert top1[found["model"]] > top1["the model"] - 0.05 > 0.9
assert tuner.oracle.get_best_trials()[0].metrics.get_last_value("parameters") <= 10_000
""",
    "4_why_orthogonality": """
alike = {(row["basis_norm"], row["penalty"]): row["basis_similarity"] for row in rows}
assert alike[True, True] < alike[True, False] and alike[False, True] < alike[False, False]
bases = sb.cosine_similarities(trained).values()
assert max((each["basis"] - np.eye(len(each["basis"]))).mean() for each in bases) < 0.04
""",
    "5_share_a_trained_network": """
assert sb.profile(distilled).total_parameters <= 0.3 * sb.profile(model).total_parameters
assert top1[1.0] > 0.88 and top1[0.7] > top1[1.0] - 0.03 and top1[0.7] > top1[0.3]
assert distilled_top1 > top1[0.3]
""",
    "6_detect_objects": """
from keras_sharedbasis.models.detectors.boxes import iou
hits = 0
for page, (boxes, labels) in enumerate(zip(held_out[1]["boxes"], held_out[1]["labels"])):
    sure = found["scores"][page] > 0.5
    overlaps = np.asarray(iou(boxes, found["boxes"][page][sure])) > 0.5
    hits += (overlaps & (labels[:, None] == found["labels"][page][sure])).any(1).sum()
assert hits >= 7, hits
""",
}


def outputs_of(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]


def has_plot(notebook):
    return any("image/png" in output.get("data", {}) for output in outputs_of(notebook))


def horses_and_ships():
    with np.load(CIFAR10_TEST) as data:
        chosen = np.flatnonzero(np.isin(data["labels"], (7, 8)))[:300]
        np.savez("photos.npz", images=data["images"][chosen], labels=data["labels"][chosen] - 7)
    return Path("photos.npz").resolve()


def case(path):
    reads_cifar = any(name in path.read_text("utf-8") for name in ("CIFAR10_TEST", "PHOTOS"))
    return pytest.param(path, id=path.stem, marks=[needs_shared] if reads_cifar else [])


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_the_notebook_asks_a_question_and_is_stored_with_the_outputs_of_one_run(path):
    notebook = nbformat.read(path, as_version=4)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert notebook.cells[0].source.splitlines()[0].endswith("?")
    assert counts == list(range(1, len(counts) + 1)) and has_plot(notebook)
    assert all(output.output_type != "error" for output in outputs_of(notebook))


@pytest.mark.slow
@pytest.mark.parametrize("path", [case(path) for path in NOTEBOOKS])
def test_the_notebook_reaches_its_result_and_draws(path, monkeypatch):
    monkeypatch.setenv("CIFAR10_TEST", str(CIFAR10_TEST))
    if "PHOTOS" in path.read_text("utf-8"):
        hub_weights("timm/resnet18.a1_in1k")
        monkeypatch.setenv("PHOTOS", str(horses_and_ships()))
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(RESULTS[path.stem]))
    kernel = AsyncKernelManager(transport="ipc")
    nbclient.NotebookClient(notebook, kernel, timeout=900).execute(cleanup_kc=True)
    assert has_plot(notebook)
