"""What earlier releases saved still opens, and what they offered still works."""

import json
import lzma
from pathlib import Path

import keras
import numpy as np
import pytest

import keras_sharedbasis as sb
from releases import record
from support import copy_release

HERE = Path(__file__).parent
RECORDED = {
    folder.name: {
        **json.loads((folder / "expected.json").read_text()),
        **json.loads((folder / "interface.json").read_text()),
    }
    for folder in sorted(HERE.glob("v*"))
}
TRAIN_A_PRESET = ("preset_run", "search")


def for_each(section, names=None):
    """Runs a test on each entry that each release recorded in this section."""
    cases = [
        pytest.param(
            release,
            name,
            expected,
            id=f"{release}-{name.split()[0]}",
            marks=[pytest.mark.slow] if section == "jobs" and name in TRAIN_A_PRESET else [],
        )
        for release, recorded in RECORDED.items()
        for name, expected in recorded.get(section, {}).items()
        if names is None or name in names
    ]
    assert cases
    return pytest.mark.parametrize(("release", "name", "expected"), cases)


def for_releases_with(section):
    cases = [pytest.param(k, v[section], id=k) for k, v in RECORDED.items() if section in v]
    assert cases
    return pytest.mark.parametrize(("release", "expected"), cases)


@pytest.fixture
def images(release):
    """Lays the release's files in the working folder."""
    copy_release(release)
    record.write_photos(Path("photos"))
    with np.load("data.npz") as data:
        return data["images"]


def keys_in(content, above=""):
    """Every key, at any depth, with the path to it. Layers' names are values, not keys."""
    if isinstance(content, list):
        return {key for item in content for key in keys_in(item, above)}
    if not isinstance(content, dict) or above.endswith(("unconverted", "unconverted_parameters")):
        return {above}
    return {above}.union(*(keys_in(value, f"{above}/{key}") for key, value in content.items()))


def assert_holds(found, expected, tolerance, where=""):
    """`found` may have more keys than `expected`, and its floats may differ by `tolerance`."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert_holds(found[key], value, tolerance, f"{where}/{key}")
    elif isinstance(expected, list):
        assert len(found) == len(expected), where
        for index, pair in enumerate(zip(found, expected, strict=True)):
            assert_holds(*pair, tolerance, f"{where}/{index}")
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=tolerance, abs=tolerance), where
    else:
        assert found == expected, where


@for_each("models")
def test_a_saved_model_gives_its_recorded_outputs(name, expected, images):
    model = keras.saving.load_model(f"{name}.keras")
    np.testing.assert_allclose(model(images[:4]), expected["logits"], 0, 1e-5)
    assert float(sum(model.losses)) == pytest.approx(expected["penalty"], rel=1e-4, abs=1e-9)


@for_each("models", ["converted_block", "metadata"])
def test_a_saved_model_can_be_saved_again(name, expected, images):
    keras.saving.load_model(f"{name}.keras").save("again.keras")
    model = keras.saving.load_model("again.keras")
    np.testing.assert_allclose(model(images[:4]), expected["logits"], 0, 1e-5)


@pytest.mark.parametrize("release", RECORDED)
def test_a_saved_optimizer_keeps_its_momenta(images):
    optimizer = keras.saving.load_model("own.keras").optimizer
    assert isinstance(optimizer, sb.MomentumSGD) and int(optimizer.iterations) == 1
    assert all(np.any(velocity) for velocity in optimizer.velocities)


@for_releases_with("stages")
def test_a_saved_preset_still_gives_its_stages(expected, images):
    found = record.stage_means(keras.saving.load_model("preset.keras"), images)
    assert found.keys() == expected.keys()
    assert_holds(found, expected, 1e-5)


@pytest.mark.slow
@for_releases_with("detection")
def test_a_saved_detector_finds_what_it_found(expected, images, cli):
    file = Path("detector.keras")
    file.write_bytes(lzma.decompress(Path(f"{file}.xz").read_bytes()))
    (answer,) = cli("predict", file, "photos/a/00.png", "--min-score", 0, "--json").json()
    file.unlink()  # 100 MB
    best = answer["detections"][0]
    assert best["label"] == expected["label"]
    assert best["score"] == pytest.approx(expected["score"], abs=1e-4)
    assert best["box"] == pytest.approx(expected["box"], abs=0.015)  # printed to two decimals


@for_releases_with("conversions")
def test_share_chooses_the_same_ranks_and_gives_the_same_outputs(expected, images):
    conversion = sb.Conversion(keras.saving.load_model("plain.keras"), images)
    for name, recorded in expected.items():
        found = record.describe_conversion(*conversion.within(**record.BUDGETS[name]), images)
        assert_holds(found, recorded, 1e-4, name)


@for_each("scores")
def test_evaluate_and_predict_give_the_recorded_answers(name, expected, images, cli):
    tolerance = 1e-2 if "int8" in name else 1e-4  # a processor may round to the next integer
    for command, line in record.scoring_commands(name).items():
        assert_holds(cli(*line.split(), "--json").json(), expected[command], tolerance, command)


@for_each("exports")
def test_a_new_export_can_replace_the_old_one_in_an_app(name, expected, images, cli):
    cli("export", *record.EXPORTS[name].split(), "--output", f"new_{name}", "--json").json()
    found = record.run_exported(f"new_{name}", images[0])
    assert found["input"] == expected["input"]
    assert found["outputs"].keys() == expected["outputs"].keys()
    for output, values in expected["outputs"].items():
        if "int8" in name:  # an app reads the scale from the file
            assert np.argsort(found["outputs"][output]).tolist() == np.argsort(values).tolist()
        else:
            np.testing.assert_allclose(found["outputs"][output], values, 1e-4, 1e-5)


@for_each("jobs", record.JOBS.keys() - {"search"})
def test_an_unfinished_run_ends_where_its_release_ended_it(name, expected, images, cli):
    with np.load(Path(name, "checkpoint.npz")) as checkpoint:
        step = json.loads(str(checkpoint["state"]))["progress"]["step"]
    result = cli(*record.JOBS[name].split(), "--output", name)
    assert result.status == 0 and f"Resuming at step {step}" in result.err, result.err
    metrics = json.loads(Path(name, "metrics.json").read_text())
    assert keys_in(metrics) >= keys_in(expected["metrics"])
    for key in ("epochs", "best_epoch", "val_images"):
        assert metrics[key] == expected["metrics"][key]
    model = keras.saving.load_model(Path(name, "model.keras"))
    tolerance = 5e-3 if name == "float16_run" else 2e-4  # processors round differently
    np.testing.assert_allclose(model(images[:4]), expected["logits"], 0, tolerance)
    loss = expected["metrics"]["val_cross_entropy"]  # which also shows that the split is the same
    assert metrics["val_cross_entropy"] == pytest.approx(loss, abs=tolerance)


@for_each("jobs", ["search"])
def test_an_unfinished_search_trains_only_what_is_left(name, expected, images, cli):
    result = cli(*record.JOBS[name].split(), "--output", name)
    assert result.status == 0, result.err
    assert "cifar_resnet20_s2u0" in result.err and "cifar_resnet20_s1u0" not in result.err
    metrics = json.loads(Path(name, "metrics.json").read_text())
    assert metrics["trials"] == 2 and metrics.keys() >= expected["metrics"].keys()


@for_releases_with("names")
def test_a_released_name_is_still_public(release, expected):
    assert set(sb.__all__) >= set(expected)


@for_each("signatures")
def test_a_released_call_still_means_the_same(release, name, expected):
    now = record.parameters_of(name)
    names, defaults = [p[0] for p in now], {p[0]: p[2] for p in now}
    for position, (parameter, kind, default) in enumerate(expected):
        assert parameter in names
        if kind == "POSITIONAL_OR_KEYWORD":
            assert now[position][:2] == [parameter, kind]
        assert default is None or defaults[parameter] == default
    added = [p for p in now if p[0] not in {q[0] for q in expected}]
    assert all(default is not None or kind.startswith("VAR_") for _, kind, default in added)


@for_releases_with("fields")
def test_a_report_keeps_its_fields(expected, images):
    for name, report in record.reports(images).items():
        assert not [field for field in expected[name] if not hasattr(report, field)], name


@for_each("flags")
def test_a_command_keeps_its_flags(release, name, expected, cli):
    assert expected and set(record.flags_in(cli(name, "--help").out)) >= set(expected)


@for_each("json")
def test_a_command_keeps_its_json_keys(name, expected, images, cli):
    printed = cli(*name.format(".").split(), "--json").json()
    assert keys_in(printed) >= keys_in(expected)
