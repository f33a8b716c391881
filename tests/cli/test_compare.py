import json
from pathlib import Path

import keras
import numpy as np
import pytest
from PIL import Image
from scipy import stats

import keras_sharedbasis as sb
from keras_sharedbasis.config.run_folder import RunFolder
from keras_sharedbasis.graph.signature_edits import with_metadata
from keras_sharedbasis.inference.paired import paired_difference


def reader(order, names=("r", "g", "b"), name="reader"):
    """Its logits are the mean colours in that order, so it is right where the two orders agree."""
    images = keras.Input((8, 8, 3))
    x = keras.layers.GlobalAveragePooling2D()(keras.layers.Rescaling(1 / 255)(images))
    head = keras.layers.Dense(len(order), use_bias=False)
    model = keras.Model(images, head(x), name=name)
    head.set_weights([np.eye(3)[:, order]])
    return with_metadata(model, class_names=names)


def write_run(name, model, finished=True, **settings):
    folder = RunFolder(Path(name))
    folder.path.mkdir()
    config = sb.TrainSettings(output=name, **settings).as_json()
    folder.start({**config, "data_fingerprint": name})  # a seed changes the validation split
    model.save(folder.model)
    if finished:
        folder.metrics.write_text("{}")


def test_seeds_are_averaged_and_other_runs_and_files_get_rows(cli, stripes):
    right, third = reader((0, 1, 2)), reader((0, 2, 1))
    write_run("a0", right)
    write_run("a1", third, seed=1, replicas=2)
    write_run("$\\b$", third, ortho_weight=0, data=stripes)
    write_run("unfinished", right, finished=False, seed=2)
    reader((2, 0, 1), ("b", "r", "g")).save("reordered.keras")
    names = ("a0", "$\\b$", "a1", "unfinished", "reordered.keras")
    result = cli("compare", *names, "--data", stripes, "--json")
    rows = result.json()["rows"]
    assert [len(row["runs"]) for row in rows] == [2, 1, 1, 1]
    assert [row["top1"] for row in rows] == pytest.approx([2 / 3, 1 / 3, 1, 1])
    assert rows[0]["top1_std"] == pytest.approx(np.std([1, 1 / 3], ddof=1))
    differences = [row["difference"]["top1"] for row in rows[1:]]
    assert differences == pytest.approx([-1 / 3, 1 / 3, 1 / 3])
    assert (rows[3]["parameters"], rows[3]["macs"]) == (9, 9)
    assert rows[3]["bytes"] == Path("reordered.keras").stat().st_size
    assert result.err.count("was trained on these") == result.err.count("is not finished") == 1
    assert Image.open("comparison.png").width > 500


def test_an_exported_file_is_compared_with_its_model(cli, stripes):
    reader((0, 2, 1)).save("third.keras")
    sb.export(reader((0, 1, 2)), "right.tflite")
    result = cli("compare", "third.keras", "right.tflite", "--data", stripes, "--output", "a.svg")
    row = result.out.splitlines()[-1]
    assert "right.tflite" in row and "100.00%" in row and "+66.67" in row, result.err
    assert "split: all" in result.out and Path("a.svg").exists()


def test_the_papers_accuracy_is_shown_only_for_a_head_of_its_data(cli, stripes):
    names = ("r", "g", "b", *"3456789")
    reader((0, 1, 2, *[0] * 7), names, "cifar_resnet32").save("ten.keras")
    reader((0, 1, 2), name="cifar_resnet32").save("three.keras")
    rows = json.loads(cli("compare", "ten.keras", "three.keras", "--data", stripes, "--json").out)
    assert [row["paper"] for row in rows["rows"]] == [{"top1": 0.9249, "data": "CIFAR-10"}, None]


def test_bad_input_is_refused(cli, stripes):
    write_run("run", reader((0, 1, 2), ("x", "y", "z")))
    data = ("--data", stripes)
    cli("compare", *data).assert_refused("Give the runs")
    cli("compare", "run", "run/model.keras", *data).assert_refused("twice")
    cli("compare", "run", "absent", *data).assert_refused("absent")
    cli("compare", "run", *data, "--output", "plot.txt").assert_refused(".png")
    cli("compare", "run", *data).assert_refused("run: ", "x, y, z")


def test_two_models_get_mcnemars_exact_test():
    # Of the images on which they disagree, the first is right on nine and wrong on one.
    hits, reference = [[1] * 9 + [0] + [1] * 30], [[0] * 9 + [1] + [1] * 30]
    found = paired_difference(np.array(hits), np.array(reference))
    assert (found.test, found.top1) == ("mcnemar", pytest.approx(0.2))
    assert found.p_value == pytest.approx(2 * (1 + 10) / 2**10)
    assert paired_difference(np.array(hits), np.array(hits)).p_value == 1


def test_seeds_get_a_paired_t_test_on_each_images_mean():
    hits = np.random.default_rng(0).random((5, 200)) < 0.8
    found = paired_difference(hits[:3], hits[3:])
    expected = stats.ttest_rel(hits[:3].mean(0), hits[3:].mean(0))
    assert found.p_value == pytest.approx(expected.pvalue)
    assert found.interval == pytest.approx(tuple(expected.confidence_interval()))
