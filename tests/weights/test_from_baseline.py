import dataclasses

import keras
import numpy as np
import pytest
from safetensors.numpy import save_file

import keras_sharedbasis as sb
from keras_sharedbasis.config import families
from keras_sharedbasis.data.calibration import Calibration
from keras_sharedbasis.layers.basis import flat_filters
from keras_sharedbasis.layers.classifier import metadata_of
from keras_sharedbasis.weights.from_baseline.detecting import holds_baseline
from keras_sharedbasis.weights.from_baseline.norms import measure_norms
from keras_sharedbasis.weights.from_baseline.start import start_from_baseline
from parity import fixtures
from support import CIFAR10_TEST, hub_weights, needs_shared, pixels, scramble

SHAPE = (16, 16, 3)


@pytest.fixture
def shrink(monkeypatch):
    """Gives a family fewer and narrower blocks, and returns its baseline with random weights."""

    def shrunk(name, depths, widths=None):
        family = families.all_families()[name]
        family = dataclasses.replace(family, depths=depths, widths=widths or family.widths)
        monkeypatch.setitem(families.all_families(), name, family)
        model = scramble(sb.create_model(name, 5, SHAPE))
        for layer in model.layers:  # with other statistics, a deep net ignores its input
            if isinstance(layer, keras.layers.BatchNormalization):
                layer.momentum = 0.0
        model(pixels(32, 16, seed=2), training=True)
        return model

    return shrunk


def started(name, baseline, images=None, **options):
    model = sb.create_model(name, 5, SHAPE, **options)
    start_from_baseline(model, baseline, True, None if images is None else Calibration.of(images))
    return model


def error(model, baseline, images):
    """Of the last feature map, as a fraction of its variance."""
    found, expected = (
        np.array(keras.Model(m.input, m.get_layer("pool").input)(images)) for m in (model, baseline)
    )
    return np.square(found - expected).mean() / expected.var((0, 1, 2)).mean()


def assert_unit_filters(model):
    for layer in model.layers:
        if isinstance(layer, sb.SharedBasis):
            np.testing.assert_allclose(np.linalg.norm(flat_filters(layer.kernel), axis=0), 1, 1e-4)


@pytest.mark.parametrize(
    ("ranks", "basis_norm"), [("s36u0", True), ("s30u6_double", True), ("s0u4", False)]
)
def test_at_full_rank_a_factorised_preset_is_its_baseline(shrink, ranks, basis_norm):
    baseline = shrink("cifar_resnet20", (3,), (4,))
    model = started(f"cifar_resnet20_{ranks}", baseline, basis_norm=basis_norm)
    np.testing.assert_allclose(model(pixels(size=16)), baseline(pixels(size=16)), atol=1e-3)
    assert_unit_filters(model)


def test_densenets_last_two_stages_are_fitted_on_their_one_basis(shrink):
    baseline = shrink("cifar_densenet121", (1, 1, 1, 1))
    model = started("cifar_densenet121_s64u0", baseline)
    assert error(model, baseline, pixels(size=16)) < 1e-4


@pytest.mark.parametrize(
    ("name", "depths", "widths"),
    [
        ("resnet50_shared", (2, 2), (4, 8)),
        ("resnet50_shared_all", (2,), (4,)),
        ("mobilenetv2_shared_double", (1, 1, 2, 1, 1, 1, 1), (4,) * 7),
        ("cifar_resnext50_s128u0", (2,), (128,)),
    ],
)
def test_a_kernel_that_one_block_uses_keeps_the_function(shrink, name, depths, widths):
    baseline = shrink(name.partition("_s")[0], depths, widths)
    for images in (None, pixels(16, 16, seed=1)):
        model = started(name, baseline, images)
        assert error(model, baseline, pixels(size=16)) < 1e-4
        assert_unit_filters(model)


@pytest.mark.parametrize(
    ("name", "depths", "widths"),
    [
        ("cifar_resnet20_s3u1_double", (3,), (8,)),
        ("resnet50_shared", (3, 3), (4, 8)),
        ("mobilenetv2_shared", (1, 1, 3, 1, 1, 1, 1), (4,) * 7),
        ("cifar_resnext50_s64u4", (3,), (128,)),
    ],
)
def test_images_bring_the_start_nearer_and_leave_the_baseline_alone(shrink, name, depths, widths):
    baseline = shrink(name.partition("_s")[0], depths, widths)
    before, unseen = baseline.get_weights(), pixels(16, 16)
    plain, fitted = (started(name, baseline, x) for x in (None, pixels(128, 16, seed=1)))
    assert error(fitted, baseline, unseen) < 0.9 * error(plain, baseline, unseen)
    assert all(map(np.array_equal, before, baseline.get_weights()))


def test_with_a_shared_last_convolution_images_refit_only_the_norm_after_it(shrink):
    baseline, unseen = shrink("resnet50", (3,), (8,)), pixels(16, 16)
    plain, fitted = (
        started("resnet50_shared_double", baseline, x) for x in (None, pixels(128, 16, seed=1))
    )
    bases = (model.get_layer("stage1_expansion_basis").kernel for model in (plain, fitted))
    np.testing.assert_array_equal(*bases)
    assert error(fitted, baseline, unseen) < error(plain, baseline, unseen)


def test_measured_norms_make_training_start_from_the_same_function(shrink):
    shrink("cifar_resnet20", (2,), (4,))
    model, images = scramble(sb.create_model("cifar_resnet20_s2u1", 5, SHAPE)), pixels(size=16)
    expected = model(images)
    measure_norms(model, [images[:1], images[1:]])
    for training in (False, True):
        np.testing.assert_allclose(model(images, training=training), expected, atol=1e-4)


@pytest.mark.parametrize("file", ["base.keras", "run", "base.weights.h5"])
def test_a_saved_baseline_gives_the_very_preset_with_its_head(shrink, capsys, tmp_path, file):
    baseline, name = shrink("cifar_resnet20", (2,), (4,)), "cifar_resnet20_s2u1"
    baseline.layers[-1].class_names = list("abcde")
    (tmp_path / "run").mkdir()
    baseline.save("base.keras"), baseline.save("run/model.keras")
    baseline.save_weights("base.weights.h5")
    classes = 5 if file.endswith(".h5") else None
    model = sb.create_model(name, classes, SHAPE, ortho_weight=3.0, weights=file)
    assert "approximate" in capsys.readouterr().err

    preset = sb.create_model(name, 5, SHAPE, ortho_weight=3.0)
    assert model.name == name
    for layer, expected in zip(model.layers[:-1], preset.layers[:-1], strict=True):
        assert layer.get_config() == expected.get_config()
    np.testing.assert_array_equal(model.layers[-1].kernel, baseline.layers[-1].kernel)
    if not file.endswith(".h5"):
        assert metadata_of(model) == metadata_of(baseline)


def test_other_classes_no_top_and_gray_images_keep_the_body(shrink):
    baseline = shrink("resnet50", (2,), (4,))
    baseline.save("base.keras")
    other = sb.create_model("resnet50_shared", 3, (None, None, 1), weights="base.keras")
    body = sb.create_model("resnet50_shared", None, SHAPE, False, weights="base.keras")
    assert other.output_shape == (None, 3) and other.input_shape == (None, None, None, 1)
    np.testing.assert_array_equal(*(m.get_layer("stage1_basis").kernel for m in (other, body)))
    features = keras.Model(baseline.input, baseline.get_layer("pool").input)
    np.testing.assert_allclose(body(pixels(size=16)), features(pixels(size=16)), atol=1e-4)


def test_a_pytorch_baseline_is_told_from_a_shared_checkpoint(capsys):
    name = "cifar_resnet32_s16u1"
    save_file(fixtures.state_dict(name), "shared.safetensors")
    assert not holds_baseline("shared.safetensors", name)
    save_file(state := fixtures.state_dict("cifar_resnet32"), "model.safetensors")
    model = sb.create_model(name, input_shape=(8, 8, 3), weights="model.safetensors")
    assert "approximate" in capsys.readouterr().err
    np.testing.assert_array_equal(model.layers[-1].bias, state["fc.bias"])


@pytest.mark.parametrize("file", ["other.keras", "other.weights.h5", "other.safetensors"])
def test_another_familys_baseline_is_refused_in_one_line(shrink, file):
    shrink("resnet50", (2,), (4,))
    other = shrink("resnet18", (2,), (64,))
    other.save("other.keras"), other.save_weights("other.weights.h5")
    save_file(fixtures.state_dict("cifar_resnet32"), "other.safetensors")
    with pytest.raises(sb.UserError, match=r"does not fit.*resnet50") as refusal:
        sb.create_model("resnet50_shared", 5, SHAPE, weights=file)
    assert "\n" not in str(refusal.value)


def test_more_filters_than_a_kernel_has_dimensions_are_refused():
    with pytest.raises(sb.UserError, match="145 filters in stage 1"):
        sb.create_model("cifar_resnet20_s144u1", weights="cifar10")


def test_a_registered_family_is_sent_to_factorize(monkeypatch):
    monkeypatch.setattr(families, "_FAMILIES", dict(families.all_families()))
    sb.register_family("own", lambda x, plan: keras.layers.Conv2D(4, 3)(x), widths=[3])
    sb.create_model("own").save("own.keras")
    with pytest.raises(sb.UserError, match=r"registered family.*factorize"):
        sb.create_model("own_s2u1", weights="own.keras")


@needs_shared
def test_the_shipped_baseline_keeps_much_of_its_accuracy():
    model, data = sb.create_model("cifar_resnet20_s16u4", weights="cifar10"), np.load(CIFAR10_TEST)
    assert model.layers[-1].class_names[0] == "airplane"
    answers = np.argmax(model(data["images"][:200].astype("float32")), 1)
    assert np.mean(answers == data["labels"][:200]) > 0.4


@pytest.mark.slow
def test_timms_resnet50_starts_the_shared_one_and_its_resnet18_does_not():
    hub_weights("timm/resnet50.a1_in1k"), hub_weights("timm/resnet18.a1_in1k")
    model = sb.create_model("resnet50_shared", weights="hf://timm/resnet50.a1_in1k")
    assert sb.profile(model) == sb.profile(sb.create_model("resnet50_shared"))
    assert metadata_of(model).preprocessing.interpolation == "bicubic"
    assert model.layers[-1].class_names[1] == "goldfish"
    with pytest.raises(sb.UserError, match="fits resnet18, not resnet50"):
        sb.create_model("resnet50_shared", weights="hf://timm/resnet18.a1_in1k")
